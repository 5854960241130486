"""The residuals' correlation by the time between them, beside the model's."""

import numpy as np
import pandas as pd

from pybequt.assessment.assumptions.evidence import residual_draws, standard_residuals
from pybequt.design import Design
from pybequt.design.series import series_of
from pybequt.design.times import Times
from pybequt.errors import PyBeQutError
from pybequt.model.autocorrelation import Copula
from pybequt.posterior.posterior import Posterior
from pybequt.support.arrays import Array

_LAGS = 20
# A row is paired with at most this many later ones.
_MOST_PARTNERS = 100


def has_lags(design: Design, time: str) -> bool:
    return bool(design.table[time].groupby(series_of(design)).nunique().max() > 1)


def _pairs(series: Array, time: Array) -> tuple[Array, Array, float]:
    """The rows of each pair within a series, and the usual time from one row to the next."""
    order = np.lexsort([time, series])
    gaps = np.diff(time[order])[np.diff(series[order]) == 0]
    if not gaps.any():
        raise PyBeQutError("That time is constant within every subject, so there are no lags.")
    step = float(np.median(gaps[gaps > 0]))
    pairs = []
    for offset in range(1, min(_MOST_PARTNERS, len(order) - 1) + 1):
        first, second = order[:-offset], order[offset:]
        is_near = time[second] - time[first] < (_LAGS + 0.5) * step
        pairs.append(np.array([first, second])[:, is_near & (series[first] == series[second])])
    first, second = np.hstack(pairs)
    return first, second, step


def correlogram(posterior: Posterior, times: Times) -> pd.DataFrame:
    """By lag: the `observed` correlation, its standard error `se`, and the `expected` one."""
    residuals = residual_draws(posterior, times)
    first, second, step = _pairs(residuals.series, times.values)
    products = np.mean(
        [draw[first] * draw[second] for draw in standard_residuals(residuals)], axis=0
    )
    lag = times.values[second] - times.values[first]
    pairs = pd.DataFrame({"lag": lag, "observed": products, "expected": 0.0})
    if (model_time := posterior.design.response.time) is not None:
        copula = Copula.of(posterior.means())
        pairs["expected"] = copula.correlation(np.abs(model_time[second] - model_time[first]))[0]

    bins = np.round(lag / step)
    by_lag = pairs.groupby(bins)
    errors = pairs["observed"] - by_lag["observed"].transform("mean")
    by_cluster = errors.groupby([bins, residuals.clusters[first]]).sum()
    variance = np.maximum((by_cluster**2).groupby(level=0).sum(), by_lag.size())
    table = by_lag.mean().assign(se=np.sqrt(variance) / by_lag.size())
    # A lag with few pairs would only add noise to the figure.
    return table[by_lag.size() >= by_lag.size().max() / 10].set_index("lag")
