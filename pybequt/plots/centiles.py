"""A centile chart: a population's quantile curves, over the data."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from pybequt.plots.fonts import with_fallback_fonts
from pybequt.plots.style import GREY, draw_measurements, literal, panels
from pybequt.prediction.centiles import Chart
from pybequt.support.arrays import evenly_spaced

_MOST_POINTS = 20_000


def _ordinal(order: float) -> str:
    number = f"{100 * order:.6g}"
    is_regular = "." in number or number in ("11", "12", "13")
    return number + (
        "th" if is_regular else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    )


def _title(chart: Chart) -> str:
    values = [
        f"{name} = {value:.4g}" if isinstance(value, float | np.floating) else f"{name} = {value}"
        for name, value in chart.setting.items()
    ]
    heading = "The population's centiles" + (f" of {chart.measured}" if chart.measured else "")
    return "\n".join(filter(None, [heading, ", ".join(values)]))


@with_fallback_fonts
def plot_centiles(chart: Chart, time: str, response: str, axes: Any) -> Figure:
    figure, (ax,) = panels(axes, 1, size=(7.0, 4.0))
    rows = np.lexsort([chart.response.y, chart.time])
    rows = rows[evenly_spaced(len(rows), _MOST_POINTS)] if len(rows) else rows
    style = {"alpha": 0.4, "markersize": 3 if len(rows) < 2000 else 1.5, "markeredgewidth": 0}
    draw_measurements(ax, chart.time[rows], chart.response[rows], GREY, **style)
    for order in sorted(chart.curves, reverse=True):
        share = chart.below[order]
        ax.plot(
            chart.curves.index.to_numpy(),
            chart.curves[order].to_numpy(),
            color=matplotlib.colormaps["viridis"](0.9 * order),
            linewidth=2.2 if order == 0.5 else 1.4,
            label=_ordinal(order) + ("" if np.isnan(share) else f" ({share:.1%})"),
        )
    ax.set(title=literal(_title(chart)), xlabel=literal(time), ylabel=literal(response))
    rows_below = "rows below" if chart.response.weight is None else "weight below"
    rows_below += f",\nin the worst of {chart.bands} bands" if chart.bands > 1 else ""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    ax.legend(title=f"centile ({rows_below})", frameon=False, **place)
    return figure
