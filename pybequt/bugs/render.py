"""Turn a template into BUGS code. Templates get sizes and flags, never the user's text."""

import functools
import re
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from pybequt.design.quadrature import LARGEST_CORRECTED_SHAPE
from pybequt.errors import PyBeQutError
from pybequt.model.model import Model
from pybequt.support.arrays import block_slices


@functools.cache
def _environment() -> jinja2.Environment:
    package = Path(__file__).parents[1]
    # A wheel holds the templates inside the package; a checkout holds them beside it.
    installed = package / "jags_templates"
    checkout = package.parent / "jags_templates"
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(installed if installed.is_dir() else checkout),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        extensions=["jinja2.ext.do"],
    )
    environment.globals["LARGEST_CORRECTED_SHAPE"] = LARGEST_CORRECTED_SHAPE
    return environment


@functools.cache
def families_with_templates() -> list[str]:
    paths = _environment().list_templates(filter_func=lambda path: path.startswith("families/"))
    return [Path(path).name.removesuffix(".jags.j2") for path in paths]


def render(model: Model, formulation: str, **context: Any) -> str:
    template = _environment().get_template(f"{model.design.specification.model}.jags.j2")
    family = model.family
    code = template.render(
        formulation=formulation, family=family.name, notation=family.notation, **context
    )
    return _indented(code)


def spans(sizes: tuple[int, ...]) -> list[tuple[int, int]]:
    """The first and last position of each block, from 1."""
    return [(block.start + 1, block.stop) for block in block_slices(sizes)]


def _indented(code: str) -> str:
    """Indent by braces here, so that the macros need not track their depth."""
    lines = []
    depth = 0
    continued = False
    for line in map(str.strip, code.splitlines()):
        statement = line.split("#")[0].strip()
        if statement.startswith("}"):
            depth -= 1
        indent = "  " * (depth + 2 if continued else depth)
        lines.append(indent + line if line else "")
        if statement.endswith("{"):
            depth += 1
        continued = statement.endswith(("+", "-", "*", ","))
    single_spaced = re.sub(r"\n{3,}", "\n\n", "\n".join(lines).strip())
    return re.sub(r"\n\n( *\})", r"\n\1", single_spaced) + "\n"


def data_in_use(code: str, data: dict[str, Any]) -> dict[str, Any]:
    """JAGS rejects unused data, and takes NaN for a number."""
    names = set(re.findall(r"[A-Za-z][\w.]*", re.sub(r"#.*", "", code)))
    used = {name: value for name, value in data.items() if name in names}
    for name, value in used.items():
        if not np.isfinite(value).all():
            raise PyBeQutError(
                f"The numbers for JAGS overflow in {name}. Rescale the response and covariates."
            )
    return used
