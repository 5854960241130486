"""Terms and a table make a matrix, by an encoding that can be replayed on new rows."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pybequt import limits
from pybequt.arrays import Array
from pybequt.design import columns
from pybequt.design.expressions import Expression
from pybequt.design.formulas import Terms
from pybequt.design.transforms import State, sorted_levels
from pybequt.errors import PyBeQutError, listed

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Variable:
    """An expression with what it learnt from the training rows."""

    expression: Expression
    states: dict[int, State]
    levels: tuple[Any, ...] | None
    width: int

    def labels(self, full: bool) -> list[str]:
        label = self.expression.label
        if self.levels is not None:
            return [f"{label}[{_level_text(level)}]" for level in self.levels[not full :]]
        return [label] if self.width == 1 else [f"{label}[{k + 1}]" for k in range(self.width)]

    def encode(self, table: pd.DataFrame) -> Array:
        """Numbers as they are; categories as one indicator for each level."""
        values = _evaluate(self.expression, table, self.states)
        if self.levels is None:
            return _numbers(self.expression, values, table)
        values = np.asarray(values, dtype=object)
        codes = positions(self.levels, values)
        if (codes < 0).any():
            raise PyBeQutError(
                f"{self.expression.label} has the level {listed(pd.unique(values[codes < 0]))}, "
                f"which the fit has not seen. It knows {listed(self.levels, 20)}."
            )
        return np.asarray(codes[:, None] == np.arange(len(self.levels)), dtype=float)


def _level_text(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def positions(known: Any, values: Any) -> Array:
    """Where each value stands among the known labels, or -1; 7 and "7" match, "007" does not."""
    by_text = {_level_text(label): k for k, label in enumerate(known)}
    by_value = {label: k for k, label in enumerate(known)}
    codes, distinct = pd.factorize(np.asarray(values, dtype=object))
    found = [by_value.get(value, by_text.get(_level_text(value), -1)) for value in distinct]
    return np.asarray(np.array([*found, -1], dtype=int)[codes])


def _evaluate(expression: Expression, table: pd.DataFrame, states: dict[int, State]) -> Any:
    values = {}
    for name in (name for name in expression.columns if name in table):
        column = table[name].array
        if isinstance(column, pd.Categorical):
            values[name] = column
        else:
            numeric = column.dtype.kind == "i" and not _makes_factor(expression)
            values[name] = np.asarray(column, dtype=float if numeric else None)
    result = expression.evaluate(values, states)
    if np.shape(result)[:1] != (len(table),):
        raise PyBeQutError(f"{expression.label} does not give one value for each row.")
    return result


def _makes_factor(expression: Expression) -> bool:
    return not {"factor", "as.factor", "C", "relevel"}.isdisjoint(expression.names.values())


def _numbers(expression: Expression, values: Any, table: pd.DataFrame) -> Array:
    if values.dtype.kind not in "fiub":
        text = pd.Series(np.asarray(values), table.index, name=expression.label)
        words = text[pd.to_numeric(text, errors="coerce").isna().to_numpy()]
        raise PyBeQutError(
            f"{expression.label} must hold numbers, but holds text such as "
            f"{listed((words if len(words) else text).unique(), 3)}."
        )
    matrix = np.asarray(values, dtype=float).reshape(len(table), -1)
    broken = ~np.isfinite(matrix).all(axis=1)
    if broken.any():
        used = [name for name in expression.columns if name in table]
        first = table.iloc[int(broken.argmax())]
        raise PyBeQutError(
            f"{expression.label} is infinite or undefined in rows {listed(table.index[broken])} "
            f"(first: {', '.join(f'{name} = {first[name]}' for name in used)}). "
            "Correct or remove them."
        )
    return matrix


def learn_variable(expression: Expression, table: pd.DataFrame, numeric: bool = False) -> Variable:
    declared = _makes_factor(expression) or "as.numeric" in expression.names.values()
    for name in (name for name in expression.columns if name in table):
        if table[name].dtype.kind == "O" and not declared and table[name].dtype != "category":
            columns.refuse_dates(table[name])
            columns.refuse_numbers_as_text(table[name])
    states: dict[int, State] = {}
    values = _evaluate(expression, table, states)
    if numeric or values.dtype.kind in "fiu":
        return Variable(expression, states, None, _numbers(expression, values, table).shape[1])
    levels = tuple(sorted_levels(values))
    if len(levels) < 2:
        raise PyBeQutError(
            f"{expression.label} is constant: its only level is {levels[0]!r}. Leave it out."
        )
    return Variable(expression, states, levels, len(levels))


@dataclass(frozen=True)
class Encoder:
    """Each product lists its variables, and whether a factor keeps its reference level there."""

    intercept: bool
    products: tuple[tuple[tuple[str, bool], ...], ...]
    variables: dict[str, Variable]

    @property
    def names(self) -> tuple[str, ...]:
        names = [INTERCEPT] * self.intercept
        for product in self.products:
            labels = [self.variables[label].labels(full) for label, full in reversed(product)]
            names += [":".join(reversed(choice)) for choice in itertools.product(*labels)]
        return tuple(names)

    def encode(self, table: pd.DataFrame) -> Array:
        encoded = {label: variable.encode(table) for label, variable in self.variables.items()}
        blocks = [np.ones((len(table), int(self.intercept)))]
        for product in self.products:
            block: Array = np.ones((len(table), 1))
            for label, full in product:
                factor = encoded[label][:, not full :]
                block = (factor[:, :, None] * block[:, None, :]).reshape(len(table), -1)
            blocks.append(block)
        return np.hstack(blocks)


def learn_encoder(terms: Terms, table: pd.DataFrame, most: int) -> Encoder:
    """R's rule: a factor drops its reference level where an earlier term spans the rest."""
    variables = {label: learn_variable(e, table) for label, e in terms.variables.items()}
    products = []
    spans_constant = terms.intercept
    for position, product in enumerate(terms.products):
        coded = []
        for label in product:
            rest = set(product) - {label}
            is_factor = variables[label].levels is not None
            spanned = any(rest <= set(earlier) for earlier in terms.products[:position])
            coded.append((label, not (is_factor and (spanned if rest else spans_constant))))
            spans_constant = spans_constant or (is_factor and not rest)
        products.append(tuple(coded))
    widths = [math.prod(variables[v].width - (not full) for v, full in p) for p in products]
    if (total := sum(widths) + terms.intercept) > most:
        widest = ":".join(terms.products[int(np.argmax(widths))])
        raise PyBeQutError(
            f"The terms make {total:,} columns, and the limit is {most}; {widest} alone makes "
            f"{max(widths):,}. If it identifies subjects, write (1 | {widest}) instead."
        )
    limits.check_memory(32.0 * len(table) * total, "The design matrix", "Use fewer terms or rows.")
    return Encoder(terms.intercept, tuple(products), variables)
