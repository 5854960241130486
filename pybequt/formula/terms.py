"""R's algebra of terms: `a * b - 1` to a list of products of variables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pybequt.errors import PyBeQutError
from pybequt.formula.expressions import Expression, parse_expression
from pybequt.formula.smooth_terms import SmoothTerm, is_smooth, smooth_term
from pybequt.formula.syntax import MOST_DEPTH, Node, parse, too_deep
from pybequt.formula.tokens import Token, spell
from pybequt.support import limits

_Product = frozenset[str]
_ALGEBRA = ("+", "-", "*", ":", "/", "^", "%in%")


@dataclass(frozen=True)
class Terms:
    """Products of variables in R's order: main effects first, then by degree.

    `variables` also holds those of the `smooths`.
    """

    intercept: bool
    products: tuple[tuple[str, ...], ...]
    variables: dict[str, Expression]
    smooths: tuple[SmoothTerm, ...] = ()


class _Expansion:
    def __init__(self, tokens: Sequence[Token]) -> None:
        self.tokens = tokens
        self.intercept = True
        self.variables: dict[str, Expression] = {}
        self.smooths: dict[str, SmoothTerm] = {}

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
        if is_smooth(node):
            call = self.tokens[node.start : node.stop]
            self.smooths[self.spelt(node)] = smooth_term(Expression(tuple(call), parse(call)))
            return [frozenset([self.spelt(node)])]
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


def _smooths_among(products: list[_Product], known: dict[str, SmoothTerm]) -> list[SmoothTerm]:
    smooths: list[SmoothTerm] = []
    for product in products:
        for label in sorted(product & known.keys()):
            if len(product) > 1:
                raise PyBeQutError(
                    f"{label} cannot be part of an interaction. For a curve in each group, write "
                    f"s({known[label].x.code}, by = group)."
                )
            if (known[label].label, known[label].period) in [(s.label, s.period) for s in smooths]:
                raise PyBeQutError(
                    f"There are two smooths of {known[label].x.label}. Keep one: with by, it is "
                    "each group's whole curve."
                )
            smooths.append(known[label])
    return smooths


def expand_terms(tokens: Sequence[Token]) -> Terms:
    expansion = _Expansion(tokens)
    every = expansion.products(parse(tokens)) if tokens else []
    smooths = _smooths_among(every, expansion.smooths)
    plain = [product for product in every if product.isdisjoint(expansion.smooths)]
    variables = expansion.variables
    for by in (smooth.by for smooth in smooths if smooth.by):
        # Each curve is centred, so the groups need levels of their own.
        main_effects = [variables[label] for one in plain if len(one) == 1 for label in one]
        if all(effect.columns != by.columns for effect in main_effects):
            variables.setdefault(by.label, by)
            plain.append(frozenset([by.label]))
    products = tuple(tuple(v for v in variables if v in one) for one in sorted(plain, key=len))
    used = {label: variables[label] for product in products for label in product}
    used |= {v.label: v for smooth in smooths for v in (smooth.x, smooth.by) if v}
    return Terms(expansion.intercept, products, used, tuple(smooths))
