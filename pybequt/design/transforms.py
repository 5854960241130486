"""The functions that a formula may call, with R's names and R's columns.

One that learns from the training data keeps what it learnt in `state`, and replays it later.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import poly as orthogonal_polynomials
from scipy.interpolate import BSpline

from pybequt import limits
from pybequt.arrays import Array
from pybequt.errors import PyBeQutError, check_count, listed

State = dict[str, Any]


def _column_count(argument: str, value: object, least: int = 1) -> int:
    count = check_count(argument, value, least)
    if count > limits.FIXED_COLUMNS:
        raise PyBeQutError(f"{argument} is {count}; the limit is {limits.FIXED_COLUMNS} columns.")
    return count


def _scale(state: State, x: Array, center: bool | float = True, scale: bool | float = True) -> Any:
    if not state:
        state["centre"] = np.mean(x) if center is True else float(center)
        spread = np.sqrt(np.sum((x - state["centre"]) ** 2) / (len(x) - 1))
        state["spread"] = spread if scale is True else 1.0 if scale is False else float(scale)
    return (x - state["centre"]) / state["spread"]


def _center(state: State, x: Array) -> Any:
    return _scale(state, x, scale=False)


def _poly(state: State, x: Array, degree: float = 1, raw: bool = False) -> Array:
    count = _column_count("degree", degree)
    if raw:
        return np.asarray(np.asarray(x)[:, None] ** np.arange(1, count + 1))
    if not state and count >= len(np.unique(x)):
        raise PyBeQutError("the degree must be below the number of distinct values.")
    return np.asarray(orthogonal_polynomials(x, degree=count, _state=state))


def _splines(state: State, x: Array, count: int, inner: Any, bounds: Any, degree: int) -> BSpline:
    if not state:
        low, high = (x.min(), x.max()) if bounds is None else sorted(bounds)
        if inner is None:
            inner = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
        inner = np.sort(np.atleast_1d(inner))
        if not low < inner.min(initial=high) or not inner.max(initial=low) < high:
            raise PyBeQutError("the knots must lie strictly inside the range. Lower df.")
        state["knots"] = np.concatenate([[low] * (degree + 1), inner, [high] * (degree + 1)])
    return BSpline(state["knots"], np.eye(len(state["knots"]) - degree - 1), degree)


def _bs(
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


def _ns(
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
    ends = state["knots"][[0, -1]]
    inside = np.clip(x, *ends)
    first = 0 if intercept else 1
    # A natural spline has no curvature at its ends and is a straight line beyond them.
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    straight = np.linalg.qr(splines(ends, nu=2)[:, first:].T, mode="complete")[0][:, 2:]
    return np.asarray(basis[:, first:] @ straight)


def sorted_levels(values: Any) -> list[Any]:
    """The observed levels: in declared order, else sorted with case ignored, as R sorts."""
    if isinstance(values, pd.Categorical):
        return list(values.remove_unused_categories().categories)
    return sorted(
        pd.unique(values).tolist(),
        key=lambda v: (1, v.casefold(), v.swapcase()) if isinstance(v, str) else (0, v),
    )


def _factor(x: Any, levels: Any = None) -> pd.Categorical:
    categories = sorted_levels(x) if levels is None else list(levels)
    if left_out := [value for value in sorted_levels(x) if value not in categories]:
        raise PyBeQutError(f"levels leaves out {listed(left_out)}.")
    return pd.Categorical(np.asarray(x), categories=categories)


def _relevel(state: State, x: Any, ref: Any) -> pd.Categorical:
    levels = sorted_levels(x)
    if not state and ref not in levels:
        raise PyBeQutError(f"ref is {ref!r}, but the levels are {listed(levels)}.")
    state["checked"] = True
    return _factor(x, [ref, *(level for level in levels if level != ref)])


def _log(x: Array, base: float = math.e) -> Any:
    return np.log(x) / np.log(base)


def _unary(function: Callable[[Any], Any]) -> Callable[..., Any]:
    # NumPy would take a second argument as the array to overwrite.
    return lambda x: function(x)


_ELEMENTWISE = ("sqrt", "exp", "abs", "log2", "log10", "log1p", "sin", "cos", "floor", "round")
STATELESS: dict[str, Callable[..., Any]] = {
    **{name: _unary(getattr(np, name)) for name in _ELEMENTWISE},
    "I": lambda x: x,
    "c": lambda *values: list(values),
    "log": _log,
    "pmin": lambda x, y: np.minimum(x, y),
    "pmax": lambda x, y: np.maximum(x, y),
    "ifelse": lambda test, yes, no: np.where(test, yes, no),
    "as.numeric": lambda x: np.asarray(x).astype(float),
    "factor": _factor,
    "as.factor": _factor,
    "C": _unary(_factor),
}
STATEFUL: dict[str, Callable[..., Any]] = {
    "scale": _scale,
    "center": _center,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "relevel": _relevel,
}
