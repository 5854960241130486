"""The HTML of a fit: a table for notebooks, and the self-contained report."""

import base64
import functools
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import numpy as np

from pybequt import __version__
from pybequt.design import Design
from pybequt.design.structure import columns_of
from pybequt.files import PathLike, check_writable, replacing
from pybequt.report.overview import overview

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pybequt.fit import Fit

FIGURES = (
    "trajectories",
    "maps",
    "survival",
    "forest",
    "residuals",
    "calibration",
    "trace",
    "rank",
)


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )


def notebook_table(fit: "Fit") -> str:
    about = overview(fit._posterior, fit._record, fit._summary)
    return _templates().get_template("notebook.html.j2").render(about=about)


def likeliest_time(design: Design) -> str | None:
    """A numeric column that varies within subjects, preferring one with a random slope."""
    slopes = columns_of([e for part in design.parts.values() for e in part.random], design.table)
    for name in filter(None, [design.specification.time, *slopes, *design.covariates]):
        values = design.table[name].to_numpy()
        if design.table[name].dtype.kind in "fi" and np.any(
            values != values[design.first_rows][design.subject]
        ):
            return name
    return None


def as_png(figure: "Figure") -> bytes:
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    plt.close(figure)
    return buffer.getvalue()


def pictures(fit: "Fit", time: str | None, subjects: Any) -> Iterator[Picture]:
    design, (chains, draws) = fit._posterior.design, fit._posterior.draws.shape
    worst = list(fit._summary["ess_bulk"].sort_values().index[:6])
    makers: dict[str, tuple[str, Callable[[], Figure]]] = {}
    if (column := time or likeliest_time(design)) is not None:
        makers["trajectories"] = (
            "Measurements, fitted quantiles with 95% credible bands, and the mode.",
            lambda: fit.plot_trajectories(column, subjects, interval=0.95),
        )
        makers["maps"] = ("The fitted density and CDF.", lambda: fit.plot_maps(column, subjects))
    if design.survival:
        makers["survival"] = ("Fitted survival over the Kaplan–Meier curve.", fit.plot_survival)
    makers["forest"] = ("The population parameters, by part.", fit.plot_forest)
    makers["residuals"] = (
        "Quantile residuals: a right model stays mostly in the band.",
        fit.plot_residuals,
    )
    makers["calibration"] = (
        "The share of measurements below each fitted quantile.",
        fit.plot_calibration,
    )
    makers["trace"] = ("Traces of the parameters that mix worst.", lambda: fit.plot_trace(worst))
    if chains > 1 and draws >= 50:
        makers["rank"] = (
            "Rank plots of the parameters that mix worst.",
            lambda: fit.plot_rank(worst),
        )
    for name, (caption, make) in makers.items():
        yield Picture(name, caption, as_png(make()))


def write_page(fit: "Fit", path: PathLike, figures: list[Picture]) -> None:
    page = (
        _templates()
        .get_template("report.html.j2")
        .render(
            about=overview(fit._posterior, fit._record, fit._summary),
            criteria=fit.criteria().to_dict(),
            figures=[(figure.caption, base64.b64encode(figure.png).decode()) for figure in figures],
            code=fit.code,
            version=__version__,
        )
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def write_report(fit: "Fit", path: PathLike, time: str | None, subjects: Any) -> Path:
    target = check_writable(path)
    write_page(fit, target, list(pictures(fit, time, subjects)))
    return target
