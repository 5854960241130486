"""What `s(x, k=…, by=…, period=…)` in a formula asks for."""

import math
from dataclasses import dataclass, replace

import pandas as pd

from pybequt.errors import PyBeQutError
from pybequt.formula.expressions import WEAK_CONSTANTS, Expression, keywords_of, parse_expression
from pybequt.formula.syntax import Node
from pybequt.support import limits

_ARGUMENTS = ("x", "k", "by", "period")


@dataclass(frozen=True)
class SmoothTerm:
    x: Expression
    k: int | None
    by: Expression | None
    period: float | None

    @property
    def label(self) -> str:
        """As in mgcv, it names the variable alone."""
        return f"s({self.x.label})"

    @property
    def least_knots(self) -> int:
        return 4 if self.period else 3


def is_smooth(node: Node) -> bool:
    return node.kind == "call" and node.value == "s"


def _number(call: Expression, name: str, given: Expression) -> float:
    if set(given.columns) <= set(WEAK_CONSTANTS):
        value = given.evaluate(pd.DataFrame(), {}, learning=True)
        if value.kind == "number" and value.data.size == 1 and 0 < value.data.item() < math.inf:
            return float(value.data.item())
    raise PyBeQutError(f"In {call.label}, {name} must be a positive number; got {given.label}.")


def _arguments(call: Expression) -> dict[str, Expression]:
    names = [keyword or "x" for keyword in keywords_of(call.tree)]
    if names.count("x") > 1:
        raise PyBeQutError(
            f"{call.label}: a smooth of two variables is not supported. Write s(a) + s(b), or "
            "s(a, by = group) for a curve in each group. The other arguments need their names, as "
            "in s(a, k = 5)."
        )
    if "x" not in names or len(set(names)) < len(names) or not set(names) <= set(_ARGUMENTS):
        raise PyBeQutError(
            f"Cannot read {call.label}. Here s takes (x, k, by, period), each once. Its basis is "
            "mgcv's 'cr', or 'cc' with a period."
        )
    operands = (call.tokens[node.start : node.stop] for node in call.tree.operands)
    return dict(zip(names, map(parse_expression, operands), strict=True))


def smooth_term(call: Expression) -> SmoothTerm:
    arguments = _arguments(call)
    numbers = {n: _number(call, n, arguments[n]) for n in ("k", "period") if n in arguments}
    term = SmoothTerm(arguments["x"], None, arguments.get("by"), numbers.get("period"))
    if (k := numbers.get("k")) is None:
        return term
    if k % 1 or not term.least_knots <= k <= limits.FIXED_COLUMNS:
        raise PyBeQutError(
            f"In {call.label}, k must be a whole number from {term.least_knots} to "
            f"{limits.FIXED_COLUMNS}."
        )
    return replace(term, k=int(k))
