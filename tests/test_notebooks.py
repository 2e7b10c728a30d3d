"""Each notebook is stored with its figures, and its code runs in its quick mode."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

pytestmark = pytest.mark.slow

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def outputs(path):
    return [output for cell in code_cells(path) for output in cell["outputs"]]


def stored_figures(path):
    return sum("image/png" in output.get("data", {}) for output in outputs(path))


@each_notebook
def test_notebook_is_stored_after_one_clean_run(path):
    counts = [cell["execution_count"] for cell in code_cells(path)]
    assert counts == list(range(1, len(counts) + 1))
    assert stored_figures(path) > 0
    for output in outputs(path):
        assert output["output_type"] != "error"
        assert output.get("name") != "stderr"


@each_notebook
@pytest.mark.long
def test_notebook_runs_and_draws_as_many_figures_as_it_stores(path, tmp_path, monkeypatch):
    if path.stem == "atmosphere":
        pytest.importorskip("dinosaur", reason="needs the extra `atmosphere`")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSRF_QUICK", "1")
    plt.close("all")
    namespace = {"__name__": "__main__"}
    for number, cell in enumerate(code_cells(path), 1):
        source = "".join(cell["source"])
        exec(compile(source, f"{path.name}, cell {number}", "exec"), namespace)
    assert namespace["QUICK"]
    assert len(plt.get_fignums()) == stored_figures(path)
    plt.close("all")
