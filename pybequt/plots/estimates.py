"""Figures of the parameters: the forest plot, covariate effects, and ArviZ's chain plots."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from pybequt.errors import PyBeQutError, check_known, ignoring
from pybequt.plots.fonts import with_fallback_fonts
from pybequt.plots.style import COLOURS, GREY, colour, literal, panels
from pybequt.posterior.diagnostics import diagnostics
from pybequt.posterior.posterior import Posterior
from pybequt.posterior.summaries import entries, estimate_text
from pybequt.support.arrays import evenly_spaced

_MOST_TRACES = 36
_MOST_SIZE_RATIO = 3


def _alike(table: pd.DataFrame) -> list[pd.DataFrame]:
    """Each variable's entries share an axis, but for β's intercept if it would dwarf the rest."""
    groups = []
    for _, of_variable in table.groupby("variable", sort=False):
        sizes = of_variable[["low", "high"]].abs().max(axis=1).to_numpy()
        has_intercept = len(sizes) > 1 and of_variable.index[0] == "beta[Intercept]"
        if has_intercept and sizes[0] > _MOST_SIZE_RATIO * sizes[1:].max():
            groups += [of_variable[:1], of_variable[1:]]
        else:
            groups.append(of_variable)
    return groups


def _interval_label(table: pd.DataFrame, interval: float) -> str:
    kinds = " or ".join(sorted(set(table["interval"]) - {"none"}))
    note = " (robust for coefficients)" if " or " in kinds else ""
    return f"estimate and {100 * interval:g}% {'' if note else f'{kinds} '}interval{note}"


@with_fallback_fonts
def plot_forest(table: pd.DataFrame, interval: float, axes: Any) -> Figure:
    groups = _alike(table)
    if axes is not None and np.size(axes) < len(groups):
        groups = [group for _, group in table.groupby("part", sort=False)]
    heights = [len(group) + 0.4 for group in groups]
    size = (7.0, 0.22 * sum(heights) / len(groups) + 0.4)
    figure, grid = panels(axes, len(groups), columns=1, size=size, height_ratios=heights)
    titles: list[str] = []
    for ax, group in zip(grid, groups, strict=True):
        ax.axvline(0, color=GREY, linewidth=0.8)
        ax.hlines(range(len(group)), group["low"], group["high"], color=COLOURS[0])
        ax.plot(
            group["estimate"].to_numpy(), range(len(group)), "o", color=COLOURS[0], markersize=4
        )
        ax.set_yticks(range(len(group)), [literal(name) for name in group.index])
        ax.set_ylim(len(group) - 0.4, -0.6)
        # The numbers keep a small entry legible beside a large one.
        for k, numbers in enumerate(group[["estimate", "low", "high"]].to_numpy()):
            place = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": "small"}
            ax.text(1.02, k, estimate_text(*numbers), **place)  # type: ignore[arg-type]
        if (title := group["heading"].iloc[0]) not in titles[-1:]:
            titles.append(title)
            ax.set_title(title, loc="left")
    grid[-1].set_xlabel(_interval_label(table, interval))
    return figure


@with_fallback_fonts
def plot_coefficients(
    table: pd.DataFrame, names: list[str], interval: float, whose: str, axes: Any
) -> Figure:
    """`table` is indexed by order and parameter."""
    figure, grid = panels(axes, len(names))
    for ax, name in zip(grid, names, strict=True):
        by_order = table.xs(name, level=1)
        ax.plot(by_order.index, by_order["estimate"], "o-", color=COLOURS[0], markersize=4)
        ax.fill_between(
            by_order.index,
            by_order["low"],
            by_order["high"],
            color=COLOURS[0],
            alpha=0.2,
            linewidth=0,
        )
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        ax.set(title=literal(name), xlabel=f"order τ of {whose} quantile")
    grid[0].set_ylabel(_interval_label(by_order, interval).replace(" and ", " and\n"))
    return figure


def quantity_label(quantity: str, response: str, at: Any, between: Any) -> str:
    if quantity == "probability":
        low, high = between
        if low is not None and high is None:
            return f"P({response} > {low})"
        lower_bound = "" if low is None else f"{low} < "
        return f"P({lower_bound}{response} < {high})"
    where = f" at {at}" if quantity in ("density", "cdf") else ""
    name = {"iqr": "interquartile range", "q0.5": "median"}.get(quantity, quantity)
    name = re.sub(r"^q(0\.\d+)$", r"\1-quantile", name)
    return f"{name} of {response}{where}"


@with_fallback_fonts
def plot_effect(
    table: pd.DataFrame,
    column: str,
    quantity: str,
    lines: list[str],
    label: str,
    whose: str,
    continuous: bool,
    axes: Any,
) -> Figure:
    figure, (ax,) = panels(axes, 1, size=(5.5, 3.6))
    groups = list(table.groupby(lines, sort=False)) if lines else [((), table)]
    handles = []
    names = []
    for k, (key, curve) in enumerate(groups):
        x = (
            curve[column].to_numpy()
            if continuous
            else np.arange(len(curve)) + 0.1 * (k - (len(groups) - 1) / 2)
        )
        handles += ax.plot(
            x, curve[quantity].to_numpy(), "-" if continuous else "o", color=colour(k)
        )
        names.append(
            literal(", ".join(f"{name} = {value}" for name, value in zip(lines, key, strict=True)))
        )
        if f"{quantity}_lower" in curve:
            ends = curve[f"{quantity}_lower"], curve[f"{quantity}_upper"]
            if continuous:
                ax.fill_between(x, *ends, color=colour(k), alpha=0.2, linewidth=0)
            else:
                ax.vlines(x, *ends, color=colour(k))
        if not continuous:
            ax.set_xticks(range(len(curve)), [literal(level) for level in curve[column]])
            ax.set_xlim(-0.5, len(curve) - 0.5)
    ax.set(xlabel=literal(column), ylabel=literal(label))
    ax.set_title(f"{whose.capitalize()} distribution", fontsize="medium")
    if lines:
        ax.legend(handles, names, frameon=False)
    return figure


@with_fallback_fonts
def plot_chains(posterior: Posterior, kind: str, names: Sequence[str] | None, axes: Any) -> Figure:
    import arviz_plots

    draws = {parameter.name: parameter.draws for parameter in entries(posterior)}
    if names is None:
        names = list(draws)[:_MOST_TRACES]
    chosen = [names] if isinstance(names, str) else list(names)
    check_known("parameter", chosen or [""], draws)
    chains, count = posterior.draws.shape
    if kind == "rank" and chains < 2:
        raise PyBeQutError("A rank plot compares chains, and this fit has one.")
    group = xr.Dataset(
        {f"p{k}": (("chain", "draw"), draws[name]) for k, name in enumerate(chosen)},
        {"chain": np.arange(chains), "draw": np.arange(count)},
    )
    options = {}
    if kind == "rank" and arviz_plots.__version__.startswith("0."):
        # Before 1.0, the band for several chains spans everything and nothing is thinned.
        options["stats"] = {"ecdf_pit": {"n_chains": 1, "n_simulations": 300}}
        effective = min(diagnostics(draws[name])["ess_bulk"] for name in chosen) / chains
        group = group.isel(draw=evenly_spaced(count, max(20, int(np.nan_to_num(effective)))))
    figure, grid = panels(axes, len(chosen), size=(3.8, 2.0))
    places = xr.Dataset({f"p{k}": np.array(ax, dtype=object) for k, ax in enumerate(grid)})
    canvas = {"/": xr.Dataset({"figure": np.array(figure, dtype=object)}), "plot": places}
    collection = arviz_plots.PlotCollection(
        group,
        xr.DataTree.from_dict(canvas),
        aes={"color": ["chain"], "overlay": ["chain"]},
        backend="matplotlib",
        color=[colour(k) for k in range(chains)],
    )
    with (
        ignoring(RuntimeWarning, "All-NaN|Mean of empty|invalid value|divide by zero"),
        # ArviZ calls a method that xarray has renamed.
        ignoring(FutureWarning, ".*to_array"),
    ):
        tree = xr.DataTree.from_dict({"posterior": group})
        getattr(arviz_plots, f"plot_{kind}")(tree, plot_collection=collection, **options)
    for ax, name in zip(grid, chosen, strict=True):
        ax.set_title(literal(name), fontsize="medium")
    return figure
