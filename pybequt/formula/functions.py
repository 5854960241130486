"""The functions that a formula may call, with R's names and arguments.

Each gets typed values, after a `Memory` in which it keeps what the training rows taught it.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pybequt.errors import PyBeQutError, listed, warn
from pybequt.formula import bases
from pybequt.formula.operators import check_lengths, side_by_side, truth
from pybequt.formula.values import (
    Kind,
    Value,
    as_numbers,
    level_codes,
    level_text,
    numeric,
    observed_levels,
    positions,
    sorted_levels,
)
from pybequt.support.arrays import Array


class Memory(NamedTuple):
    """`state` is filled while `learning`, on the training rows, and only read afterwards."""

    state: bases.State
    learning: bool


Function = Callable[..., Value]


def _elementwise(function: Callable[[Array], Array]) -> Function:
    def apply(memory: Memory, x: Value) -> Value:
        return numeric(function(x.numbers()), x.by_row)

    return apply


def _basis(function: Callable[..., Array], takes_matrix: bool = False) -> Function:
    """A function of `bases`, whose arguments after the first are constants."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def apply(memory: Memory, *arguments: Value, **keywords: Value) -> Value:
        _, (_, x), *options = signature.bind(memory, *arguments, **keywords).arguments.items()
        if not x.by_row:
            raise PyBeQutError(f"{x.source} is a constant, where a column is needed.")
        for name, value in options:
            value.constants(name)
        plain = {n: v.vector() if "knots" in n else v.single(n) for n, v in options}
        if text := [name for name, value in plain.items() if isinstance(value, str)]:
            raise PyBeQutError(f"{text[0]} takes a number, TRUE or FALSE, not text.")
        return numeric(function(memory.state, x.numbers() if takes_matrix else x.vector(), **plain))

    return apply


def _identity(memory: Memory, x: Value) -> Value:
    return x


def _combine(memory: Memory, first: Value, *others: Value) -> Value:
    values = (first, *others)
    items = [item for value in values for item in value.constants("c()")]
    if any(value.has_labels for value in values):
        return Value("text", np.array([level_text(item) for item in items], dtype=object), False)
    all_logical = all(value.kind == "logical" for value in values)
    return Value("logical" if all_logical else "number", np.array(items, dtype=float), False)


def _log(memory: Memory, x: Value, base: Value | None = None) -> Value:
    if base is None:
        return numeric(np.log(x.numbers()), x.by_row)
    check_lengths(x, base)
    logs = [np.log(side) for side in side_by_side(x, base)]
    return numeric(logs[0] / logs[1], x.by_row or base.by_row)


def _round(memory: Memory, x: Value, digits: Value | None = None) -> Value:
    """R's rule: the nearer of the two candidates as doubles hold them, and at a tie the even."""
    values = x.numbers()
    factor = 10.0 ** np.floor(float(digits.single("digits") if digits else 0) + 0.5)
    floor = np.floor(np.abs(values) * factor)
    low = floor / factor
    high = np.ceil(np.abs(values) * factor) / factor
    below = np.abs(values) - low
    above = high - np.abs(values)
    down = (below < above) | ((below == above) & (floor % 2 == 0))
    return numeric(np.sign(values) * np.where(down, low, high), x.by_row)


def _extreme(choose: Callable[[Array, Array], Array]) -> Function:
    def apply(memory: Memory, x: Value, y: Value, *more: Value) -> Value:
        values = (x, y, *more)
        check_lengths(*values)
        by_row = any(value.by_row for value in values)
        return numeric(functools.reduce(choose, side_by_side(*values)), by_row)

    return apply


def _ifelse(memory: Memory, test: Value, yes: Value, no: Value) -> Value:
    check_lengths(test, yes, no)
    chosen = truth(test)
    by_row = test.by_row or yes.by_row or no.by_row
    branches = []
    for branch in (yes, no):
        if "factor" in branch.kind and memory.learning:
            warn(f"ifelse gives the labels of {branch.source}, where R would give its codes.")
        if "factor" in branch.kind and not any(isinstance(v, str) for v in branch.levels or ()):
            branch = numeric(as_numbers(branch.labels()))
        branches.append(branch)
    if any(branch.has_labels for branch in branches):
        labels = (_as_character(memory, branch).labels() for branch in branches)
        text = np.where(replace(test, data=chosen).labels(), *labels)
        return _learnt(memory, Value("text", text, by_row), sorted_levels(text))
    result = np.where(np.isnan(chosen), np.nan, np.where(chosen, *(b.vector() for b in branches)))
    return Value("logical" if yes.kind == no.kind == "logical" else "number", result, by_row)


def _as_numeric(memory: Memory, x: Value) -> Value:
    if not x.has_labels:
        return numeric(x.vector(), x.by_row)
    levels = x.levels or ()
    if x.kind != "text" and np.isnan(as_numbers(levels)).all():
        return numeric(level_codes(x.source, levels, x.data) + 1.0, x.by_row)
    values = as_numbers(x.data)
    if np.isnan(values).any():
        words = pd.unique(x.data[np.isnan(values)])
        raise PyBeQutError(f"{x.source} holds the text {listed(words, 3)}, which is no number.")
    if x.kind != "text" and memory.learning and (values != positions(levels, x.data) + 1).any():
        warn(
            f"as.numeric({x.source}) gives the numbers that its labels spell, where R would give "
            f"the codes 1 to {len(levels)}."
        )
    return numeric(values, x.by_row)


def _as_character(memory: Memory, x: Value) -> Value:
    def text(label: Any) -> str:
        return str(label).upper() if isinstance(label, bool | np.bool_) else level_text(label)

    codes, distinct = pd.factorize(x.data if x.has_labels else x.labels())
    levels = x.levels and tuple(sorted_levels(np.array([text(v) for v in x.levels], dtype=object)))
    return Value("text", np.array([text(v) for v in distinct], object)[codes], x.by_row, levels)


def _learnt(memory: Memory, value: Value, levels: list[Any]) -> Value:
    return replace(value, levels=tuple(memory.state.setdefault("levels", levels)))


def _factor(
    memory: Memory,
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    *,
    ordered: Value | None = None,
) -> Value:
    is_ordered = ordered.single("ordered") if ordered else x.kind == "ordered factor"
    kind: Kind = "ordered factor" if is_ordered else "factor"
    data = x.data if x.has_labels else x.labels()
    known = observed_levels(x)
    if levels is not None and memory.learning:
        named = levels.constants("levels")
        places = positions(known, named)
        if left_out := [level for k, level in enumerate(known) if k not in places]:
            raise PyBeQutError(f"levels leaves out {listed(left_out)}.")
        known = [known[k] if k >= 0 else name for k, name in zip(places, named, strict=True)]
        if len(set(known)) < len(known):
            raise PyBeQutError("levels names a level twice.")
    factor = _learnt(memory, Value(kind, data, x.by_row), known)
    if labels is None:
        return factor
    old_levels = factor.levels or ()
    names = [level_text(name) for name in labels.constants("labels")]
    if len(names) != len(old_levels):
        raise PyBeQutError(
            f"labels has {len(names)} values for the levels {listed(old_levels, 20)}."
        )
    renamed = np.array(names, dtype=object)[level_codes(x.source, old_levels, data)]
    return Value(kind, renamed, x.by_row, tuple(dict.fromkeys(names)))


def _ordered(
    memory: Memory, x: Value, levels: Value | None = None, labels: Value | None = None
) -> Value:
    return replace(_factor(memory, x, levels, labels), kind="ordered factor")


def _as_factor(memory: Memory, x: Value, levels: Value | None = None) -> Value:
    """Unlike `factor`, it keeps levels that no row has."""
    return x if "factor" in x.kind and levels is None else _factor(memory, x, levels)


def _categorical(memory: Memory, x: Value) -> Value:
    return _factor(memory, x)


def _relevel(memory: Memory, x: Value, ref: Value) -> Value:
    levels = observed_levels(x)
    wanted = ref.single("ref")
    if memory.learning:
        first = int(positions(levels, [wanted])[0])
        # R takes a number for a position. Here a level with that value comes first.
        position = int(wanted) - 1 if ref.kind == "number" and wanted % 1 == 0 else -1
        by_position = position if 0 <= position < len(levels) else -1
        if first < 0 and by_position < 0:
            raise PyBeQutError(f"ref is {ref.source}, but the levels are {listed(levels)}.")
        if first >= 0 and by_position not in (-1, first):
            warn(
                f"relevel takes ref = {ref.source} for the level {ref.source}, where R would count "
                f"to the level {levels[by_position]}. Put the level in quotes to mean it in both."
            )
        levels.insert(0, levels.pop(first if first >= 0 else by_position))
    return _learnt(
        memory, Value("factor", x.data if x.has_labels else x.labels(), x.by_row), levels
    )


ELEMENTWISE = ("sqrt", "exp", "abs", "log2", "log10", "log1p", "sin", "cos", "floor")
FUNCTIONS: dict[str, Function] = {
    **{name: _elementwise(getattr(np, name)) for name in ELEMENTWISE},
    "qlogis": _elementwise(special.logit),
    "I": _identity,
    "c": _combine,
    "log": _log,
    "round": _round,
    "pmin": _extreme(np.minimum),
    "pmax": _extreme(np.maximum),
    "ifelse": _ifelse,
    "as.numeric": _as_numeric,
    "as.character": _as_character,
    "factor": _factor,
    "ordered": _ordered,
    "as.factor": _as_factor,
    "C": _categorical,
    "relevel": _relevel,
    "scale": _basis(bases.scale, takes_matrix=True),
    "center": _basis(bases.center, takes_matrix=True),
    "poly": _basis(bases.poly),
    "bs": _basis(bases.bs),
    "ns": _basis(bases.ns),
}
# With these the user says what a column of text is, so it need not be guessed.
DECLARING = frozenset(("factor", "ordered", "as.factor", "C", "relevel", "as.numeric"))


def call(name: str, memory: Memory, arguments: list[Value], keywords: dict[str, Value]) -> Value:
    function = FUNCTIONS[name]
    signature = inspect.signature(function)
    # As in R, named arguments are matched first, and the others fill the remaining places.
    places = [n for n, p in signature.parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD][1:]
    free = [place for place in places if place not in keywords]
    if len(arguments) <= len(free):
        keywords = keywords | dict(zip(free, arguments, strict=False))
        arguments = []
    try:
        signature.bind(memory, *arguments, **keywords)
    except TypeError as error:
        takes = ", ".join(list(signature.parameters)[1:])
        raise PyBeQutError(f"{error}. Here {name} takes ({takes}).") from None
    return function(memory, *arguments, **keywords)
