"""Box plots of criteria by model: over subjects, or over the replicates of a study."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pybequt.plots.fonts import with_fallback_fonts
from pybequt.plots.style import colour, literal, panels


@with_fallback_fonts
def plot_boxes(tables: dict[str, pd.DataFrame], axes: Any, per_colour: int = 0) -> Figure:
    """One panel for each column of the tables, and one box for each table."""
    criteria = list(next(iter(tables.values())))
    figure, grid = panels(axes, len(criteria), size=(max(3.4, 0.75 * len(tables)), 2.7))
    for ax, criterion in zip(grid, criteria, strict=True):
        boxes = ax.boxplot(
            [table[criterion].dropna() for table in tables.values()],
            tick_labels=[literal(name) for name in tables],
            patch_artist=True,
            widths=0.6,
            medianprops={"color": "black"},
            flierprops={"markersize": 2},
        )
        for k, box in enumerate(boxes["boxes"]):
            box.set(facecolor=colour(k % (per_colour or len(tables))), alpha=0.7)
        values = pd.concat([table[criterion] for table in tables.values()])
        if values.min() > 0 and values.max() > 30 * values.median():
            ax.set_yscale("log")
        ax.set_title(criterion)
    return figure
