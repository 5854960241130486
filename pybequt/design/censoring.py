"""Which rows are censored, and on which side: −1 for left, 0 for none and 1 for right."""

import numpy as np
import pandas as pd

from pybequt.design.encoding import Variable, evaluate
from pybequt.design.expressions import Expression
from pybequt.design.values import TRUTH_LABELS, level_text
from pybequt.errors import PyBeQutError, listed
from pybequt.support.arrays import Array

_SIDES = {"left": -1, "none": 0, "right": 1, "-1": -1, "0": 0, "1": 1}
_SIDES |= {word.lower(): int(truth) for word, truth in TRUTH_LABELS.items()}
SIDE_NAMES = {-1: "left", 0: "none", 1: "right"}


def learn_censoring(expression: Expression, table: pd.DataFrame) -> Variable:
    variable = Variable(expression, {}, None, 1)
    evaluate(expression, table, variable.states, learning=True)
    return variable


def sides_in(censoring: Variable | None, table: pd.DataFrame) -> Array | None:
    if censoring is None:
        return None
    expression = censoring.expression
    # New rows may spell a column's sides in another of the accepted ways than the fitted ones.
    if expression.is_column and expression.label in table:
        given = table[expression.label].to_numpy(dtype=object)
    else:
        given = evaluate(expression, table, censoring.states, learning=False).labels()
    codes, words = pd.factorize(given)
    sides = np.array([_SIDES.get(level_text(word).strip().lower(), np.nan) for word in words])
    if np.isnan(sides).any():
        raise PyBeQutError(
            f"In cens({expression.label}), a side must be 'none', 'left' or 'right', or 0, -1 or "
            f"1; got {listed(words[np.isnan(sides)])} in rows "
            f"{listed(table.index[np.isnan(sides)[codes]])}."
        )
    return np.asarray(sides[codes])
