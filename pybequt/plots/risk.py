"""A subject's marker beside its predicted risk."""

from typing import Any

from matplotlib.figure import Figure

from pybequt.design import Design
from pybequt.design.hazard_columns import survival_of
from pybequt.plots.fonts import with_fallback_fonts
from pybequt.plots.style import COLOURS, GREY, colour, draw_measurements, literal, panels
from pybequt.prediction.outlook import Outlook


@with_fallback_fonts
def plot_risk(
    design: Design, outlook: Outlook, orders: list[float], interval: float, axes: Any
) -> Figure:
    history, marker, risks = outlook
    time = str(design.specification.time)
    causes = survival_of(design).encoders.causes
    figure, (left, right) = panels(axes, 2, size=(4.6, 3.6))
    middle = len(orders) // 2
    left.plot(
        marker.index,
        marker.iloc[:, middle],
        color=COLOURS[0],
        label=f"own predictive {orders[middle]:g}-quantile",
    )
    if len(orders) > 1:
        label = f"{orders[0]:g} to {orders[-1]:g}"
        left.fill_between(
            marker.index,
            marker.iloc[:, 0],
            marker.iloc[:, -1],
            color=COLOURS[0],
            alpha=0.2,
            linewidth=0,
            label=label,
        )
    measured_at = history.rows.table[time].to_numpy(dtype=float)
    draw_measurements(left, measured_at, history.response, markersize=4, label="observed")
    left.set(ylabel=literal(design.response_name))
    curves = {
        f"cause {cause}": [f"incidence_{cause}{end}" for end in ("", "_lower", "_upper")]
        for cause in causes
    }
    for k, (label, (mean, low, high)) in enumerate(
        (curves or {"survival": ["survival", "lower", "upper"]}).items()
    ):
        right.plot(risks.index, risks[mean], color=colour(k + 1), label=literal(label))
        right.fill_between(
            risks.index, risks[low], risks[high], color=colour(k + 1), alpha=0.2, linewidth=0
        )
    quantity = "cumulative incidence" if causes else "survival"
    right.set(ylabel=f"{quantity}, with {100 * interval:g}% band", ylim=(0, 1.02))
    for ax in (left, right):
        ax.axvline(risks.index[0], color=GREY, linestyle=":", label="landmark")
        ax.set(xlabel=literal(time), xlim=left.get_xlim())
        # Without a frame, the key of the measurements would pass for one of them.
        ax.legend(fontsize="small")
    return figure
