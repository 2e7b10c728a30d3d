"""Every Python block of the README and the manual runs, page by page and in order."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python[^\n]*\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def run_page(page):
    """Its names at the end. A training of ten minutes is cut to a few steps."""
    text = page.read_text().replace("seconds=600)", "steps=3)")
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Leading newlines make a traceback point at the page's own line.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, page, "exec"), namespace)
    return namespace


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.long] * (page.stem in ("tuning", "learning")))
        for page in PAGES
        # tests/tuning runs that page, and checks its results.
        if BLOCK.search(page.read_text()) and page.stem != "inference"
    ],
    ids=lambda page: page.stem,
)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)
    plt.close("all")
