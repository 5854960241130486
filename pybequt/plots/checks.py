"""Figures that set the model beside the data: residuals, calibration and survival."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from pybequt.arrays import Array
from pybequt.plots.style import COLOURS, GREY, literal, panels
from pybequt.posterior import Posterior
from pybequt.prediction.survival import cumulative_hazards, survival_of


def plot_residuals(residuals: Array, response: str, axes: Any) -> Figure:
    count, ordered = len(residuals), np.sort(residuals)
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


def plot_survival(posterior: Posterior, axes: Any) -> Figure:
    design, values = posterior.design, posterior.sample(200)
    survival, subjects = survival_of(design), design.one_row_each
    times = np.linspace(0, survival.follow_up.max(), 40)
    hazards = (
        cumulative_hazards(design, values, subjects, np.full(len(subjects), t)) for t in times
    )
    curves = np.array([np.exp(-hazard).mean(axis=1) for hazard in hazards])
    observed = stats.ecdf(
        stats.CensoredData.right_censored(survival.follow_up, survival.event == 0)
    ).sf
    figure, (ax,) = panels(axes, 1, size=(5.5, 3.6))
    ax.step(
        np.append(0, observed.quantiles),
        np.append(1, observed.probabilities),
        where="post",
        color="black",
        linewidth=1,
        label="Kaplan–Meier",
    )
    ax.plot(times, curves.mean(axis=1), color=COLOURS[0], label="fitted, mean over subjects")
    ax.fill_between(
        times,
        *np.quantile(curves, (0.025, 0.975), axis=1),
        color=COLOURS[0],
        alpha=0.2,
        linewidth=0,
        label="95% credible band",
    )
    ax.set(xlabel=literal(design.specification.time), ylabel="survival", ylim=(0, 1.02))
    ax.legend(frameon=False)
    return figure
