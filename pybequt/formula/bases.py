"""Standardised columns, polynomials and splines, with R's columns.

Each keeps what it learns from the training rows in `state`, and replays it on new rows.
"""

from typing import Any

import numpy as np
import scipy

from pybequt.errors import PyBeQutError, check_count
from pybequt.support import limits
from pybequt.support.arrays import Array

State = dict[str, Any]


def _column_count(argument: str, value: object, least: int = 1) -> int:
    count = check_count(argument, value, least)
    if count > limits.FIXED_COLUMNS:
        raise PyBeQutError(f"{argument} is {count}; the limit is {limits.FIXED_COLUMNS} columns.")
    return count


def scale(state: State, x: Array, center: bool | float = True, scale: bool | float = True) -> Any:
    """Each column of a matrix on its own. Without centring, R divides by the root mean square."""
    if not state:
        state["centre"] = np.mean(x, axis=0) if center is True else float(center)
        spread = np.sqrt(np.sum((x - state["centre"]) ** 2, axis=0) / (len(x) - 1))
        state["spread"] = spread if scale is True else 1.0 if scale is False else float(scale)
    return (x - state["centre"]) / state["spread"]


def center(state: State, x: Array) -> Any:
    return scale(state, x, scale=False)


def poly(state: State, x: Array, degree: float = 1, raw: bool = False) -> Array:
    from formulaic.transforms import poly as orthogonal_polynomials

    count = _column_count("degree", degree)
    if raw:
        return np.asarray(np.asarray(x)[:, None] ** np.arange(1, count + 1))
    if not state and count >= len(np.unique(x)):
        raise PyBeQutError("the degree must be below the number of distinct values.")
    # Formulaic keeps its recurrence in dicts by degree, and a stored fit keeps it in lists.
    recurrence = {name: dict(enumerate(values)) for name, values in state.items()}
    basis = orthogonal_polynomials(x, degree=count, _state=recurrence)
    state.update(
        {name: [by_degree[k] for k in sorted(by_degree)] for name, by_degree in recurrence.items()}
    )
    return np.asarray(basis)


def _splines(state: State, x: Array, count: int, inner: Any, bounds: Any, degree: int) -> Any:
    if not state:
        low, high = (x.min(), x.max()) if bounds is None else sorted(bounds)
        if inner is None:
            inner = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
        inner = np.sort(np.atleast_1d(inner))
        if not low < inner.min(initial=high) or not inner.max(initial=low) < high:
            raise PyBeQutError("the knots must lie strictly inside the range. Lower df.")
        state["knots"] = np.concatenate([[low] * (degree + 1), inner, [high] * (degree + 1)])
    return scipy.interpolate.BSpline(
        state["knots"], np.eye(len(state["knots"]) - degree - 1), degree
    )


def bs(
    state: State,
    x: Array,
    df: float | None = None,
    knots: Any = None,
    degree: float = 3,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> Array:
    order = _column_count("degree", degree)
    least = order + bool(intercept)
    count = 0 if df is None else _column_count("df", df, least) - least
    basis: Array = _splines(state, x, count, knots, boundary_knots, order)(x)
    return basis if intercept else basis[:, 1:]


def ns(
    state: State,
    x: Array,
    df: float | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> Array:
    least = 1 + bool(intercept)
    count = 0 if df is None else _column_count("df", df, least) - least
    splines = _splines(state, x, count, knots, boundary_knots, 3)
    ends = np.array([state["knots"][0], state["knots"][-1]])
    inside = np.clip(x, *ends)
    first = 0 if intercept else 1
    # A natural spline has no curvature at its ends and is a straight line beyond them.
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    straight = np.linalg.qr(splines(ends, nu=2)[:, first:].T, mode="complete")[0][:, 2:]
    return np.asarray(basis[:, first:] @ straight)
