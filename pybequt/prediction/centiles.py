"""A population's centiles: each row's place among them, and a chart's curves and points."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pybequt.design import Design, Response
from pybequt.design.transformation import Transformation, reversed_column, untransformed
from pybequt.errors import PyBeQutError, check_known, listed, named, option
from pybequt.formula.values import positions
from pybequt.model import censoring
from pybequt.model.families.distribution import normal_score
from pybequt.posterior.posterior import Posterior
from pybequt.prediction import grids
from pybequt.prediction.levels import as_new_levels
from pybequt.prediction.quantities import Request, predict, quantile_name
from pybequt.prediction.subjects import Target, find_target, with_whose
from pybequt.support.arrays import Array, equal_bands

_CURVE_POINTS = 100
# Beyond this order, one less the CDF loses digits.
_UPPER_TAIL = 0.9
# By chance alone, the share below the median in such a band has an sd of 0.035.
_LEAST_BAND = 200


class Chart(NamedTuple):
    """`curves` has a column for each order, on an index of times.

    `below` is the share of the rows shown that lie below each at their own covariates, in the worst
    of so many `bands` of time. `measured` names the column that the centiles are of, if the curves
    are drawn on a scale that runs the other way.
    """

    curves: pd.DataFrame
    below: pd.Series
    time: Array
    response: Response
    setting: dict[str, Any]
    bands: int
    measured: str | None


def _population(
    posterior: Posterior, rows: object, also: tuple[str, ...] = (), known: Collection[str] = ()
) -> Target:
    """With the effects of every grouping factor integrated out, unless its columns are `known`."""
    design = posterior.design
    if design.group and design.specification.tau is not None:
        raise PyBeQutError(
            "With a given tau, a mixed model has each subject's quantile, and not the "
            f"population's. Fit the whole distribution, as lsmm and drm do, or use lqm with "
            f"{option('cluster', design.group)}."
        )
    target = find_target(posterior, rows, "population", None, 1, np.random.default_rng(0), also)
    unknown = (factor for factor in design.other_factors if not set(factor.columns) <= set(known))
    return replace(target, rows=as_new_levels(target.rows, unknown))


def place_rows(posterior: Posterior, newdata: object) -> pd.DataFrame:
    design = posterior.design
    target = _population(posterior, newdata, design.response_columns)
    response = design.response_encoder.encode(target.rows.table)
    log_tails = np.full((2, len(response)), np.nan)
    # A censored row's value, and so its centile, is not known.
    for rows, distribution in target.distributions(target.means, ~response.is_censored):
        log_tails[0, rows] = distribution.logcdf(response.y[rows])
    log_tails[1] = np.log1p(-np.minimum(np.exp(log_tails[0]), _UPPER_TAIL))
    for rows, distribution in target.distributions(
        target.means, log_tails[0] > np.log(_UPPER_TAIL)
    ):
        log_tails[1, rows] = distribution.logsf(response.y[rows])
    log_below, log_above = log_tails[::-1] if reversed_column(design) else log_tails
    z = normal_score(log_below, log_above)
    table = target.rows.spread_out({"centile": 100 * np.exp(log_below), "z": z})
    return with_whose(table, design, "population")


def _rows_like(design: Design, setting: Mapping[str, Any]) -> Array:
    """The fitted rows with the setting's categories. A continuous covariate is not matched."""
    is_shown = np.ones(len(design.y), dtype=bool)
    for name, value in setting.items():
        if name not in design.covariates or not design.is_continuous(name):
            is_shown &= positions([value], design.table[name].array) == 0
    return is_shown


def _worst_share_below(response: Response, chances: Array, band: Array, order: float) -> float:
    is_below = censoring.share_below(chances, order)
    weight = response.weighted(np.ones(len(response)))
    shares = np.bincount(band, weight * is_below) / np.bincount(band, weight)
    return float(max(shares, key=lambda share: abs(share - order), default=np.nan))


def centile_chart(
    posterior: Posterior,
    time: str,
    orders: list[float],
    given: object,
    transformation: Transformation | None,
) -> Chart:
    design = posterior.design
    observed = design.table[grids.check_covariate(design, time)]
    if observed.dtype.kind not in "fi":
        raise PyBeQutError(f"The time column {time!r} must hold numbers.")
    times = np.unique(observed)
    if design.is_continuous(time):
        times = grids.points_over(design, time, times[0], times[-1], _CURVE_POINTS)
    stated = grids.given_values(design, time, given, "population")
    # A whole row of the data stands for its covariates, and not for its centre.
    groups = [n for n in stated if n not in design.covariates and isinstance(given, Mapping)]
    grid = grids.effect_grid(design, time, list(times), stated)
    if len(grid) > len(times):
        several = [name for name in stated if grid[name].nunique() > 1]
        raise PyBeQutError(
            f"A chart takes one value of each covariate, and {named('given')} has several of "
            f"{listed(several)}. Draw a chart for each."
        )
    for name in groups:
        check_known(f"fitted {name}", grid[name][:1], design.table[name].unique().tolist())
    grid = grids.estimable(design, grid)
    measured = reversed_column(design)
    modelled = [round(1 - order, 12) for order in orders] if measured else orders
    request = Request(
        orders if transformation else modelled, only=(), transformation=transformation
    )
    quantiles = predict(_population(posterior, grid, known=groups), request, None, predictive=False)
    names = list(map(quantile_name, request.quantiles))
    curves = pd.DataFrame(quantiles[names].to_numpy(), grid[time].to_numpy(), orders)

    held = [name for name in [*design.covariates, *groups] if grid[name].nunique() == 1]
    setting = {name: grid[name].iloc[0] for name in held if name != time}
    is_shown = _rows_like(design, setting)
    shown_times = observed.to_numpy(dtype=float)[is_shown]
    band = equal_bands(shown_times, _LEAST_BAND)
    fitted = _population(posterior, None, known=groups)
    chances = fitted.chances_at_limits(fitted.means, design.response)[:, is_shown]
    shares = np.array(
        [_worst_share_below(design.response[is_shown], chances, band, p) for p in modelled]
    )
    return Chart(
        curves=curves,
        below=pd.Series(1 - shares if measured else shares, orders),
        time=shown_times,
        response=untransformed(design, transformation)[is_shown],
        setting=setting,
        bands=len(np.unique(band)),
        measured=None if transformation else measured,
    )
