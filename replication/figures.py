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
    # Means span four orders of magnitude, so each is shown as its ratio to the true value.
    table[["mean", "paper_mean"]] = table[["mean", "paper_mean"]].div(table["true"], axis=0)
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.9), layout="constrained")
    titles = {"mean": "posterior mean ÷ true value", "sd": "posterior sd", "coverage": "coverage"}
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        # A figure that the paper rounds to 0, or prints with the wrong sign, has no place here.
        shown = table[table[f"paper_{column}"] > 0]
        for k, (part, pattern) in enumerate(PARTS.items()):
            own = shown[shown.index.str.match(pattern)]
            style = {"color": colour(k), "marker": "os^"[k], "s": 14, "alpha": 0.75, "linewidth": 0}
            ax.scatter(own[f"paper_{column}"], own[column], label=part, **style)
        apart = shown[shown[f"{column}_gap"].abs() > BEYOND_CHANCE]
        ring = {"facecolor": "none", "edgecolor": "black", "s": 60, "linewidth": 0.6}
        ax.scatter(
            apart[f"paper_{column}"], apart[column], label="beyond Monte Carlo error", **ring
        )
        ax.set(title=title, xlabel="the paper", ylabel="pybequt", box_aspect=1)
        if column == "sd":
            ax.set(xscale="log", yscale="log")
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
