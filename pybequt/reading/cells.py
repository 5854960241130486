"""Columns of cells become numbers, truth values or text, without guessing in silence."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pybequt.errors import PyBeQutError, listed, warn
from pybequt.reading.layout import MISSING, RawTable

_TRUTH = {"true": True, "false": False, "vrai": True, "faux": False, "wahr": True, "falsch": False}
_GROUPING = " \xa0\u202f\u2009'’"
_ZERO_PADDED = re.compile(r"0\d+")
_EXCEL_TEXT = re.compile(r'="(.*)"')


def _number_pattern(decimal: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+|\d+)"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+−]?(?:{number}|[Ii]nf)")


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("−", "-", "," + _GROUPING),
    ",": str.maketrans("−,", "-.", "." + _GROUPING),
}


@dataclass(frozen=True)
class CellOptions:
    decimal: str | None
    missing: frozenset[str]
    text: frozenset[str]
    group: str | None


def _spelled(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _cleaned(cells: list[Any], missing: frozenset[str]) -> list[Any]:
    def clean(cell: Any) -> Any:
        if isinstance(cell, str) and (quoted := _EXCEL_TEXT.fullmatch(cell)):
            cell = quoted.group(1)
        return None if _spelled(cell) in missing else cell

    cleaned = {(type(cell), cell): clean(cell) for cell in cells}
    return [cleaned[type(cell), cell] for cell in cells]


def _possible_marks(words: set[str]) -> set[str]:
    return {mark for mark, pattern in _PATTERNS.items() if all(map(pattern.fullmatch, words))}


def typed_table(raw: RawTable, options: CellOptions, sep: str | None) -> pd.DataFrame:
    columns = [_cleaned(cells, MISSING | options.missing) for cells in raw.columns]
    words = [{cell for cell in cells if isinstance(cell, str)} for cells in columns]
    marks = [_possible_marks(own) for own in words]
    evidence = {mark for own in marks if len(own) == 1 for mark in own}
    typed = []
    for name, cells, own_words, own_marks in zip(raw.names, columns, words, marks, strict=True):
        if name in options.text or any(map(_ZERO_PADDED.fullmatch, own_words)):
            own_marks = set()
        elif options.decimal in own_marks:
            own_marks = {str(options.decimal)}
        elif len(own_marks) == 2:
            own_marks = {_settle_mark(name, cells, raw.lines, evidence, sep)}
        column = _typed(cells, own_words, own_marks, name in options.text)
        if name == options.group and column.nunique() < (spellings := _as_text(cells)).nunique():
            twins = spellings[spellings.groupby(column).transform("nunique") > 1].unique()
            warn(f"The ids {listed(twins)} in {name!r} are equal as numbers, but are kept apart.")
            column = spellings
        typed.append(column.rename(name))
    return pd.concat(typed, axis=1)


def _settle_mark(
    name: str, cells: list[Any], lines: list[int], evidence: set[str], sep: str | None
) -> str:
    """For a column that reads either way, as 1.234 does."""
    for line, cell in zip(lines, cells, strict=True):
        if not isinstance(cell, str) or not (shown := set(cell) & {".", ","}):
            continue
        if shown == {"."} and "," not in evidence and (evidence or sep != ";"):
            return "."
        if shown == {","} and len(evidence) == 1:
            return next(iter(evidence))
        if shown == {","} and not evidence and sep == ";":
            return ","
        raise PyBeQutError(
            f"in the column {name!r}, {cell!r} on line {line} could have decimals or thousands. "
            "Give decimal='.' or decimal=',' (--decimal)."
        )
    return "."


def _as_text(cells: list[Any]) -> pd.Series:
    return pd.Series([None if cell is None else _spelled(cell) for cell in cells])


def _typed(cells: list[Any], words: set[str], marks: set[str], keep_text: bool) -> pd.Series:
    present = [cell for cell in cells if cell is not None]
    complete = len(present) == len(cells)
    if keep_text:
        return _as_text(cells)
    if present and all(str(cell).lower() in _TRUTH for cell in present):
        truths = [None if cell is None else _TRUTH[str(cell).lower()] for cell in cells]
        return pd.Series(truths, dtype=bool if complete else "boolean")
    if not marks or not all(isinstance(cell, str | int | float) for cell in present):
        return _as_text(cells)
    plain = {word: word.translate(_TO_PYTHON[next(iter(marks))]) for word in words}
    spelled = [None if cell is None else plain.get(cell) or _spelled(cell) for cell in cells]
    if present and all(word is None or word.lstrip("+-").isdecimal() for word in spelled):
        if any(word and len(word) > 18 for word in spelled):
            return _as_text(cells)
        return pd.Series(
            [word and int(word) for word in spelled], dtype=int if complete else "Int64"
        )
    return pd.Series([np.nan if word is None else float(word) for word in spelled])
