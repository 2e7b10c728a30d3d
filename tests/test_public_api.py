"""The public names and signatures are a promise. Run this module to record additions."""

import re
import sys
from pathlib import Path

import pytest

from tests.support import api
from tests.support.processes import run_script

RECORD = Path(__file__).with_name("public_api.txt")
REFERENCE = Path(__file__).parents[1] / "docs" / "reference"


def record(path, lines):
    """Rewrite the record, unless that would take something from it."""
    if lost := api.broken(path.read_text().splitlines(), lines):
        sys.exit("\n  ".join(["Programs rely on these, which are gone or changed:", *lost]))
    path.write_text("\n".join(lines) + "\n")


def test_public_names_and_signatures_are_those_on_record():
    recorded, found = RECORD.read_text().splitlines(), api.current()
    assert api.broken(recorded, found) == []
    assert found == recorded, "To record additions, run python -m tests.test_public_api"


@pytest.mark.parametrize(
    "lines",
    [
        ["f(a, b=1, *, c=None)", "T.x", "T.y", "g()"],
        ["f(a, b=1, d=2, *, c=None, e=3)", "T.x"],
        ["f(a=0, b=1, c=None, **more)", "T.x"],
        ["f(a, b=1, *, c=None)", "jaxsrf.T(self, x)", "jaxsrf.T.x"],
    ],
)
def test_the_record_takes_new_names_and_optional_arguments(lines, tmp_path):
    path = tmp_path / "api.txt"
    path.write_text("f(a, b=1, *, c=None)\nT.x\n")
    record(path, lines)
    assert path.read_text().splitlines() == lines


@pytest.mark.parametrize(
    "changed",
    [
        "g(a, b=1, *, c=None)",
        "f",
        "f(a, b=1)",
        "f(x, b=1, *, c=None)",
        "f(a, /, b=1, *, c=None)",
        "f(a, d=0, b=1, *, c=None)",
        "f(a, *, b=1, c=None)",
        "f(a, b, *, c=None)",
        "f(a, b=2, *, c=None)",
        "f(a, b=1, *, c=None, d)",
    ],
)
def test_the_record_refuses_a_change_that_breaks_a_call(changed, tmp_path):
    path = tmp_path / "api.txt"
    path.write_text("f(a, b=1, *, c=None)\n")
    with pytest.raises(SystemExit, match=r"gone or changed:\n  f\(a, b=1"):
        record(path, [changed])
    assert path.read_text() == "f(a, b=1, *, c=None)\n"


def test_the_reference_lists_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in REFERENCE.glob("*.md"))
    listed = {
        name.rpartition(".")[2] for name in re.findall(r"^::: (\S+)", text, re.MULTILINE)
    }
    assert {name.rpartition(".")[2] for name, _ in api.public_names()} <= listed


def test_importing_loads_no_optional_package_and_starts_no_backend():
    run_script(
        """
        import sys
        optional = set("matplotlib pandas xarray netCDF4 click rich scipy.spatial".split())
        optional |= {"diffrax", "optax", "optimistix", "lineax"}
        srf.analysis, srf.EnsembleFilter, srf.tune
        assert not optional & set(sys.modules), optional & set(sys.modules)
        jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
        assert jax.device_count() == 3
        """
    )


if __name__ == "__main__":
    record(RECORD, api.current())
