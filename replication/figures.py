"""The figures of docs/replication.md."""

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from pybequt.plots.style import GREY, colour
from replication.comparisons import BEYOND_CHANCE, results, with_gaps
from replication.plan import BEQUT_PRIORS

PARTS = {"location": "^(beta|Sigma_b)", "scale": "^(xi|Sigma_u)", "skewness": "^(alpha|Sigma_a)"}


def against_the_paper() -> Figure:
    table = pd.concat([with_gaps(results(name)) for name in BEQUT_PRIORS])
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.9), layout="constrained")
    titles = {"mean": "posterior mean", "sd": "posterior sd", "coverage": "coverage"}
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        for k, (part, pattern) in enumerate(PARTS.items()):
            rows = table[table.index.str.match(pattern)]
            style = {"color": colour(k), "marker": "os^"[k], "s": 14, "alpha": 0.75, "linewidth": 0}
            ax.scatter(rows[f"paper_{column}"], rows[column], label=part, **style)
        apart = table[table[f"{column}_gap"].abs() > BEYOND_CHANCE]
        ring = {"facecolor": "none", "edgecolor": "black", "s": 60, "linewidth": 0.6}
        ax.scatter(
            apart[f"paper_{column}"], apart[column], label="beyond Monte Carlo error", **ring
        )
        ax.set(title=title, xlabel="the paper", ylabel="pybequt", box_aspect=1)
        if column != "coverage":
            # These span several orders of magnitude, and include zeros or both signs.
            for set_scale in (ax.set_xscale, ax.set_yscale):
                set_scale("symlog", linthresh=0.01)
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_formatter("{x:g}")
            ax.tick_params(labelsize=8)
            ax.autoscale_view()
        ends = [min(ax.get_xlim() + ax.get_ylim()), max(ax.get_xlim() + ax.get_ylim())]
        ax.plot(ends, ends, color=GREY, linewidth=0.8, zorder=0)
        ax.set(xlim=ends, ylim=ends)
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def criteria() -> Figure:
    first, *others = (results(name) for name, study in BEQUT_PRIORS.items() if study.selection)
    return first.plot(*others)


FIGURES = {"against-the-paper": against_the_paper, "criteria": criteria}
