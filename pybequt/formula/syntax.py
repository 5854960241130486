"""Tokens to a syntax tree, by R's rules of precedence. The text is never run as code."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pybequt.errors import PyBeQutError
from pybequt.formula.tokens import Token, spell
from pybequt.support import limits

# From R's ?Syntax: an operator with a higher number binds tighter.
R_PRECEDENCE = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/"), 6),
    **dict.fromkeys(("%%", "%/%", "%in%"), 7),
    ":": 8,
    "^": 10,
}
_PREFIX = {"!": 3, "-": 9, "+": 9}
_COMPARISON = R_PRECEDENCE["=="]
_TRUTHS = {"TRUE": True, "FALSE": False, "True": True, "False": False}
MOST_DEPTH = 5 * limits.FORMULA_NESTING


@dataclass(frozen=True)
class Node:
    """`kind` is "constant", "name", "call", "operator" or "parentheses".

    `value` is the constant, or the name of the column, function or operator. A call has one of
    `keywords` for each operand, empty if it has no name. The node covers tokens `start:stop`.
    """

    kind: str
    value: Any
    start: int
    stop: int
    operands: tuple["Node", ...] = ()
    keywords: tuple[str, ...] = ()

    def levels(self) -> Iterator[list["Node"]]:
        """This node, then its operands, then theirs."""
        level = [self]
        while level:
            yield level
            level = [operand for node in level for operand in node.operands]


class _Parser:
    def __init__(self, tokens: Sequence[Token], precedence: Mapping[str, int]) -> None:
        self.tokens = tokens
        self.precedence = precedence
        self.position = 0

    def ahead(self, skip: int = 0) -> str:
        position = self.position + skip
        text = self.tokens[position].text if position < len(self.tokens) else ""
        return "^" if text == "**" else text

    def unreadable(self) -> PyBeQutError:
        place = f"at {self.ahead()!r}" if self.ahead() else "at its end"
        return PyBeQutError(
            f"Cannot read {spell(self.tokens)[:200]!r} in the formula, {place}. Look for a "
            "missing or doubled operator."
        )

    def expect(self, text: str) -> None:
        if self.ahead() != text:
            raise self.unreadable()
        self.position += 1

    def expression(self, weakest: int, depth: int) -> Node:
        """Read on for as long as the operators bind tighter than `weakest`."""
        if depth > MOST_DEPTH:
            raise too_deep(self.tokens)
        left = self.operand(depth)
        compared = False
        while (strength := self.precedence.get(symbol := self.ahead(), 0)) > weakest:
            if compared and strength == _COMPARISON:
                raise PyBeQutError(f"In {spell(self.tokens)}, join the comparisons with &.")
            self.position += 1
            # Powers group from the right, and all other operators from the left.
            right = self.expression(strength - 1 if symbol == "^" else strength, depth + 1)
            left = Node("operator", symbol, left.start, right.stop, (left, right))
            compared = strength == _COMPARISON
        return left

    def operand(self, depth: int) -> Node:
        start = self.position
        text = self.ahead()
        if not text or (self.tokens[start].kind == "symbol" and text not in (*_PREFIX, "(")):
            raise self.unreadable()
        token = self.tokens[start]
        self.position += 1
        if text in _PREFIX:
            inner = self.expression(_PREFIX[text], depth + 1)
            return Node("operator", text, start, inner.stop, (inner,))
        if text == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return Node("parentheses", None, start, self.position, (inner,))
        if token.kind == "number":
            return Node("constant", min(float(text.rstrip("L")), 1e308), start, start + 1)
        if token.kind == "text" or text in _TRUTHS:
            return Node("constant", _TRUTHS.get(text, text[1:-1]), start, start + 1)
        if self.ahead() == "(":
            return self.call(token.name, start, depth)
        return Node("name", token.name, start, start + 1)

    def call(self, function: str, start: int, depth: int) -> Node:
        self.expect("(")
        operands = []
        keywords = []
        while self.ahead() != ")":
            keywords.append(self.tokens[self.position].name if self.ahead(1) == "=" else "")
            self.position += 2 if keywords[-1] else 0
            operands.append(self.expression(0, depth + 1))
            if self.ahead() != ")":
                self.expect(",")
        self.expect(")")
        return Node("call", function, start, self.position, tuple(operands), tuple(keywords))


def too_deep(tokens: Sequence[Token]) -> PyBeQutError:
    return PyBeQutError(
        f"{spell(tokens)[:40]}… is nested too deeply. Compute it as a column first."
    )


def parse(tokens: Sequence[Token], precedence: Mapping[str, int] = R_PRECEDENCE) -> Node:
    parser = _Parser(tokens, precedence)
    tree = parser.expression(0, 0)
    parser.expect("")
    return tree
