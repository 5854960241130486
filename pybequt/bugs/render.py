"""Turn a template into BUGS code. Templates get sizes and flags, never the user's text."""

import functools
import re
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from pybequt.errors import PyBeQutError
from pybequt.model.model import Model
from pybequt.support.arrays import block_slices


@functools.cache
def _environment() -> jinja2.Environment:
    package = Path(__file__).parents[1]
    # A wheel holds the templates inside the package; a checkout holds them beside it.
    installed, checkout = package / "jags_templates", package.parent / "jags_templates"
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(installed if installed.is_dir() else checkout),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(model: Model, formulation: str, **context: Any) -> str:
    template = _environment().get_template(f"{model.design.specification.model}.jags.j2")
    return _indented(template.render(formulation=formulation, family=model.family.name, **context))


def spans(sizes: tuple[int, ...]) -> list[tuple[int, int]]:
    """The first and last position of each block, from 1."""
    return [(block.start + 1, block.stop) for block in block_slices(sizes)]


def _indented(code: str) -> str:
    """Indent by braces here, so that the macros need not track their depth."""
    lines, depth, continued = [], 0, False
    for line in map(str.strip, code.splitlines()):
        statement = line.split("#")[0].strip()
        depth -= statement.startswith("}")
        lines.append("  " * (depth + 2 * continued) + line if line else "")
        depth += statement.endswith("{")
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
