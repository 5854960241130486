"""The response, with all that belongs to each of its rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pybequt.design.clock import Clock
from pybequt.design.encoding import Variable, evaluate, learn_variable
from pybequt.errors import PyBeQutError, listed
from pybequt.formula.expressions import Expression
from pybequt.formula.values import TRUTH_LABELS, level_text
from pybequt.support.arrays import Array

_SIDES = {"left": -1, "none": 0, "right": 1, "-1": -1, "0": 0, "1": 1}
_SIDES |= {word.lower(): int(truth) for word, truth in TRUTH_LABELS.items()}
SIDE_NAMES = {-1: "left", 0: "none", 1: "right"}


@dataclass(frozen=True)
class Response:
    """`side` is 0 for a measured row, −1 where y is an upper limit, and 1 where a lower one.

    With autocorrelation, a row also has its `time`, and the number of its `series`. Any `weight`
    multiplies its log-likelihood.
    """

    y: Array
    side: Array
    time: Array | None = None
    series: Array | None = None
    weight: Array | None = None

    @classmethod
    def measured(cls, y: Array) -> "Response":
        return cls(y, np.zeros(np.shape(y)))

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | Array) -> "Response":
        optional = (self.time, self.series, self.weight)
        chosen = (None if values is None else values[rows] for values in optional)
        return Response(self.y[rows], self.side[rows], *chosen)

    @property
    def is_censored(self) -> Array:
        return np.asarray(self.side != 0)

    @property
    def has_censored_rows(self) -> bool:
        return bool(self.side.any())

    def in_units_of(self, unit: float) -> "Response":
        return replace(self, y=self.y / unit)

    def sort_keys(self) -> list[Array]:
        """What orders a subject's rows for the engines, with the last key deciding first."""
        if self.time is not None and self.series is not None:
            return [self.y, self.time, self.series]
        # Censored rows come first, so that the compiled engine meets them together.
        keys = [self.y, self.side, ~self.is_censored]
        return keys if self.weight is None else [self.weight, *keys]

    def weighted(self, by_row: Array) -> Array:
        """Each row's log-likelihood, score or information, as often as the row counts."""
        return by_row if self.weight is None else by_row * self.weight

    @property
    def gaps(self) -> Array:
        """For rows in time order: the time since the one before, and ∞ at a series' start."""
        return gaps_between(np.asarray(self.time), np.asarray(self.series))

    @cached_property
    def time_order(self) -> tuple[Array, Array]:
        """The rows by series and time, and their `gaps` in that order."""
        order = np.lexsort(self.sort_keys())
        return order, self[order].gaps


def gaps_between(time: Array, series: Array) -> Array:
    return np.where(np.diff(series, prepend=-1) == 0, np.diff(time, prepend=0), np.inf)


@dataclass(frozen=True)
class ResponseEncoder:
    """The left side of a formula: `value | cens(censoring) + weights(weights)`; and any times.

    Only the fitted rows have weights, so `columns` and `encode` leave them out.
    """

    value: Variable
    censoring: Variable | None = None
    clock: Clock | None = None
    weights: Variable | None = None

    @property
    def name(self) -> str:
        return self.value.expression.label

    @property
    def columns(self) -> list[str]:
        variables = filter(None, (self.value, self.censoring))
        return [name for variable in variables for name in variable.expression.columns]

    def times(self, table: pd.DataFrame) -> Array:
        assert self.clock is not None
        return self.clock.read(table)

    def in_series(self, table: pd.DataFrame, series: Array) -> Response:
        """With autocorrelation, each row with its time and its series."""
        response = self.encode(table)
        return replace(response, time=self.times(table), series=series) if self.clock else response

    def encode(self, table: pd.DataFrame) -> Response:
        """Each row on its own, without its place in a series."""
        y = self.value.encode(table)[:, 0]
        if self.censoring is None:
            return Response.measured(y)
        return Response(y, sides_in(self.censoring, table))


def learn_response(
    value: Expression, censoring: Expression | None, table: pd.DataFrame
) -> ResponseEncoder:
    variable = learn_variable(value, table, numeric=True)
    if variable.width != 1:
        raise PyBeQutError(f"The response {value.label} must be a single column.")
    if censoring is None:
        return ResponseEncoder(variable)
    side = Variable(censoring, {}, None, 1)
    evaluate(censoring, table, side.states, learning=True)
    return ResponseEncoder(variable, side)


def sides_in(censoring: Variable, table: pd.DataFrame) -> Array:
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
