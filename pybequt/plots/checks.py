"""Figures that set the model beside the data: residuals, calibration and survival."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from pybequt.plots.style import COLOURS, GREY, literal, panels
from pybequt.support.arrays import Array


def plot_residuals(residuals: Array, response: str, axes: Any) -> Figure:
    count = len(residuals)
    ordered = np.sort(residuals)
    rank = np.arange(1, count + 1)
    expected = stats.norm.ppf((rank - 0.5) / count)
    low, high = (stats.norm.ppf(stats.beta.ppf(p, rank, count + 1 - rank)) for p in (0.025, 0.975))
    figure, pair = panels(axes, 2, size=(4.4, 3.5))
    for ax, trend, title, label in (
        (pair[0], 0, "QQ plot", literal(f"quantile residual of {response}")),
        (pair[1], expected, "Worm plot", "residual − normal quantile"),
    ):
        ax.fill_between(
            expected,
            low - trend,
            high - trend,
            color=GREY,
            alpha=0.2,
            linewidth=0,
            label="95% pointwise band",
        )
        ax.plot(expected, expected - trend, color=GREY, linewidth=0.8)
        ax.plot(expected, ordered - trend, ".", color=COLOURS[0], markersize=3, rasterized=True)
        ax.set(title=title, xlabel="normal quantile", ylabel=label)
    pair[0].legend(frameon=False)
    return figure


def plot_calibration(curve: pd.DataFrame, response: str, axes: Any) -> Figure:
    figure, (ax,) = panels(axes, 1, size=(4.4, 3.8))
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, label="perfect calibration")
    ax.errorbar(
        curve.index, curve["observed"], 1.96 * curve["se"].fillna(0), fmt="o-", markersize=3,
        color=COLOURS[0], label="mean over subjects, 95% interval",
    )  # fmt: skip
    ax.set(xlabel="order of the fitted quantile", ylabel=literal(f"share of {response} below it"))
    ax.legend(frameon=False)
    return figure


def plot_survival(observed: pd.Series, fitted: pd.DataFrame, time: str, axes: Any) -> Figure:
    figure, (ax,) = panels(axes, 1, size=(5.5, 3.6))
    ax.step(
        observed.index, observed, where="post", color="black", linewidth=1, label="Kaplan–Meier"
    )
    ax.plot(fitted.index, fitted["survival"], color=COLOURS[0], label="fitted, mean over subjects")
    band = {"color": COLOURS[0], "alpha": 0.2, "linewidth": 0, "label": "95% credible band"}
    ax.fill_between(fitted.index, fitted["lower"], fitted["upper"], **band)  # type: ignore[arg-type]
    ax.set(xlabel=literal(time), ylabel="survival", ylim=(0, 1.02))
    ax.legend(frameon=False)
    return figure
