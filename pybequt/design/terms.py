"""R's algebra of terms: `a * b - 1` to a list of products of variables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pybequt.design.expressions import Expression, parse_expression
from pybequt.design.syntax import MOST_DEPTH, Node, parse, too_deep
from pybequt.design.tokens import Token, spell
from pybequt.errors import PyBeQutError
from pybequt.support import limits

_Product = frozenset[str]
_ALGEBRA = ("+", "-", "*", ":", "/", "^", "%in%")


@dataclass(frozen=True)
class Terms:
    """Products of variables in R's order: main effects first, then by degree."""

    intercept: bool
    products: tuple[tuple[str, ...], ...]
    variables: dict[str, Expression]


class _Expansion:
    def __init__(self, tokens: Sequence[Token]) -> None:
        self.tokens = tokens
        self.intercept = True
        self.variables: dict[str, Expression] = {}

    def spelt(self, node: Node) -> str:
        return spell(self.tokens[node.start : node.stop])

    def products(self, node: Node, adding: bool = True, depth: int = 0) -> list[_Product]:
        """`adding` is false inside what is subtracted, where a 1 removes the intercept."""
        if depth > MOST_DEPTH:
            raise too_deep(self.tokens)
        if node.kind == "parentheses":
            return self.products(node.operands[0], adding, depth + 1)
        if node.kind == "constant" and self.spelt(node) in ("0", "1"):
            self.intercept = bool(node.value) == adding
            return []
        if node.kind == "call" or (node.kind == "name" and self.spelt(node) != "."):
            variable = parse_expression(self.tokens[node.start : node.stop])
            self.variables.setdefault(variable.label, variable)
            return [frozenset([variable.label])]
        if node.kind != "operator" or node.value not in _ALGEBRA:
            word = node.value if node.kind == "operator" else self.spelt(node)
            raise PyBeQutError(
                f"{word!r} cannot stand in {spell(self.tokens)!r}. Name each column, put "
                "arithmetic inside I(), and add random effects as + (terms | group)."
            )
        if node.value in "+-":
            return self._sum(node, adding, depth)
        if node.value == "^":
            return self._power(node, adding, depth)
        left, right = (self.products(side, adding, depth + 1) for side in node.operands)
        if not left or not right:
            raise PyBeQutError(
                f"{self.spelt(node)} is no term, since one side has no variable. A random "
                "intercept is written (1 | group), and arithmetic belongs inside I()."
            )
        return self._joined(node.value, left, right)

    def _sum(self, node: Node, adding: bool, depth: int) -> list[_Product]:
        # A long sum is a deep tree, so it is walked in a loop.
        steps = []
        while node.kind == "operator" and node.value in "+-" and len(node.operands) == 2:
            steps.append((node.value, node.operands[1]))
            node = node.operands[0]
        is_signed = node.kind == "operator" and node.value in "+-"
        steps.append((node.value, node.operands[0]) if is_signed else ("+", node))
        total: list[_Product] = []
        for sign, summand in reversed(steps):
            products = self.products(summand, adding == (sign == "+"), depth + 1)
            total = self._distinct(total + products if sign == "+" else _without(total, products))
        return total

    def _power(self, node: Node, adding: bool, depth: int) -> list[_Product]:
        base, degree = node.operands
        whole = self.spelt(degree).isdecimal() and degree.value >= 1
        factors = self.products(base, adding, depth + 1)
        if not whole or len(factors) < 2:
            power = self.spelt(node)
            raise PyBeQutError(f"In a formula, {power} is not a power. Write I({power}).")
        result = factors
        for _ in range(int(min(degree.value, len(factors))) - 1):
            result = self._joined(":", factors, result)
        return result

    def _joined(self, symbol: str, left: list[_Product], right: list[_Product]) -> list[_Product]:
        if symbol == "%in%":
            return self._distinct(one.union(*right) for one in left)
        if symbol == "/":
            return self._distinct([*left, *(other.union(*left) for other in right)])
        crossed = self._distinct(one | other for one in left for other in right)
        return crossed if symbol == ":" else self._distinct(left + right + crossed)

    def _distinct(self, products: Iterable[_Product]) -> list[_Product]:
        kept: dict[_Product, None] = {}
        for product in products:
            kept[product] = None
            if len(kept) > limits.FORMULA_TERMS:
                raise PyBeQutError(
                    f"{spell(self.tokens)[:60]!r} expands to more terms than the limit of "
                    f"{limits.FORMULA_TERMS:,}."
                )
        return list(kept)


def _without(products: list[_Product], removed: list[_Product]) -> list[_Product]:
    return [product for product in products if product not in removed]


def expand_terms(tokens: Sequence[Token]) -> Terms:
    expansion = _Expansion(tokens)
    by_degree = sorted(expansion.products(parse(tokens)), key=len) if tokens else []
    products = tuple(tuple(v for v in expansion.variables if v in product) for product in by_degree)
    used = {label: expansion.variables[label] for product in products for label in product}
    return Terms(expansion.intercept, products, used)
