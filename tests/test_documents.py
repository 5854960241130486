"""The manual's snippets, the docstrings' examples and the vignettes all run."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import pybequt as bq
from pybequt import families
from pybequt.priors import choices

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.S | re.M)


@pytest.mark.parametrize("module", [families, choices])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed


def test_links_lead_somewhere():
    for page in [*PAGES, *(ROOT / "vignettes").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", SNIPPET.sub("", page.read_text())):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [*bq.__all__, *(name for name, _ in inspect.getmembers(bq.Fit) if name[0] != "_")]
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", text)] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if SNIPPET.search(p.read_text())], ids=lambda p: p.name
)
def test_snippets(page, tmp_path, monkeypatch):
    from pybequt import fitting

    def shortened(design, priors, options):
        """The snippets keep realistic lengths for their readers."""
        fitted.append(design)
        return fit_design(design, priors, options | {"iterations": 80, "burnin": 20, "thin": 1})

    fitted, fit_design = [], fitting.fit_design
    monkeypatch.setattr(fitting, "fit_design", shortened)
    monkeypatch.chdir(tmp_path)
    exec("\n".join(SNIPPET.findall(page.read_text())), {})
    assert fitted


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", sorted((ROOT / "vignettes").glob("[0-9]*.py")), ids=lambda p: p.stem
)
def test_vignettes(source, tmp_path):
    page = runpy.run_path(str(ROOT / "vignettes" / "render.py"))["render"](source, tmp_path)
    figures = [
        re.findall(r"figures/\S+\.png", p.read_text()) for p in (page, source.with_suffix(".md"))
    ]
    assert figures[0]
    assert figures[0] == figures[1]
