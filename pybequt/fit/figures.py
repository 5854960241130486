"""A Fit's figures. Matplotlib loads only when one is drawn."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from pybequt.assessment.category_shares import category_shares
from pybequt.assessment.correlogram import correlogram
from pybequt.assessment.weighting import representative_rows
from pybequt.design.times import required_times, times_of
from pybequt.design.transformation import requested_transformation, response_label
from pybequt.errors import check_count
from pybequt.fit import checks
from pybequt.fit.estimates import generator, intervals_to_quote
from pybequt.fit.predictions import QUANTILES, bands_for, effect, predictive_table
from pybequt.fit.state import FitState
from pybequt.fit.working_likelihood import warn_of_unfitted
from pybequt.posterior.summaries import effect_correlations
from pybequt.prediction import grids, survival
from pybequt.prediction.categories import category_columns
from pybequt.prediction.outlook import outlook
from pybequt.prediction.quantities import Request, lacks_mode, quantile_name
from pybequt.prediction.rows import read_rows
from pybequt.prediction.subjects import Target
from pybequt.reading import Data
from pybequt.support import limits
from pybequt.support.arguments import described
from pybequt.support.arrays import evenly_spaced
from pybequt.support.limits import check_orders
from pybequt.uncertainty.choice import Bands

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SUBJECTS_SIDE_BY_SIDE = 3
Panels: TypeAlias = "Axes | Sequence[Axes] | None"


@described
def plot_trajectories(
    self: FitState,
    time: str,
    subjects: Any = None,
    *,
    quantiles: Sequence[float] | None = None,
    interval: float | None = None,
    mode: bool | None = None,
    observed: bool = True,
    points: int = 100,
    draws: int = 500,
    data: Data | None = None,
    back_transform: bool = False,
    sharey: bool = False,
    robust: bool | None = None,
    axes: Panels = None,
) -> "Figure":
    """Each subject's measurements, quantile trajectories and mode; takes one axes a subject.

    With a fixed τ, the default is that quantile alone. Other columns that vary within a subject
    keep their last observed value.

    Parameters
    ----------
    quantiles : float or list
        The orders of the quantiles.
    interval : float
        The level of bands, such as 0.95, for the lowest and the highest quantile.
    mode, observed : bool
        Whether to draw the mode, and the measurements.
    points : int
        The number of times at which the curves are computed.
    data : DataFrame or path, optional
        The rows to show, if `time` is not a column of the model.
    back_transform : bool
        For a response such as log(y), draw y. A mode is then left out.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.

    Examples
    --------
    >>> len(fit.plot_trajectories("Days", subjects=[308, 309]).axes)
    2
    """
    from pybequt.plots.subjects import choose_subjects
    from pybequt.plots.trajectories import Curves, plot_trajectories

    design = self._posterior.design
    transformation = requested_transformation(design, back_transform)
    only_fitted = quantiles is None and design.specification.tau is not None
    if only_fitted:
        tau = self._fixed_order
        quantiles = [transformation.order_of(tau) if transformation else tau] if tau else []
    orders = check_orders("quantiles", QUANTILES if quantiles is None else quantiles)
    warn_of_unfitted(design, map(quantile_name, orders), transformation)
    curves = Curves(
        orders=orders,
        has_mode=(not only_fitted if mode is None else mode)
        and not lacks_mode(design, transformation),
        has_own_quantile=only_fitted and not orders,
        bands=bands_for(self, interval, robust),
        points=limits.check_limit("points", check_count("points", points, 2), limits.POINTS),
        draws=draws if interval is None else self._uncertainty(robust).enough(draws),
    )
    chosen = choose_subjects(design, time, subjects, data, transformation)
    return plot_trajectories(self._posterior, chosen, curves, observed, sharey, axes)


def plot_responses(fit: FitState, time: str, subjects: Any = None, **options: Any) -> "Figure":
    """`plot_trajectories` of several responses: a column for each subject, and a row for each."""
    from pybequt.plots.style import panels
    from pybequt.plots.subjects import choose_subjects

    designs = fit._posterior.design.responses
    if subjects is None:
        have_all = functools.reduce(pd.Index.intersection, (own.subjects for own in designs))
        subjects = list(have_all[evenly_spaced(len(have_all), _SUBJECTS_SIDE_BY_SIDE)])
    count = len(choose_subjects(designs[0], time, subjects, None).panels)
    figure, axes = panels(options.pop("axes", None), count * len(designs), count, sharex="col")
    for number, own in enumerate(fit._responses):
        plot_trajectories(own, time, subjects, axes=axes[number * count :][:count], **options)
    return figure


@described
def plot_correlations(self: FitState, *, axes: Panels = None) -> "Figure":
    """The correlations between the subjects' random effects, across parts and responses.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    from pybequt.plots.correlations import plot_correlations

    return plot_correlations(effect_correlations(self._whole), axes)


@described
def plot_measurements(
    self: FitState,
    time: str,
    subjects: Any = None,
    *,
    data: Data | None = None,
    sharey: bool = False,
    axes: Panels = None,
) -> "Figure":
    """Each subject's measurements over time, with their empirical density beside them.

    Parameters
    ----------
    data : DataFrame or path, optional
        The rows to show, if `time` is not a column of the model.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    from pybequt.plots.subjects import choose_subjects, plot_measurements

    chosen = choose_subjects(self._posterior.design, time, subjects, data)
    return plot_measurements(chosen, sharey, axes)


@described
def plot_maps(
    self: FitState,
    time: str,
    subjects: Any = None,
    *,
    data: Data | None = None,
    back_transform: bool = False,
    axes: Panels = None,
) -> "Figure":
    """Heat maps of the fitted density and CDF over time; takes two axes a subject.

    Parameters
    ----------
    data : DataFrame or path, optional
        The rows to show, if `time` is not a column of the model.
    back_transform : bool
        For a response such as log(y), draw y. The mode is then left out.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    from pybequt.plots.subjects import choose_subjects
    from pybequt.plots.trajectories import plot_maps

    design = self._posterior.design
    warn_of_unfitted(design, ["density", "cdf"])
    transformation = requested_transformation(design, back_transform)
    chosen = choose_subjects(design, time, subjects, data, transformation)
    if subjects is None:
        chosen = chosen._replace(panels=chosen.panels[:2])
    return plot_maps(self._posterior, chosen, axes)


@described
def plot_effect(
    self: FitState, column: str, quantity: str | None = None, *, axes: Panels = None, **options: Any
) -> "Figure":
    """The table of `effect`, whose options it takes, with a line for each value in `given`.

    Parameters
    ----------
    quantity : str
        As in `predict_draws`; by default the median, or the quantile of a given τ.
    **options : dict
        The keywords of `effect`.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    from pybequt.plots.estimates import plot_effect, quantity_label

    design = self._posterior.design
    back_transform = options.get("back_transform", False)
    table = effect(self, column, quantity, **options)
    lines = [
        name
        for name in grids.given_values(design, column, options.get("given"), "fitted")
        if name in table and table[name].nunique() > 1
    ]
    name = table.columns[-1].removesuffix("_upper")
    is_in_units_of_y = back_transform and name not in ("sigma", "tau", "nu")
    response = response_label(design, requested_transformation(design, is_in_units_of_y))
    label = quantity_label(name, response, options.get("at"), options.get("between"))
    if name in category_columns(design.response_encoder.scale):
        label = f"{name.replace('_', ' ')} of {design.response_name}"
    continuous = design.is_continuous(column)
    return plot_effect(
        table, table.columns[0], name, lines, label, table.attrs["whose"], continuous, axes
    )


@described
def plot_forest(
    self: FitState, interval: float = 0.95, *, robust: bool | None = None, axes: Panels = None
) -> "Figure":
    """Estimates and intervals of the population parameters, with an axis for each kind.

    Given one axes a part, it draws each part on one.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    from pybequt.plots.estimates import plot_forest

    return plot_forest(intervals_to_quote(self, interval, robust), interval, axes)


@described
def plot_trace(
    self: FitState, parameters: Sequence[str] | None = None, *, axes: Panels = None
) -> "Figure":
    """ArviZ's trace plot of parameters named as in `summary`; by default the first 36.

    Parameters
    ----------
    parameters : list of str, optional
        Names as in `summary`; by default the first 36.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    from pybequt.plots.estimates import plot_chains

    return plot_chains(self._posterior, "trace", parameters, axes)


@described
def plot_rank(
    self: FitState, parameters: Sequence[str] | None = None, *, axes: Panels = None
) -> "Figure":
    """ArviZ's rank plot of parameters named as in `summary`; by default the first 36.

    Parameters
    ----------
    parameters : list of str, optional
        Names as in `summary`; by default the first 36.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    from pybequt.plots.estimates import plot_chains

    return plot_chains(self._posterior, "rank", parameters, axes)


@described
def plot_residuals(
    self: FitState,
    newdata: Data | None = None,
    *,
    against: "str | pd.Series | None" = None,
    seed: int | None = 0,
    axes: Panels = None,
) -> "Figure":
    """QQ and worm plots of the quantile residuals, or their trend in a covariate; takes two axes.

    Parameters
    ----------
    against : str or Series, optional
        A numeric column, against which to show the residuals' level and spread.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    from pybequt.plots.checks import plot_residual_trend, plot_residuals

    design = self._posterior.design
    table = None if newdata is None else read_rows(design, newdata)
    residuals = checks.residuals(self, table, seed=seed)
    shown = representative_rows(design) if table is None else np.flatnonzero(residuals.notna())
    values = residuals.to_numpy()[shown]
    if against is None:
        return plot_residuals(values, design.response_name, axes)
    if table is None:
        covariate = times_of(design.table, against, "against")
        covariate = covariate._replace(values=covariate.values[shown])
    else:
        covariate = times_of(table.iloc[shown], against, "against")
    return plot_residual_trend(values, covariate, self._fixed_order, design.response_name, axes)


@described
def plot_autocorrelation(
    self: FitState, time: "str | pd.Series | None" = None, *, axes: Panels = None
) -> "Figure":
    """The correlation of a subject's residuals by the time between them, and the model's.

    Parameters
    ----------
    time : str or Series, optional
        The measurement times: a column of the model, or any column of the data as a Series. By
        default it is the model's own time.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.

    Examples
    --------
    >>> fit.plot_autocorrelation("Days").axes[0].get_xlabel()
    'lag (Days)'
    """
    from pybequt.plots.checks import plot_correlogram

    times = required_times(self._posterior.design, time, "This figure")
    return plot_correlogram(correlogram(self._posterior, times), times.label, axes)


@described
def plot_calibration(
    self: FitState, newdata: Data | None = None, *, axes: Panels = None
) -> "Figure":
    """The share of rows below each fitted quantile, against its order.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    from pybequt.plots.checks import plot_calibration

    curve = checks.calibration(self, [k / 20 for k in range(1, 20)], newdata=newdata)
    return plot_calibration(curve, self._posterior.design.response_name, axes)


@described
def plot_categories(self: FitState, *, seed: int | None = 0, axes: Panels = None) -> "Figure":
    """On a rating scale: the share of rows in each category, beside what the fit expects.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    from pybequt.plots.checks import plot_categories

    shares = category_shares(self._posterior, generator(seed))
    return plot_categories(shares, self._posterior.design.response_name, axes)


@described
def plot_survival(self: FitState, *, robust: bool | None = None, axes: Panels = None) -> "Figure":
    """A joint model's fitted survival curve, over Kaplan and Meier's, with the numbers at risk.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    from pybequt.plots.checks import plot_survival

    curves = survival.survival_curves(self._uncertainty(robust))
    design = self._whole.design
    at_risk = functools.partial(survival.number_at_risk, design)
    return plot_survival(*curves, at_risk, str(design.specification.time), axes)


@described
def plot_risk(
    self: FitState,
    history: Data,
    horizon: float | None = None,
    *,
    landmark: float | None = None,
    interval: float = 0.95,
    seed: int | None = 0,
    robust: bool | None = None,
    axes: Panels = None,
) -> "Figure":
    """One subject's markers beside its survival, or each cause's incidence; takes an axes for each.

    Parameters
    ----------
    history : DataFrame or path
        The subject's measurements.
    horizon : float, optional
        The last time to show; by default the end of the fitted follow-up.
    landmark : float, optional
        The time at which the subject is known to be event-free; by default its last visit.
    interval : float
        The level of the band, such as 0.95.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    from pybequt.plots.risk import plot_risk

    def quantiles_of(own: FitState, target: Target) -> pd.DataFrame:
        orders = [own._fixed_order] if own._fixed_order else [0.1, 0.5, 0.9]
        return predictive_table(own, target, Request(orders, only=()), robust=robust)

    bands = Bands(self._uncertainty(robust), interval)
    predicted = [functools.partial(quantiles_of, own) for own in self._responses]
    subject_outlook = outlook(bands, history, horizon, landmark, predicted, generator(seed))
    return plot_risk(self._posterior.design, subject_outlook, interval, axes)
