"""What a Fit predicts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pybequt.assessment.robust_bands import with_robust_bands
from pybequt.design.transformation import requested_transformation
from pybequt.errors import check_count, warn
from pybequt.fit.estimates import generator, sandwich_for_bands
from pybequt.fit.working_likelihood import warn_of_unfitted
from pybequt.posterior.orthonormal import refuse_lost_digits
from pybequt.prediction import grids, levels, predictive, quantities, survival
from pybequt.prediction.quantities import Request
from pybequt.prediction.rows import encode_rows, group_if_present, read_rows
from pybequt.prediction.subjects import Target, check_subject, find_target, whose, with_whose
from pybequt.priors.draws import prior_draws
from pybequt.reading import Data
from pybequt.support import limits
from pybequt.support.limits import check_orders

if TYPE_CHECKING:
    import xarray as xr

    from pybequt.fit.fit import Fit


QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_DRAWS = 1000


def predict(
    self: "Fit",
    newdata: Data | None = None,
    quantiles: float | Sequence[float] = QUANTILES,
    *,
    subject: str | None = None,
    history: Data | None = None,
    at: Any = None,
    between: tuple[Any, Any] | None = None,
    interval: float | None = None,
    predictive: bool | None = None,
    draws: int = 1000,
    seed: int | None = 0,
    back_transform: bool = False,
) -> pd.DataFrame:
    """Each row's distribution: mu, sigma, tau, mode, mean, median, variance and quantiles.

    Parameters
    ----------
    newdata : DataFrame or path, optional
        Other rows than the fitted ones. Their order and index are kept.
    quantiles : float or list
        The orders of the quantiles.
    subject : "fitted", "typical", "population" or "history"
        Whose random effects to use: each row's fitted subject's, zero, the whole population's,
        or those that `history` implies.
    history : DataFrame or path, optional
        Measurements of subjects, new or not, from which to infer their random effects. With
        autocorrelation, each row is also forecast from those of them that lie before it in time.
    at : number, column name, list or Series, optional
        A value of the response, at which to give the `density` and the `cdf`.
    between : (low, high), optional
        Bounds for the `probability` of lying between them. None leaves a side open.
    interval : float, optional
        Adds credible bands at this level, as `mean_lower`, `mean_upper` and so on. With a given τ,
        those of that quantile are robust.
    predictive : bool, optional
        Average the distribution over the posterior, instead of taking it at the posterior
        means. It is the default with a `history`, which leaves the effects uncertain.
    draws : int
        How many posterior draws to use.
    seed : int, optional
        The same seed gives the same result.
    back_transform : bool
        For a response such as log(y), answer in the units of y, which `at` and `between` then have
        too. The mean and variance are those of y, `sigma` and `tau` stay the model's, and the mode
        is left out.

    Returns
    -------
    DataFrame
        One row for each row of `newdata`, with its index. ``attrs["whose"]`` says whose
        distribution it is: each subject's own, the typical subject's or the population's.

    Examples
    --------
    >>> later = {"Subject": 308, "Days": 9}
    >>> row = fit.predict(later, between=(350, None), predictive=True).iloc[0]
    >>> bool(row["probability"] > 0.9)
    True
    """
    orders = check_orders("quantiles", () if quantiles is None else quantiles)
    target = find_target(self._for_predictions, newdata, subject, history, draws, generator(seed))
    request = quantities.make_request(target, orders, at, between, back_transform)
    asked = [] if quantiles is QUANTILES else list(map(quantities.quantile_name, orders))
    asked += ["density", "cdf"] * (at is not None) + ["probability"] * (between is not None)
    warn_of_unfitted(self._posterior.design, asked, request.transformation)
    averaged = target.kind == "history" if predictive is None else predictive
    if predictive and interval is not None and target.kind != "population":
        warn(
            "Beside their bands, the mode, variance and quantiles are those of the subject's "
            "own distribution. Those of a future measurement are in the columns predictive_…."
        )
    table = quantities.predict(target, request, interval, averaged)
    return with_robust_bands(
        table, target, sandwich_for_bands(self, interval), interval, request.transformation
    )


def quantity_target(
    fit: "Fit",
    newdata: object,
    quantity: str,
    subject: str | None,
    history: object,
    at: object,
    between: object,
    draws: int | None,
    seed: int | None,
    back_transform: bool,
) -> tuple[Target, Request, str]:
    """The rows and draws for one quantity, the request for it, and its column's name."""
    count = _DRAWS if draws is None else draws
    target = find_target(fit._for_predictions, newdata, subject, history, count, generator(seed))
    if draws is None and target.is_integrated.any():
        target = quantities.with_draws(target, quantities.POPULATION_BAND_DRAWS)
    orders = quantities.order_in(quantity)
    request = replace(
        quantities.make_request(target, orders, at, between, back_transform), only=[quantity]
    )
    name = quantities.quantile_name(orders[0]) if orders else quantity
    quantities.check_quantity(name, request, target.model)
    return target, request, name


def predict_draws(
    self: "Fit",
    newdata: Data | None = None,
    quantity: str = "median",
    *,
    subject: str | None = None,
    history: Data | None = None,
    at: Any = None,
    between: tuple[Any, Any] | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    back_transform: bool = False,
) -> "xr.DataArray":
    """One quantity of each row under each posterior draw, for any summary of your own.

    With a given τ, these draws are the working likelihood's, and are not made robust.

    Parameters
    ----------
    newdata : DataFrame or path, optional
        Other rows than the fitted ones. Their order and index are kept.
    quantity : str
        A column of `predict`, such as "median", "q0.9" or "probability"; or "sd" or "iqr".
    subject : "fitted", "typical", "population" or "history"
        Whose random effects to use: each row's fitted subject's, zero, the whole population's,
        or those that `history` implies.
    history : DataFrame or path, optional
        Measurements of subjects, new or not, from which to infer their random effects.
    at : number, column name, list or Series, optional
        A value of the response, for the "density" or the "cdf".
    between : (low, high), optional
        Bounds for the "probability". None leaves a side open.
    draws : int, optional
        How many posterior draws to use: by default 1,000, or 200 where effects are integrated out.
    seed : int, optional
        The same seed gives the same result.
    back_transform : bool
        For a response such as log(y), answer in the units of y, as `predict` does.

    Returns
    -------
    DataArray
        Of `draw` × `row`. A draw is the same one in every call with as many of them.

    Examples
    --------
    >>> fit.predict_draws({"Days": [0, 9]}, subject="typical").dims
    ('draw', 'row')
    """
    import xarray as xr

    target, request, name = quantity_target(
        self, newdata, quantity, subject, history, at, between, draws, seed, back_transform
    )
    warn_of_unfitted(self._posterior.design, [name], request.transformation)
    of_complete = quantities.draws_of(target, request, name)
    index = target.rows.source.index
    result = np.full((len(of_complete), len(index)), np.nan)
    result[:, target.rows.complete] = of_complete
    coordinates = {"draw": np.arange(len(result)), "row": index.to_flat_index().to_numpy()}
    about = {"whose": whose(self._posterior.design, target.kind)}
    return xr.DataArray(result, coordinates, name=name, attrs=about)


def effect(
    self: "Fit",
    column: str,
    quantity: str = "median",
    *,
    values: Sequence[Any] | None = None,
    given: Mapping[str, Any] | None = None,
    subject: str = "typical",
    at: float | None = None,
    between: tuple[float | None, float | None] | None = None,
    interval: float | None = 0.95,
    back_transform: bool = False,
) -> pd.DataFrame:
    """One column of `predict`, such as "q0.9" or "tau", over the `values` of a covariate.

    The other covariates stay at their median or commonest level, unless `given` names a
    value for them, or a list of values to cross with.

    Parameters
    ----------
    column : str
        The covariate that varies.
    quantity : str
        As in `predict_draws`, such as "median", "q0.9", "sd" or "probability".
    values : list, optional
        Its values; by default its levels, or 25 points over its range.
    given : mapping or Series, optional
        A value, or a list of values, for any of the other covariates.
    subject : "fitted", "typical", "population" or "history"
        Whose random effects to use: each row's fitted subject's, zero, the whole population's,
        or those that `history` implies.
    at : number, column name, list or Series, optional
        A value of the response, at which to give the `density` and the `cdf`.
    between : (low, high), optional
        Bounds for the `probability` of lying between them. None leaves a side open.
    interval : float
        The level of equal-tailed credible intervals, such as 0.95.
    back_transform : bool
        For a response such as log(y), answer in the units of y, as `predict` does.

    Returns
    -------
    DataFrame
        The grid of covariates, the quantity, and its band.

    Examples
    --------
    >>> list(fit.effect("Days", "q0.9", values=[0, 9]))
    ['Days', 'q0.9', 'q0.9_lower', 'q0.9_upper']
    """
    design = self._posterior.design
    grid = grids.effect_grid(design, column, values, grids.given_values(design, column, given))
    target, request, name = quantity_target(
        self, grid, quantity, subject, None, at, between, _DRAWS, 0, back_transform
    )
    warn_of_unfitted(design, [name], request.transformation)
    table = quantities.predict(target, request, interval, predictive=False)
    table = with_robust_bands(
        table, target, sandwich_for_bands(self, interval), interval, request.transformation
    )
    chosen = table[[name, f"{name}_lower", f"{name}_upper"][: 1 if interval is None else 3]]
    grid = grid.rename(columns={taken: f"{taken} (covariate)" for taken in chosen})
    return with_whose(pd.concat([grid, chosen], axis=1), design, target.kind)


def _simulated_draws(draws: object, rows: int) -> int:
    count = limits.check_limit("draws", check_count("draws", draws), limits.SIMULATED_DRAWS)
    limits.check_memory(32.0 * count * rows, "A table of rows × draws", "Ask for fewer draws.")
    return count


def posterior_predictive(
    self: "Fit",
    newdata: Data | None = None,
    *,
    subject: str | None = None,
    history: Data | None = None,
    draws: int = 500,
    seed: int | None = None,
    back_transform: bool = False,
) -> pd.DataFrame:
    """Simulated measurements, with one column for each draw; the arguments are `predict`'s.

    For the "population", each label in the grouping column is one new subject. The values
    are never censored. With autocorrelation they are whole series, which go on from any `history`.

    Parameters
    ----------
    newdata : DataFrame or path, optional
        Other rows than the fitted ones. Their order and index are kept.
    subject : "fitted", "typical", "population" or "history"
        Whose random effects to use: each row's fitted subject's, zero, the whole population's,
        or those that `history` implies.
    history : DataFrame or path, optional
        Measurements of subjects, new or not, from which to infer their random effects.
    draws : int
        How many posterior draws to use.
    seed : int, optional
        The same seed gives the same result.
    back_transform : bool
        For a response such as log(y), simulate y.

    Returns
    -------
    DataFrame
        Rows × draws.

    Examples
    --------
    >>> fit.posterior_predictive(draws=5, seed=1).shape
    (180, 5)
    """
    design = self._posterior.design
    rng = generator(seed)
    table = None if newdata is None else read_rows(design, newdata)
    count = _simulated_draws(draws, len(design.y) if table is None else len(table))
    check_subject(subject)
    group = (
        group_if_present(design, table) if subject == "population" and table is not None else None
    )
    also = (group, *design.time_columns)
    target = find_target(self._posterior, table, subject, history, count + 64, rng, also)
    values = predictive.resampled(target.draws, count)
    index = target.subject
    if target.kind == "population":
        values, index = predictive.with_new_subjects(
            self._posterior.model, values, target.rows, rng
        )
    model = self._posterior.model
    rows = target.rows
    if target.kind != "typical":
        values, rows = levels.with_new_levels(model, values, rows, rng)
    measured = target.earlier.measured if target.earlier else None
    simulated = predictive.simulate_rows(model, values, rows, index, rng, measured)
    if transformation := requested_transformation(design, back_transform):
        simulated = transformation.inverse(simulated)
    return predictive.as_frame(rows, simulated)


def prior_predictive(
    self: "Fit", newdata: Data | None = None, *, draws: int = 500, seed: int | None = None
) -> pd.DataFrame:
    """Measurements simulated from the priors alone, with one column for each draw.

    Parameters
    ----------
    newdata : DataFrame or path, optional
        Other rows than the fitted ones. Their order and index are kept.
    draws : int
        How many sets of parameters to draw from the priors.
    seed : int, optional
        The same seed gives the same result.

    Returns
    -------
    DataFrame
        Rows × draws.
    """
    design = self._posterior.design
    rng = generator(seed)
    table = None if newdata is None else read_rows(design, newdata)
    group = None if table is None else group_if_present(design, table)
    rows = encode_rows(design, table, (group, *design.time_columns))
    count = _simulated_draws(draws, len(rows.source))
    refuse_lost_digits(design)
    values = prior_draws(self._posterior.model, self._record.priors, count, rng)
    values, index = predictive.with_new_subjects(self._posterior.model, values, rows, rng)
    rows = levels.forgetting(rows, design.factors)
    values, rows = levels.with_new_levels(self._posterior.model, values, rows, rng)
    return predictive.as_frame(
        rows, predictive.simulate_rows(self._posterior.model, values, rows, index, rng)
    )


def predict_survival(
    self: "Fit",
    times: float | Sequence[float],
    history: Data | None = None,
    *,
    landmark: Any = None,
    interval: float = 0.95,
    draws: int = 1000,
    seed: int | None = 0,
) -> pd.DataFrame:
    """A joint model's chance of surviving past `times`, indexed by subject and time.

    Given a `history` of the marker, it is conditional on those measurements and on being
    alive at the `landmark`, by default the last of them. Without one, it is each fitted
    subject's curve from its entry.

    Parameters
    ----------
    times : float or list
        The times to survive past.
    history : DataFrame or path, optional
        Measurements of subjects, new or not, from which to infer their random effects.
    landmark : number, list, mapping, Series or column name, optional
        The time at which the subjects of the history are known to be alive.
    interval : float
        The level of equal-tailed credible intervals, such as 0.95.
    draws : int
        How many posterior draws to use.
    seed : int, optional
        The same seed gives the same result.

    Returns
    -------
    DataFrame
        The posterior mean `survival`, with `lower` and `upper`. With competing causes, also
        each one's cumulative incidence: `incidence_1`, `incidence_1_lower` and so on.
    """
    return survival.predict_survival(
        self._posterior, times, history, landmark, interval, draws, generator(seed)
    )


def survival_deviance(self: "Fit", draws: int = 1000, seed: int | None = 0) -> float:
    """−2 Σ log of each subject's survival likelihood, averaged over b given the marker.

    Parameters
    ----------
    draws : int
        How many draws of each subject's effects to average over.
    seed : int, optional
        The same seed gives the same result.

    Returns
    -------
    float
        The deviance, at the posterior means of the population parameters.
    """
    return survival.survival_deviance(self._posterior, draws, generator(seed))
