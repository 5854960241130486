"""The typed values that a formula computes with, and the labels of categories."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from pybequt.errors import PyBeQutError, listed
from pybequt.support.arrays import Array

Kind = Literal["number", "logical", "text", "factor", "ordered factor", "matrix"]
TRUTH_LABELS = {"TRUE": 1.0, "True": 1.0, "true": 1.0, "FALSE": 0.0, "False": 0.0, "false": 0.0}


@dataclass(frozen=True)
class Value:
    """A column's worth of values if `by_row`, and else a constant such as 2 or c(1, 2).

    A logical holds 0 and 1, and NaN where R would have NA. Text and factors hold their labels;
    `levels` lists those that the fit knows. `source` is how the formula spells the value.
    """

    kind: Kind
    data: Array
    by_row: bool
    levels: tuple[Any, ...] | None = None
    source: str = ""

    @property
    def has_labels(self) -> bool:
        return self.kind in ("text", "factor", "ordered factor")

    def numbers(self) -> Array:
        if self.has_labels:
            held = "holds categories" if self.by_row else "is text"
            name = repr(self.source) if self.by_row else self.source
            raise PyBeQutError(f"{name} {held}, not numbers.{limits_advice(self.data)}")
        return np.asarray(self.data, dtype=float)

    def vector(self) -> Array:
        if self.kind == "matrix":
            raise PyBeQutError(f"{self.source} has several columns, where one is needed.")
        return self.numbers()

    def single(self, argument: str) -> Any:
        """The one constant that an argument such as `degree` takes."""
        if self.by_row or len(self.data) != 1:
            raise PyBeQutError(f"{argument} takes a single constant, which {self.source} is not.")
        value = self.data.tolist()[0]
        return bool(value) if self.kind == "logical" else value

    def constants(self, argument: str) -> list[Any]:
        if self.by_row:
            raise PyBeQutError(f"{argument} takes constants, as in c(1, 2), not {self.source}.")
        return list(self.labels())

    def labels(self) -> Array:
        """The values as categories, refusing any that the fit has not seen."""
        if self.kind == "matrix":
            raise PyBeQutError(f"{self.source} has several columns, so it has no labels.")
        if not self.has_labels and np.isnan(self.numbers()).any():
            raise PyBeQutError(f"{self.source} is undefined in some rows.")
        if self.levels is not None:
            level_codes(self.source, self.levels, self.data)
        return self.data.astype(bool) if self.kind == "logical" else self.data


def limits_advice(words: Iterable[object]) -> str:
    """What to do, if text where numbers belong has entries such as "<0.1"."""
    if not any(str(word).lstrip().startswith(("<", ">", "≤", "≥")) for word in set(words)):
        return ""
    return (
        " If these are limits of detection in the response, keep each limit as a number, add a "
        "column side with 'none', 'left' or 'right', and write y | cens(side)."
    )


def constant(value: float | bool | str) -> Value:
    if isinstance(value, str):
        return Value("text", np.array([value], dtype=object), False)
    return Value(
        "logical" if isinstance(value, bool) else "number", np.array([value], float), False
    )


def numeric(data: Array, by_row: bool = True) -> Value:
    """Numbers; as in R, a matrix with one column serves as a vector."""
    if data.ndim == 2 and data.shape[1] > 1:
        return Value("matrix", data, by_row)
    return Value("number", data.reshape(-1), by_row)


def as_numbers(labels: Any) -> Array:
    """The number that each label spells, or NaN."""
    codes, distinct = pd.factorize(np.asarray(labels, dtype=object))
    return np.asarray(np.array([*map(_as_number, distinct), np.nan])[codes])


def _as_number(label: Any) -> float:
    try:
        return float(label)
    except (TypeError, ValueError):
        return np.nan


def level_text(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def sorted_levels(values: Any) -> list[Any]:
    """The observed levels: in declared order, else sorted with case ignored, as R sorts."""
    if isinstance(values, pd.Categorical):
        return list(values.remove_unused_categories().categories)
    return sorted(
        pd.unique(values).tolist(),
        key=lambda v: (1, v.casefold(), v.swapcase()) if isinstance(v, str) else (0, v),
    )


def positions(known: Any, values: Any) -> Array:
    """Where each value stands among the known labels, or -1.

    7 and "7" match, and so do two spellings of one ISO date; "007" does not.
    """
    by_text = {level_text(label): k for k, label in enumerate(known)}
    by_text |= {text.upper(): by_text[text] for text in {"True", "False"} & by_text.keys()}
    by_value = {label: k for k, label in enumerate(known)}
    codes, distinct = pd.factorize(np.asarray(values, dtype=object))
    places = [by_value.get(value, by_text.get(level_text(value), -1)) for value in distinct]
    instants = {k: _instant(distinct[k]) for k, place in enumerate(places) if place < 0}
    if any(instants.values()):
        by_instant = {_instant(label): k for k, label in enumerate(known)} | {None: -1}
        for k, instant in instants.items():
            places[k] = by_instant.get(instant, -1)
    return np.asarray(np.array([*places, -1], dtype=int)[codes])


def _instant(label: object) -> datetime.datetime | None:
    if not re.match(r"\d{4}-\d\d-\d\d", text := str(label)):
        return None
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        return None


class UnseenLevelError(PyBeQutError):
    """Its message is complete, whichever expression the level was met in."""


def level_codes(name: str, levels: tuple[Any, ...], values: Array) -> Array:
    codes = positions(levels, values)
    if (codes < 0).any():
        raise UnseenLevelError(
            f"{name} has the level {listed(pd.unique(values[codes < 0]))}, which the fit has not "
            f"seen. It knows {listed(levels, 20)}."
        )
    return codes


def observed_levels(x: Value) -> list[Any]:
    if x.levels is None:
        return sorted_levels(x.labels())
    return [x.levels[code] for code in np.unique(positions(x.levels, x.data)) if code >= 0]
