"""What `s(x, k=10, by=…, period=…)` in a formula asks for."""

import math
from dataclasses import dataclass

import pandas as pd

from pybequt.design.expressions import WEAK_CONSTANTS, Expression, keywords_of, parse_expression
from pybequt.design.syntax import Node
from pybequt.errors import PyBeQutError
from pybequt.support import limits

USUAL_KNOTS = 10
_ARGUMENTS = ("x", "k", "by", "period")


@dataclass(frozen=True)
class SmoothTerm:
    x: Expression
    k: int
    by: Expression | None
    period: float | None

    @property
    def label(self) -> str:
        """As in mgcv, it names the variable alone."""
        return f"s({self.x.label})"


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
    k = numbers.get("k", USUAL_KNOTS)
    least = 4 if "period" in numbers else 3
    if k % 1 or not least <= k <= limits.FIXED_COLUMNS:
        raise PyBeQutError(
            f"In {call.label}, k must be a whole number from {least} to {limits.FIXED_COLUMNS}."
        )
    return SmoothTerm(arguments["x"], int(k), arguments.get("by"), numbers.get("period"))
