"""Runs every snippet and example in the README and the manual."""

import re
import runpy
import shlex
from pathlib import Path

import matplotlib
import pytest

from fastgamp.cli import main

matplotlib.use("agg")
ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
pytestmark = pytest.mark.filterwarnings("error::fastgamp.ConvergenceWarning")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_snippets(page, tmp_path, monkeypatch):
    """A page's snippets share their names. Installing and the demo have checks of their own."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code in SNIPPET.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.replace("\\\n", " ").splitlines():
            if language == "sh" and line.startswith("fastgamp solve"):
                assert main(shlex.split(line)[1:]) == 0


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda p: p.stem)
def test_examples(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 5000
    assert script.with_suffix(".png").exists()
