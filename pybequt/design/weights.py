"""Sampling weights, as in `y | weights(w) ~ …`."""

import numpy as np
import pandas as pd

from pybequt.design import columns
from pybequt.design.encoding import Variable, learn_variable
from pybequt.design.groups import has_columns
from pybequt.errors import PyBeQutError, listed, warn
from pybequt.formula.expressions import WEAK_CONSTANTS, Expression
from pybequt.support.arrays import Array

# Half of the weight rests on too few rows if they are at most the first share of all; or at most
# the second share, and this many.
_SMALL_SHARES = (0.02, 0.1)
_FEW_ROWS = 10


def without_zero_weights(data: pd.DataFrame, weights: Expression) -> pd.DataFrame:
    """A missing weight is left for `complete_rows`, which knows whether its row counts."""
    names = [n for n in weights.columns if n not in WEAK_CONSTANTS or has_columns(data, [n])]
    given = columns.select(data, names)
    is_given = np.ones(len(data), dtype=bool)
    for name in names:
        is_given &= ~columns.is_missing(given[name])
    if not is_given.any():
        return data
    table = columns.plain_table(given[is_given])
    values = np.ones(len(data))
    values[is_given] = learn_weights(weights, table).encode(table)[:, 0]
    if (values < 0).any():
        raise PyBeQutError(
            f"In weights({weights.label}), a weight cannot be negative, as it is in rows "
            f"{listed(data.index[values < 0])}."
        )
    if not values[is_given].any():
        raise PyBeQutError(f"In weights({weights.label}), all weights are zero, so no row counts.")
    return data if values.all() else data[values > 0]


def learn_weights(weights: Expression, table: pd.DataFrame) -> Variable:
    variable = learn_variable(weights, table, numeric=True)
    if variable.width != 1:
        raise PyBeQutError(f"The weights {weights.label} must be a single column.")
    return variable


def scaled_weights(weights: Variable, table: pd.DataFrame) -> Array:
    """With a mean of 1, summed in an order that does not depend on how the rows came."""
    values = weights.encode(table)[:, 0]
    # A power of two keeps their digits, and their sum finite.
    values = np.ldexp(values, -np.frexp(values.max())[1])
    return np.asarray(values / np.sort(values).mean())


def effective_rows(weight: Array) -> float:
    """Kish's: as many unweighted rows would give a mean the same error."""
    return float(weight.sum() ** 2 / (weight**2).sum())


def warn_of_dominant_weights(weight: Array, index: pd.Index) -> None:
    heaviest = np.argsort(-weight, kind="stable")
    count = int(np.searchsorted(np.cumsum(weight[heaviest]), len(weight) / 2)) + 1
    share = count / len(weight)
    if share <= _SMALL_SHARES[0] or (share <= _SMALL_SHARES[1] and count <= _FEW_ROWS):
        warn(
            f"Half of the total weight rests on {count:,} of the {len(weight):,} rows (rows "
            f"{listed(index[heaviest[:count]], 3)}), which leaves an effective sample of "
            f"{effective_rows(weight):.0f}. The estimates depend on those rows, and even the "
            "robust intervals may be too narrow. Check the largest weights, or trim them."
        )
