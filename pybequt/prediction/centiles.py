"""A population's centiles: each row's place among them, and a chart's curves and points."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pybequt.design import Design, Response
from pybequt.design.transformation import Transformation, untransformed
from pybequt.design.values import positions
from pybequt.errors import PyBeQutError, listed, named, option
from pybequt.model import censoring
from pybequt.model.families.distribution import normal_score
from pybequt.posterior.posterior import Posterior
from pybequt.prediction import grids
from pybequt.prediction.levels import forgetting
from pybequt.prediction.quantities import Request, predict, quantile_name
from pybequt.prediction.subjects import Target, find_target, with_whose
from pybequt.support.arrays import Array

_CURVE_POINTS = 100


class Chart(NamedTuple):
    """`curves` has a column for each order, on an index of times.

    `below` is the share of the rows shown that lie below each, at their own covariates.
    """

    curves: pd.DataFrame
    below: pd.Series
    time: Array
    response: Response
    setting: dict[str, Any]


def _population(posterior: Posterior, rows: object, also: tuple[str, ...] = ()) -> Target:
    """With the effects of every grouping factor integrated out."""
    design = posterior.design
    if design.group and design.specification.tau is not None:
        raise PyBeQutError(
            "With a given tau, a mixed model has each subject's quantile, and not the "
            f"population's. Fit the whole distribution, as lsmm and drm do, or use lqm with "
            f"{option('cluster', design.group)}."
        )
    target = find_target(posterior, rows, "population", None, 1, np.random.default_rng(0), also)
    return replace(target, rows=forgetting(target.rows, design.factors))


def _tails(target: Target, y: Array) -> pd.DataFrame:
    """The chance below y as `cdf`, and that above it as `probability`."""
    request = Request([], at=y, low=y, high=np.full(len(y), np.inf), only=())
    return predict(target, request, None, predictive=False)


def place_rows(posterior: Posterior, newdata: object) -> pd.DataFrame:
    design = posterior.design
    target = _population(posterior, newdata, design.response_columns)
    response = design.response_encoder.encode(target.rows.table)
    tails = _tails(target, response.y)[target.rows.complete]
    # A censored row's value, and so its centile, is not known.
    below, above = np.where(response.is_censored, np.nan, tails[["cdf", "probability"]].T)
    z = normal_score(*np.log(np.maximum([below, above], 1e-300)))
    table = target.rows.spread_out({"centile": 100 * below, "z": z})
    return with_whose(table, design, "population")


def _rows_like(design: Design, setting: Mapping[str, Any]) -> Array:
    """The fitted rows with the setting's categories. A continuous covariate is not matched."""
    is_shown = np.ones(len(design.y), dtype=bool)
    for name, value in setting.items():
        if not grids.is_continuous(design, name):
            is_shown &= positions([value], design.table[name].array) == 0
    return is_shown


def _shares_below(
    posterior: Posterior, is_shown: Array, orders: list[float], of_y: Transformation | None
) -> list[float]:
    design = posterior.design
    if not is_shown.any():
        return [np.nan] * len(orders)
    response = design.response[is_shown]
    cdf = _tails(_population(posterior, None), design.y)["cdf"].to_numpy()[is_shown]
    # On the scale of the CDF, a row's quantile is its order.
    on_cdf_scale = replace(response, y=cdf)
    shares = []
    for order in (of_y.order_of(order) if of_y else order for order in orders):
        is_below = censoring.share_below(on_cdf_scale, np.full(len(cdf), order), order, cdf)
        shares.append(float(np.average(is_below, weights=response.weight)))
    return shares if of_y is None or of_y.is_increasing else [1 - share for share in shares]


def centile_chart(
    posterior: Posterior, time: str, orders: list[float], given: object, of_y: Transformation | None
) -> Chart:
    design = posterior.design
    observed = design.table[grids.check_covariate(design, time)]
    if observed.dtype.kind not in "fi":
        raise PyBeQutError(f"The time column {time!r} must hold numbers.")
    times = np.unique(observed)
    if grids.is_continuous(design, time):
        times = np.linspace(times[0], times[-1], _CURVE_POINTS)
    stated = grids.given_values(design, time, given)
    grid = grids.effect_grid(design, time, list(times), stated)
    if len(grid) > len(times):
        several = [name for name in stated if grid[name].nunique() > 1]
        raise PyBeQutError(
            f"A chart takes one value of each covariate, and {named('given')} has several of "
            f"{listed(several)}. Draw a chart for each."
        )
    request = Request(orders, only=(), transformation=of_y)
    quantiles = predict(_population(posterior, grid), request, None, predictive=False)
    curves = pd.DataFrame(quantiles[list(map(quantile_name, orders))].to_numpy(), times, orders)

    setting = {name: grid[name].iloc[0] for name in design.covariates if name != time}
    is_shown = _rows_like(design, setting)
    below = pd.Series(_shares_below(posterior, is_shown, orders, of_y), orders)
    response = untransformed(design, of_y)[is_shown]
    return Chart(curves, below, observed.to_numpy(dtype=float)[is_shown], response, setting)
