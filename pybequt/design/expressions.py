"""A variable of a formula, such as `log(dose + 1)`: parsed, checked and interpreted.

Formula text never reaches `eval`. It becomes a syntax tree, every node of which must be on a
short list, so a formula from someone else's file cannot run their code.
"""

import ast
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pybequt import limits
from pybequt.design.tokens import Token, spell
from pybequt.design.transforms import STATEFUL, STATELESS, State
from pybequt.errors import PyBeQutError, nearest

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_NODES = (ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.BinOp, ast.UnaryOp)
_ALLOWED = (*_NODES, ast.BoolOp, ast.Compare, *_OPERATORS)
_PYTHON_SYMBOLS = {"^": "**", "&": "and", "|": "or", "!": "not", "%%": "%", "%/%": "//"}
_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False}
# Columns may have these names too, and then they win.
WEAK_CONSTANTS = {"pi": np.pi, "T": True, "F": False}


@dataclass(frozen=True, eq=False)
class Expression:
    """`names` maps the placeholders of the tree to the user's own names."""

    label: str
    tree: ast.expr
    names: Mapping[str, str]

    @property
    def columns(self) -> list[str]:
        return [name for key, name in self.names.items() if key.startswith("column")]

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name)

    def evaluate(self, columns: Mapping[str, Any], states: dict[int, State]) -> Any:
        """`states` starts empty on the training data, and is passed again for new data."""
        try:
            with np.errstate(all="ignore"):
                return self._value(self.tree, columns, states)
        except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
            text = [name for name in self.columns if _is_text(columns.get(name))]
            hint = f" The column {text[0]!r} holds categories, not numbers." if text else ""
            raise PyBeQutError(f"Cannot compute {self.label}: {error}{hint}") from None

    def _value(self, node: ast.expr, columns: Mapping[str, Any], states: dict[int, State]) -> Any:
        value = functools.partial(self._value, columns=columns, states=states)
        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                name = self.names[node.id]
                return columns[name] if name in columns else WEAK_CONSTANTS[name]
            case ast.BinOp():
                sides = (np.multiply(value(side), 1.0) for side in (node.left, node.right))
                return _OPERATORS[type(node.op)](*sides)
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](np.multiply(value(node.operand), 1.0))
            case ast.BoolOp():
                return functools.reduce(_OPERATORS[type(node.op)], map(value, node.values))
            case ast.Compare(ops=[comparison], comparators=[right]):
                return _OPERATORS[type(comparison)](np.asarray(value(node.left)), value(right))
            case ast.Call(func=ast.Name(id=key)):
                function = self.names[key]
                arguments = [value(argument) for argument in node.args]
                keywords = {self.names[str(k.arg)]: value(k.value) for k in node.keywords}
                if function in STATELESS:
                    return STATELESS[function](*arguments, **keywords)
                state = states.setdefault(node.col_offset, {})
                return STATEFUL[function](state, *arguments, **keywords)
        raise PyBeQutError("write a chain of comparisons with &.")


def _is_text(values: Any) -> bool:
    return values is not None and values.dtype.kind not in "fiub"


def _function_name(token: Token) -> str:
    name = token.name.removeprefix("np.")
    if name not in STATELESS and name not in STATEFUL:
        raise PyBeQutError(
            f"A formula may not call {token.name!r}. {nearest(name, [*STATEFUL, *STATELESS])} "
            "Anything else can be computed as a column first."
        )
    return name


def _depth(tree: ast.AST) -> int:
    level, depth = [tree], 0
    while level:
        level, depth = [c for node in level for c in ast.iter_child_nodes(node)], depth + 1
    return depth


def parse_expression(tokens: Sequence[Token]) -> Expression:
    label = tokens[0].name if len(tokens) == 1 else spell(tokens)
    names: dict[str, str] = {}
    words = []
    for token, following in zip(tokens, [*(t.text for t in tokens[1:]), ""], strict=True):
        if token.kind == "number":
            words.append(repr(min(float(token.text.rstrip("L")), 1e308)))
        elif token.kind == "text":
            words.append(repr(token.text[1:-1]))
        elif token.kind == "symbol":
            words.append(_PYTHON_SYMBOLS.get(token.text, token.text))
        elif token.text in _CONSTANTS:
            words.append(repr(_CONSTANTS[token.text]))
        else:
            role, name = "column", token.name
            if following == "(":
                role, name = "function", _function_name(token)
            elif following == "=":
                role, name = "argument", name.lower().replace(".", "_")
            words.append(f"{role}{len(names)}")
            names[words[-1]] = name
    try:
        tree = ast.parse(" ".join(words), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise PyBeQutError(f"Cannot read {label!r} in the formula.") from None
    if _depth(tree) > 5 * limits.FORMULA_NESTING:
        raise PyBeQutError(f"{label[:40]}… is nested too deeply. Compute it as a column first.")
    for node in ast.walk(tree):
        indirect = isinstance(node, ast.Call) and "function" not in getattr(node.func, "id", "")
        unpacks = isinstance(node, ast.keyword) and node.arg is None
        if indirect or unpacks or not isinstance(node, _ALLOWED):
            raise PyBeQutError(f"{label!r} uses syntax that a formula does not allow.")
    return Expression(label, tree, names)
