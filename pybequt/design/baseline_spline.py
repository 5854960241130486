"""The columns of a penalised cubic B-spline in log time, for a baseline hazard.

The penalty is the integral of the squared second derivative (O'Sullivan 1986). It leaves straight
lines free, and a straight log hazard in log time is the Weibull's. So the columns here span only
the departures from a line, scaled so that their coefficients are independent with one sd.
"""

import functools
from typing import Any

import numpy as np
import scipy

from pybequt.design.smooth_basis import curvature_rule
from pybequt.errors import PyBeQutError, option
from pybequt.support.arrays import Array

_KNOTS = 6
_LEAST_EVENT_TIMES = 12


def choose_knots(event_times: Array) -> tuple[float, ...]:
    """At evenly spaced quantiles of the distinct event times, the first and last included."""
    distinct = np.log(np.unique(event_times))
    if len(distinct) < _LEAST_EVENT_TIMES:
        raise PyBeQutError(
            f"A spline baseline needs at least {_LEAST_EVENT_TIMES} distinct event times, and "
            f"there are {len(distinct)}. Use {option('baseline', 'weibull')}."
        )
    return tuple(np.quantile(distinct, np.linspace(0, 1, _KNOTS)).tolist())


@functools.lru_cache
def _basis(knots: tuple[float, ...]) -> Any:
    padded = np.pad(knots, 3, mode="edge")
    identity = np.eye(len(knots) + 2)
    basis = scipy.interpolate.BSpline(padded, identity, 3)
    points, weights = curvature_rule(np.array(knots))
    curvature = basis(points, 2) * np.sqrt(weights)[:, None]
    _, sizes, directions = np.linalg.svd(curvature, full_matrices=False)
    coefficients = directions[:-2].T / sizes[:-2]
    # Take out the straight line that fits each column best where the events are.
    knot_averages = np.convolve(padded[1:-1], np.ones(3) / 3, "valid")
    line = np.column_stack([np.ones(len(identity)), knot_averages])
    coefficients -= line @ np.linalg.lstsq(basis(points) @ line, basis(points) @ coefficients)[0]
    columns = basis(points) @ coefficients
    # The signs of singular vectors differ between machines, and a stored fit must not.
    signs = np.where(columns[0] < 0, -1, 1)
    return scipy.interpolate.BSpline(
        padded, coefficients * signs / np.sqrt((columns**2).sum(axis=1).mean()), 3
    )


def spline_columns(knots: tuple[float, ...], times: Array) -> Array:
    """`times` × columns. They are constant beyond the events, where the hazard is a Weibull's."""
    if not knots:
        return np.zeros((*times.shape, 0))
    return np.asarray(_basis(knots)(np.clip(np.log(times), knots[0], knots[-1])))
