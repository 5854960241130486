"""A variable of a formula, such as `log(dose + 1)`: checked, and interpreted on a table.

Formula text never reaches `eval`. Only the listed operators and functions exist, so a formula
from someone else's file cannot run their code.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pybequt.errors import PyBeQutError, listed, nearest
from pybequt.formula import functions, operators
from pybequt.formula.bases import State
from pybequt.formula.syntax import MOST_DEPTH, Node, parse, too_deep
from pybequt.formula.tokens import Token, spell
from pybequt.formula.values import (
    TRUTH_LABELS,
    UnseenLevelError,
    Value,
    as_numbers,
    constant,
    positions,
    sorted_levels,
)

# Columns may have these names too, and then they win.
WEAK_CONSTANTS = {"pi": np.pi, "T": True, "F": False}
# For other packages' functions, where a list of similar names would mislead.
_ADVICE = {
    **dict.fromkeys(
        ("lag", "lead", "diff", "shift", "cumsum"),
        "It depends on the order of a subject's rows. Sort them, and make it a column first, as "
        "with data.groupby('id')['y'].shift().",
    ),
    "strata": "There is one baseline hazard. Make it a covariate, or fit each stratum apart.",
    "weights": "It belongs after the response, as in y | weights(w) ~ x.",
    **dict.fromkeys(
        ("cluster", "frailty"),
        "The random effects, such as (1 | id), already tie a subject's rows together, and a model "
        "without them has the argument cluster.",
    ),
    **dict.fromkeys(
        ("ar", "arma", "ma", "ar1", "ou", "car", "corAR1", "corCAR1", "corExp", "corARMA"),
        "Give the column of times as the argument autocorrelation of lsmm or drm.",
    ),
    **dict.fromkeys(
        ("pb", "ps", "cs", "cr", "lo", "gp", "pspline", "tp"), "A penalised smooth is s(x)."
    ),
    **dict.fromkeys(("cc", "cy", "pbc"), "A cyclic smooth is s(x, period = 24)."),
    **dict.fromkeys(("rcs", "nsk"), "A natural cubic spline is ns(x, 3), and a smooth is s(x)."),
    **dict.fromkeys(
        ("random", "re", "gr", "us", "diag"),
        "Random effects are (1 | id), or (time || id) for independent ones.",
    ),
    "offset": "Subtract it from the response instead, as in I(y - x).",
    "Surv": "It belongs on the left of a joint model's survival formula.",
    "s": "A smooth is a term of its own, as in y ~ s(log(x)), and not part of an expression.",
    **dict.fromkeys(
        ("te", "ti", "t2"), "A smooth of two variables is not supported. Write s(a) + s(b)."
    ),
}
_PREFIXES = ("np.", "base::", "stats::", "splines::", "survival::")


def plain_function_name(name: str) -> str:
    return next((name.removeprefix(p) for p in _PREFIXES if name.startswith(p)), name)


def keywords_of(call: Node) -> list[str]:
    return [keyword.lower().replace(".", "_") for keyword in call.keywords]


@dataclass(frozen=True, eq=False)
class Expression:
    """The nodes of `tree` point into `tokens`."""

    tokens: tuple[Token, ...]
    tree: Node

    @cached_property
    def label(self) -> str:
        return self.spelt(self.tree)

    @property
    def code(self) -> str:
        """As a formula has it: unlike the label, with the backticks of a lone name."""
        return spell(self.tokens[self.tree.start : self.tree.stop])

    def spelt(self, node: Node) -> str:
        tokens = self.tokens[node.start : node.stop]
        return tokens[0].name if len(tokens) == 1 else spell(tokens)

    def _values_of(self, kind: str) -> list[str]:
        nodes = [node for level in self.tree.levels() for node in level if node.kind == kind]
        return list(dict.fromkeys(node.value for node in sorted(nodes, key=lambda n: n.start)))

    @cached_property
    def columns(self) -> list[str]:
        return self._values_of("name")

    @cached_property
    def functions(self) -> list[str]:
        return [plain_function_name(name) for name in self._values_of("call")]

    @property
    def is_column(self) -> bool:
        return self.tree.kind == "name"

    def evaluate(self, table: pd.DataFrame, states: dict[str, State], learning: bool) -> Value:
        """`states` is filled while `learning`, on the training rows, and replayed on new ones."""
        try:
            with np.errstate(all="ignore"):
                return self._value(self.tree, table, states, learning)
        except (ValueError, OverflowError) as error:
            if isinstance(error, UnseenLevelError) or self.is_column:
                raise
            raise PyBeQutError(f"Cannot compute {self.label}: {error}") from None

    def _value(
        self, node: Node, table: pd.DataFrame, states: dict[str, State], learning: bool
    ) -> Value:
        operands = [self._value(operand, table, states, learning) for operand in node.operands]
        if node.kind == "parentheses":
            return operands[0]
        if node.kind == "constant":
            value = constant(node.value)
        elif node.kind == "name":
            value = _named_value(node.value, table, states, learning)
        elif node.kind == "call":
            memory = functions.Memory(states.setdefault(f"call {node.start}", {}), learning)
            pairs = list(zip(keywords_of(node), operands, strict=True))
            unnamed = [v for k, v in pairs if not k]
            named = {k: v for k, v in pairs if k}
            value = functions.call(plain_function_name(node.value), memory, unnamed, named)
        elif len(operands) == 1:
            value = operators.unary(node.value, operands[0])
        else:
            value = operators.binary(node.value, operands[0], operands[1], learning)
        return replace(value, source=self.spelt(node))


def _named_value(name: str, table: pd.DataFrame, states: dict[str, State], learning: bool) -> Value:
    """A column, read as the type that it had in the training rows."""
    key = f"column {name}"
    if learning and name in table:
        states[key] = _column_type(table[name])
    if key not in states:
        return constant(WEAK_CONSTANTS[name])
    kind = states[key]["kind"]
    levels = states[key]["levels"]
    data = np.asarray(table[name])
    if levels is not None:
        codes = positions(levels, data)
        labels = np.where(codes < 0, data.astype(object), np.array(levels, dtype=object)[codes])
        return Value(kind, labels, True, tuple(levels))
    if data.dtype.kind in "iu" and kind == "number":
        return Value(kind, data, True)
    spelt: Any = data
    if data.dtype.kind == "O":
        spelt = as_numbers([TRUTH_LABELS.get(v, v) for v in data] if kind == "logical" else data)
    wrong = ~np.isin(spelt, (0, 1)) if kind == "logical" else np.isnan(spelt)
    if wrong.any():
        needed = "TRUE or FALSE" if kind == "logical" else "numbers"
        raise PyBeQutError(
            f"{name} must hold {needed}, as in the fitted rows, but holds "
            f"{listed(pd.unique(data[wrong]), 3)}."
        )
    return Value(kind, spelt.astype(float), True)


def _column_type(column: pd.Series) -> State:
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = "ordered factor" if column.dtype.ordered else "factor"
        return {"kind": kind, "levels": column.dtype.categories.tolist()}
    if column.dtype.kind in "fiub":
        return {"kind": "logical" if column.dtype.kind == "b" else "number", "levels": None}
    return {"kind": "text", "levels": sorted_levels(np.asarray(column))}


def check_expression(expression: Expression) -> Expression:
    levels = list(expression.tree.levels())
    if len(levels) > MOST_DEPTH:
        raise too_deep(expression.tokens)
    calls = [node for level in levels for node in level if node.kind == "call"]
    for call in calls:
        if advice := _ADVICE.get(name := plain_function_name(call.value)):
            raise PyBeQutError(f"A formula may not call {call.value!r}. {advice}")
        if name not in functions.FUNCTIONS:
            raise PyBeQutError(
                f"A formula may not call {call.value!r}. {nearest(name, functions.FUNCTIONS)} "
                "Anything else can be computed as a column first."
            )
        named = [keyword for keyword in keywords_of(call) if keyword]
        if len(set(named)) < len(named):
            raise PyBeQutError(f"{expression.spelt(call)} names an argument twice.")
    return expression


def parse_expression(tokens: Sequence[Token]) -> Expression:
    return check_expression(Expression(tuple(tokens), parse(tokens)))
