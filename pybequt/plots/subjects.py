"""Figures with one panel for each subject: measurements, trajectories and heat maps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

from pybequt.assessment.robust_bands import with_robust_bands
from pybequt.assessment.sandwich import Sandwich
from pybequt.design import Design, Response
from pybequt.design.values import positions
from pybequt.errors import PyBeQutError, listed, nearest
from pybequt.plots.fonts import with_fallback_fonts
from pybequt.plots.style import COLOURS, draw_measurements, literal, panels
from pybequt.posterior.posterior import Posterior
from pybequt.prediction.grids import follow_up_grid
from pybequt.prediction.mixtures import Mixture
from pybequt.prediction.quantities import Request, predict, quantile_name
from pybequt.prediction.rows import encode_rows, labels_of
from pybequt.prediction.subjects import find_target
from pybequt.support.arrays import Array, evenly_spaced

_DEFAULT_PANELS = 6
_MOST_PANELS = 60


class _Panel(NamedTuple):
    title: str
    rows: pd.DataFrame
    time: Array
    response: Response


def choose_subjects(design: Design, time: str, chosen: Any, data: object) -> list[_Panel]:
    table = encode_rows(design, data, (*design.response_columns, design.group, time)).table
    if time not in table:
        raise PyBeQutError(
            f"The fit holds no column {time!r}. {nearest(time, table)} To plot against a column "
            "outside the model, pass data= to the Python method."
        )
    if table[time].dtype.kind not in "fi":
        raise PyBeQutError(f"The time column {time!r} must hold numbers.")
    subject = positions(design.subjects, labels_of(design, table))
    present = np.unique(subject[subject >= 0])
    if chosen is None:
        # Subjects with one or two rows would show next to nothing.
        longer = present[np.bincount(subject[subject >= 0])[present] > 2]
        present = longer if len(longer) else present
        numbers = present[evenly_spaced(len(present), _DEFAULT_PANELS)] if len(present) else present
    else:
        labels = np.array(
            list(chosen) if pd.api.types.is_list_like(chosen) else [chosen], dtype=object
        )
        numbers = positions(design.subjects, labels)
        if unknown := list(labels[~np.isin(numbers, present)]):
            raise PyBeQutError(
                f"There is no subject {listed(unknown)}; there are "
                f"{listed(design.subjects[present])}."
            )
    if not 0 < len(numbers) <= _MOST_PANELS:
        raise PyBeQutError(f"Choose from 1 to {_MOST_PANELS} fitted subjects; got {len(numbers)}.")
    subject_panels = []
    for number in numbers:
        rows = table[subject == number]
        title = literal(f"{design.group} {design.subjects[number]}") if design.group else ""
        times = rows[time].to_numpy(dtype=float)
        subject_panels.append(_Panel(title, rows, times, design.response_encoder.encode(rows)))
    return subject_panels


def _labelled(
    design: Design, time: str, subjects: list[_Panel], axes: list[Axes]
) -> Iterator[tuple[_Panel, Axes]]:
    for subject, ax in zip(subjects, axes, strict=True):
        ax.set(title=subject.title, xlabel=literal(time), ylabel=literal(design.response_name))
        yield subject, ax


def _note_other_columns(design: Design, time: str, subject: _Panel, ax: Axes) -> None:
    if varying := [n for n in design.covariates if n != time and subject.rows[n].nunique() > 1]:
        ax.set_xlabel(literal(f"{time}\n({', '.join(varying)}: last value carried forward)"))


@with_fallback_fonts
def plot_measurements(design: Design, time: str, chosen: Any, data: object, axes: Any) -> Figure:
    subjects = choose_subjects(design, time, chosen, data)
    figure, grid = panels(axes, len(subjects))
    for subject, ax in _labelled(design, time, subjects, grid):
        order = np.argsort(subject.time, kind="stable")
        ax.plot(
            subject.time[order], subject.response.y[order], ".-", color=COLOURS[0], linewidth=0.7
        )
        if subject.response.has_censored_rows:
            censored = subject.response.is_censored
            draw_measurements(ax, subject.time[censored], subject.response[censored])
            ax.legend(fontsize="small")
        if np.ptp(subject.response.y) > 0:
            ax.margins(y=0.2)
            values = np.linspace(*ax.get_ylim(), 200)
            margin = ax.inset_axes((1.02, 0, 0.22, 1), sharey=ax)
            margin.fill_betweenx(
                values, gaussian_kde(subject.response.y)(values), color=COLOURS[0], alpha=0.35
            )
            margin.set(xlim=(0, None), ylim=(values[0], values[-1]), xticks=[], xlabel="density")
            margin.tick_params(left=False, labelleft=False)
            margin.spines[["top", "right"]].set_visible(False)
    return figure


@with_fallback_fonts
def plot_trajectories(
    posterior: Posterior,
    time: str,
    chosen: Any,
    quantiles: list[float],
    bands: tuple[float | None, Sandwich | None],
    show: dict[str, bool],
    points: int,
    draws: int,
    data: object,
    axes: Any,
) -> Figure:
    """`bands` holds their level, and the sandwich if those of the fitted quantile are robust."""
    design = posterior.design
    interval, sandwich = bands
    orders = sorted(quantiles, reverse=True)
    subjects = choose_subjects(design, time, chosen, data)
    # A band over effects that are integrated out costs a quadrature for each point and draw.
    points = min(points, 15) if design.factors and interval is not None else points
    grids = [follow_up_grid(design, subject.rows, time, points) for subject in subjects]
    target = find_target(
        posterior,
        pd.concat(grids, keys=range(len(grids))),
        None,
        None,
        draws,
        np.random.default_rng(0),
    )
    fitted = predict(target, Request(orders, only=["mode"]), interval, predictive=False)
    fitted = with_robust_bands(fitted, target, sandwich, interval)
    figure, grid = panels(axes, len(subjects))
    for k, (subject, ax) in enumerate(_labelled(design, time, subjects, grid)):
        x = grids[k][time].to_numpy()
        curves = fitted.loc[k]
        marker = "_" if len(x) == 1 else ""
        for order in orders:
            name = quantile_name(order)
            shade = matplotlib.colormaps["viridis"](0.9 * order if len(orders) > 1 else 0.3)
            ax.plot(
                x, curves[name].to_numpy(), color=shade, marker=marker, label=f"quantile {order:g}"
            )
            # Bands for the quantiles in between would only overlap.
            if interval is not None and order in (orders[0], orders[-1]):
                ax.fill_between(
                    x,
                    curves[f"{name}_lower"],
                    curves[f"{name}_upper"],
                    color=shade,
                    alpha=0.18,
                    linewidth=0,
                )
        if show["own quantile"]:
            label = "each subject's own quantile"
            ax.plot(x, curves["mode"].to_numpy(), color=COLOURS[0], marker=marker, label=label)
            if interval is not None:
                band = curves["mode_lower"], curves["mode_upper"]
                ax.fill_between(x, *band, color=COLOURS[0], alpha=0.18, linewidth=0)
        if show["mode"]:
            ax.plot(
                x, curves["mode"].to_numpy(), "--", color=COLOURS[1], marker=marker, label="mode"
            )
        if show["observed"]:
            size = 4 if len(subject.response.y) < 100 else 2
            style = {"alpha": 0.6, "markersize": size, "markeredgewidth": 0, "label": "observed"}
            draw_measurements(ax, subject.time, subject.response, "black", **style)
        _note_other_columns(design, time, subject, ax)
    if axes is None:
        columns = 7 if figure.get_figwidth() > 10 else 4 if figure.get_figwidth() > 6 else 3
        entries = {
            n: h for ax in grid for h, n in zip(*ax.get_legend_handles_labels(), strict=True)
        }
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
        )
    else:
        grid[0].legend(fontsize="small")
    return figure


@with_fallback_fonts
def plot_maps(posterior: Posterior, time: str, chosen: Any, data: object, axes: Any) -> Figure:
    design = posterior.design
    subjects = choose_subjects(design, time, chosen, data)[: None if chosen is not None else 2]
    figure, grid = panels(axes, 2 * len(subjects), columns=2, size=(4.8, 3.1))
    twice = [subject for subject in subjects for _ in range(2)]
    for k, (subject, ax) in enumerate(_labelled(design, time, twice, grid)):
        rows = follow_up_grid(design, subject.rows, time, 120)
        target = find_target(posterior, rows, None, None, 1, np.random.default_rng(0))
        fitted = target.distribution(target.means, slice(None))
        low = min(subject.response.y.min(), np.median(fitted.quantile(0.02)))
        high = max(subject.response.y.max(), np.median(fitted.quantile(0.98)))
        values = np.linspace(low - 0.05 * (high - low), high + 0.05 * (high - low), 200)
        x = rows[time].to_numpy()
        is_cdf = bool(k % 2)
        heat = np.array([(fitted.cdf if is_cdf else fitted.pdf)(value) for value in values])
        across = x if len(x) > 1 else x + np.array([-0.5, 0.5])
        mesh = ax.pcolormesh(
            across,
            values,
            np.broadcast_to(heat, (len(values), len(across))),
            shading="gouraud",
            cmap="cividis" if is_cdf else "viridis",
            vmin=0,
            vmax=1 if is_cdf else None,
            rasterized=True,
        )
        figure.colorbar(mesh, ax=ax, label="CDF" if is_cdf else "density")
        ax.plot(
            x,
            fitted.mode() if isinstance(fitted, Mixture) else fitted.mu,
            "--",
            color=COLOURS[1],
            label="mode",
        )
        size = 5 if len(subject.time) < 100 else 3.5
        style = {"markeredgecolor": "black", "markeredgewidth": 0.7, "markersize": size}
        draw_measurements(ax, subject.time, subject.response, "white", clip_on=False, **style)
        ax.set_ylim(values[0], values[-1])
        _note_other_columns(design, time, subject, ax)
    grid[0].legend(fontsize="small")
    return figure
