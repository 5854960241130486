"""The operators of a formula. Each takes the types that it takes in R, and refuses the rest."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from pybequt.errors import PyBeQutError, listed, warn
from pybequt.formula.values import TRUTH_LABELS, Value, as_numbers, level_codes, numeric, positions
from pybequt.support import limits
from pybequt.support.arrays import Array

ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def unary(symbol: str, value: Value) -> Value:
    if symbol == "!":
        return Value("logical", 1 - truth(value), value.by_row)
    return numeric(-value.numbers() if symbol == "-" else value.numbers(), value.by_row)


def binary(symbol: str, left: Value, right: Value, learning: bool) -> Value:
    """Doubtful operands are warned of only while `learning`, that is, on the training rows."""
    by_row = left.by_row or right.by_row
    if symbol == ":":
        return _sequence(left, right)
    if symbol == "%in%":
        return _membership(left, right, learning)
    check_lengths(left, right)
    if symbol in ARITHMETIC:
        return numeric(ARITHMETIC[symbol](*side_by_side(left, right)), by_row)
    if symbol in COMPARISONS:
        one, other = _comparable(symbol, left, right, learning)
        result = np.where(np.isnan(one) | np.isnan(other), np.nan, COMPARISONS[symbol](one, other))
        return Value("logical", result, by_row)
    one = truth(left)
    other = truth(right)
    # One side can settle the answer, even where the other is undefined.
    settles = 1.0 if symbol == "|" else 0.0
    result = np.where((one == settles) | (other == settles), settles, np.minimum(one, other))
    return Value("logical", result, by_row)


def truth(value: Value) -> Array:
    return np.asarray(np.abs(np.sign(value.vector())))


def check_lengths(*values: Value) -> None:
    """R would recycle c(1, 2) along the rows, which is never what a formula means."""
    vectors = [value for value in values if not value.by_row and len(value.data) != 1]
    if vectors and any(value.by_row for value in values):
        raise PyBeQutError(
            f"{vectors[0].source} holds {len(vectors[0].data)} values, where one is needed. To "
            "test for any of several, write %in%."
        )


def side_by_side(*values: Value) -> list[Array]:
    """Numbers that broadcast row by row, also where some of them are matrices."""
    widths = {value.data.shape[1] for value in values if value.kind == "matrix"}
    if len(widths) > 1:
        raise PyBeQutError("its matrices have different numbers of columns.")
    return [v.numbers().reshape(len(v.data), -1) if widths else v.numbers() for v in values]


def _sequence(first: Value, last: Value) -> Value:
    if first.by_row or last.by_row:
        raise PyBeQutError(
            "inside a function, : makes a sequence such as 1:3. Write * to multiply."
        )
    low, high = (float(end.single(":")) for end in (first, last))
    if not abs(high - low) < limits.FORMULA_CHARACTERS:
        raise PyBeQutError(f"{first.source}:{last.source} is too long a sequence.")
    return numeric(low + np.sign(high - low) * np.arange(int(abs(high - low)) + 1), by_row=False)


def _membership(value: Value, choices: Value, learning: bool) -> Value:
    choices.constants("The right of %in%")
    values, wanted = _comparable("==", value, choices, learning)
    return Value(
        "logical", np.where(np.isnan(values), np.nan, np.isin(values, wanted)), value.by_row
    )


def _comparable(symbol: str, left: Value, right: Value, learning: bool) -> tuple[Array, Array]:
    """Both sides as numbers that compare as the sides themselves should."""
    if not left.has_labels and not right.has_labels:
        return left.vector(), right.vector()
    # Let `left` be the side with levels, or failing that the side with text.
    if (right.levels is not None, right.has_labels) > (left.levels is not None, left.has_labels):
        other, one = _comparable(symbol, right, left, learning)
        return one, other
    if symbol not in ("==", "!="):
        return _ranks(left, right, learning)
    if not right.has_labels and not left.by_row:
        return _spelt_numbers(left, right), right.vector()
    left_labels = left.labels()
    right_labels = right.labels()
    known = left.levels or tuple(dict.fromkeys(left_labels))
    if left.levels is not None and not right.by_row:
        _check_named_levels(left, right, learning)
    return positions(known, left_labels).astype(float), positions(known, right_labels).astype(float)


def _spelt_numbers(text: Value, other: Value) -> Array:
    spelt = as_numbers(text.data)
    if other.kind == "logical":
        spelt = np.array([TRUTH_LABELS.get(label, np.nan) for label in text.data])
    if np.isnan(spelt).any():
        held = "TRUE and FALSE" if other.kind == "logical" else "numbers"
        raise PyBeQutError(f"{other.source} holds {held}, so it never equals {text.source}.")
    return spelt


def _check_named_levels(factor: Value, named: Value, learning: bool) -> None:
    levels = factor.levels or ()
    if absent := named.labels()[positions(levels, named.labels()) < 0].tolist():
        problem = f"{factor.source} has no level {listed(absent)}; it has {listed(levels, 20)}."
        if not named.has_labels and np.isnan(as_numbers(levels)).all():
            raise PyBeQutError(problem)
        # A range of numbers may well have gaps, but a word that matches nothing is misspelt.
        if learning and (named.has_labels or len(absent) == len(named.data)):
            warn(f"{problem} No row matches it.")


def _ranks(left: Value, right: Value, learning: bool) -> tuple[Array, Array]:
    levels = left.levels or ()
    is_ordered = left.kind == "ordered factor"
    if is_ordered and right.kind == "ordered factor" and right.levels != levels:
        raise PyBeQutError(f"{left.source} and {right.source} have different levels.")
    if is_ordered and ((right_ranks := positions(levels, right.labels())) >= 0).all():
        return level_codes(left.source, levels, left.data).astype(float), right_ranks.astype(float)
    if levels and not right.has_labels and not any(isinstance(level, str) for level in levels):
        if learning:
            warn(f"The labels of {left.source} are compared as numbers, where R would give NA.")
        return as_numbers(left.labels()), right.vector()
    if is_ordered:
        raise PyBeQutError(f"{right.source} is not among the levels {listed(levels, 20)}.")
    if not left.by_row:
        raise PyBeQutError(f"{left.source} is text, which has no order. Leave out the quotes.")
    raise PyBeQutError(
        f"the categories of {left.source} have no order. Make it an ordered factor, as in "
        f"ordered({left.source}, levels = c(…)), or name the levels with %in%."
    )
