"""The manual's snippets, the docstrings' examples and the vignettes all run."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import pybequt as bq
from pybequt.bugs.program import BugsProgram
from pybequt.studies.results import StudyResults

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.S | re.M)


def public_calls():
    modules = (bq, bq.compat, bq.priors, bq.datasets)
    found = [getattr(module, name) for module in modules for name in module.__all__]
    for owner in (bq.Fit, bq.Priors, bq.AsymmetricLaplace, BugsProgram, StudyResults):
        found += [own for name, own in inspect.getmembers(owner) if name[0] != "_"]
    takes_arguments = [
        bq.AsymmetricLaplace,
        bq.Scenario,
        *(getattr(bq.priors, n) for n in bq.priors.__all__),
    ]
    return list(dict.fromkeys(filter(inspect.isfunction, found))) + takes_arguments


@pytest.mark.parametrize("call", public_calls(), ids=lambda call: call.__qualname__)
def test_each_public_call_describes_its_parameters_and_its_result(call):
    text = inspect.getdoc(call)
    described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^(\S.*?) : ", text)))
    assert set(inspect.signature(call).parameters) - {"self"} == set(described)
    assert "Returns\n-------" in text
    assert ("Parameters\n----------" in text) == bool(described)


@pytest.fixture(scope="module")
def example_names():
    """What the examples take for granted; the package's own docstring says so."""
    examples = doctest.DocTestParser().get_examples(bq.__doc__)
    exec("".join(example.source for example in examples), names := {})
    return names


@pytest.mark.parametrize(
    "call",
    [call for call in public_calls() if ">>>" in inspect.getdoc(call)],
    ids=lambda c: c.__qualname__,
)
def test_docstring_examples(call, example_names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(
        inspect.getdoc(call), example_names, "example", None, 0
    )
    assert not doctest.DocTestRunner().run(examples).failed


def test_the_top_of_the_package_shows_its_layout():
    assert len(list((ROOT / "pybequt").glob("*.py"))) <= 8
    page = (ROOT / "docs" / "architecture.md").read_text()
    folders = [path.parent.name for path in (ROOT / "pybequt").glob("*/__init__.py")]
    assert [name for name in folders if f"`{name}/" not in page] == []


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

    def shortened(design, options):
        """The snippets keep realistic lengths for their readers."""
        fitted.append(design)
        return fit_design(design, options | {"iterations": 80, "burnin": 20, "thin": 1})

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
