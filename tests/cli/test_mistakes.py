import re
import shlex
import sys
from pathlib import Path

import pytest

import jaxsrf as srf
from jaxsrf._cli.group import jaxsrf

RECORD = "assimilate counts.csv --time-unit days"
GROWTH = f"{RECORD} --model growth.py -d 1"
ROOT = Path(__file__).parents[2]


def assert_one_line(result, message):
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("jaxsrf: ")
    assert result.stderr.count("\n") == 1
    assert message in result.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("studdy", "No such command"),
        ("study", "Missing argument 'SOURCE'"),
        ("study lorenz69", "neither a file nor one of lorenz96"),
        ("study lorenz96 --member 3", "--members"),
        ("study lorenz96 -m 1", "'-m': 1 is not in the range 2<=x"),
        ("study lorenz96 -i nan", "'-i': 'nan' is not a finite number"),
        ("study lorenz96 -i 0", "'-i': 0.0 is not in the range x>0"),
        ("study lorenz96 --seed -1", "-1 is not in the range 0<=x<=4294967295"),
        ("study lorenz96 -f enkf", "no filter 'enkf'"),
        ("study lorenz96 -f etkf,eakf -i 1,2,3", "one for each of the 2"),
        ("study lynx-hare -f 3d-var", "a twin's free run"),
        ("study lorenz96 -d 1", "--deviation describes a record file"),
        ("study lorenz96 --month-first", "describes a record file"),
        ("study lorenz63 --half-width 2", "needs a built-in model on a ring"),
        ("study lynx-hare --cycles 5", "cannot change the length"),
        ("study growth.py", "RECORD.csv --model growth.py"),
        ("tune lorenz96 -p half-width", "no 'half-width' to tune"),
        ("check growth.py", "defines no subclass"),
        ("check absent.py", "absent.py: No such file"),
        (RECORD, "needs --model"),
        (f"{RECORD} --model growth.py", "--deviation or --variance"),
        (f"{RECORD} --model growth -d 1", "no model 'growth'"),
        (f"{RECORD} --model random-walk -d 1", "needs --model-noise"),
        (
            f"{RECORD} --model lorenz63 -d 1",
            "not a variable of lorenz63, which has x, y, z",
        ),
        ("assimilate counts.csv --model growth.py -d 1", "Pass --time-unit"),
        (f"{GROWTH},2", "has 2 numbers"),
        (f"{GROWTH} --columns sise", "--columns names 'sise'"),
        (f"{GROWTH} --observe size,rate", "one for each column"),
        (f"{GROWTH} --constant speed=1", "growth.py has rate, capacity"),
        (f"{GROWTH} --constant rate", "must look like x=1.5"),
        (f"{GROWTH} --initial size=-3,1", "must be positive"),
        (f"{GROWTH} --initial size=3,-1", "not negative"),
        (f"{GROWTH} --burn-in 7", "only 7 cycles"),
        (f"{GROWTH} --smooth --checkpoint c", "not a smoother's"),
        (f"{GROWTH} -o results.xlsx", "must end in one of .csv, .nc"),
        (f"{GROWTH} --plot nowhere/a.png", "no folder"),
        (f"{GROWTH} -o ./counts.csv", "would overwrite counts.csv"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2_and_writes_nothing(shell, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert_one_line(shell(line), message)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("args):", "args)", "growth.py, line 8: expected ':'"),
        ("import jaxsrf as srf", "import absent", "line 1: ModuleNotFoundError"),
        ('args["rate"]', 'args["speed"]', "growth.py, line 9: KeyError: 'speed'"),
        ('args["rate"]', "float(y[0])", "line 9: JAX cannot trace this: use jax.numpy"),
        ("return ", "return y[0], y[0] #", "returns 2 rates, but the state has 1"),
        ("return ", "", "vector_field returns nothing"),
        ("def vector_field", "def f", "must define one of two functions"),
        ("initial =", "start =", "must define initial"),
        ("(12, 3)", "(12, 3, 1)", "size starts as (12, 3, 1)"),
        ("srf.Positive()", "(0, 1)", "bounds must be a range"),
    ],
)
def test_a_mistake_in_a_model_file_is_pointed_at(shell, old, new, message):
    shell.write("growth.py", Path("growth.py").read_text().replace(old, new))
    assert_one_line(shell(GROWTH), message)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("01/02/2024,1\n01/03/2024,2", "--day-first or --month-first"),
        ("2,1\n1,2", "--sort"),
        ("1,1\n2,oops", "--fill-value"),
    ],
)
def test_advice_about_a_record_names_options_and_not_keywords(shell, rows, message):
    shell.write("counts.csv", f"time,size\n{rows}\n")
    assert_one_line(shell(GROWTH), message)


@pytest.mark.parametrize(
    ("package", "option", "extra"),
    [("matplotlib", "--plot a.png", "cli"), ("netCDF4", "-o a.nc", "files")],
)
def test_a_missing_extra_is_found_before_the_run(
    shell, monkeypatch, package, option, extra
):
    monkeypatch.setitem(sys.modules, package, None)
    assert_one_line(shell(f"{GROWTH} {option}"), f'pip install ".[{extra}]"')


def test_a_fault_of_our_own_is_not_blamed_on_the_user(shell, monkeypatch):
    monkeypatch.setattr(srf, "monte_carlo", lambda *args, **options: 1 / 0)
    result = shell("study unstable.py")
    assert result.exit_code == 1
    assert "JAXSRF_TRACEBACK=1" in result.stderr
    monkeypatch.setenv("JAXSRF_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        shell("study unstable.py")


@pytest.mark.parametrize("name", jaxsrf.commands)
def test_every_example_in_the_help_and_the_manual_parses(shell, name):
    result = shell(f"{name} --help")
    assert result.exit_code == 0
    manual = (ROOT / "docs" / "command-line.md").read_text().replace("\\\n", "")
    examples = re.findall(rf"^ *jaxsrf {name}\b(.*)", result.stdout + manual, re.MULTILINE)
    assert examples
    for example in examples:
        jaxsrf.commands[name].make_context(name, shlex.split(example, comments=True))
