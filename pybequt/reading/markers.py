"""The user's markers of missing values, such as -99 or n/a, and whether each was found."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pybequt.errors import PyBeQutError, listed, named, nearest, on_command_line, option, warn
from pybequt.reading.cells import among
from pybequt.reading.options import ReadOptions
from pybequt.support.arrays import Array

_ID_NAME = re.compile(
    r"(?i:(?:.*[_. ])?id|(?:subj(?:ect)?|patient|participant|person|pat|p)[_. ]?(?:id|no|nr)?)"
)


def _several(given: object) -> list[str]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(marker).strip() for marker in (given if is_list else [given])]  # type: ignore[attr-defined]


def _number(marker: str) -> float:
    """NaN for a word, and for a label such as 099."""
    spelt = marker.replace("−", "-").replace(",", ".")
    is_number = re.fullmatch(r"[-+]?(?!0\d)(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", spelt)
    return float(spelt) if is_number else np.nan


def _refuse_marker_among_ids(name: str, marker: str) -> None:
    by_column = f"COLUMN={marker}" if on_command_line() else {"COLUMN": [marker]}
    raise PyBeQutError(
        f"the marker of missing values {marker} stands in {name!r}, where it may be a subject's "
        f"id. Name each column that it applies to, as in {option('missing', by_column)}."
    )


class Markers:
    """Each marker is a pair of its column, or None for all columns, and its text."""

    def __init__(self, options: ReadOptions, columns: list[str]) -> None:
        self.groups = options.groups
        self.found: set[tuple[str | None, str]] = set()
        self.pairs: list[tuple[str | None, str]] = []
        if isinstance(options.missing, Mapping):
            for name, markers in options.missing.items():
                if name not in columns:
                    raise PyBeQutError(
                        f"{named('missing')} names {name!r}. {nearest(name, columns)}"
                    )
                self.pairs += [(name, marker) for marker in _several(markers)]
            return
        for marker in _several(() if options.missing is None else options.missing):
            name, equals, text = marker.partition("=")
            by_column = on_command_line() and equals and name in columns
            self.pairs.append((name, text) if by_column else (None, marker))

    def _applying_to(self, name: str) -> list[tuple[str | None, str]]:
        return [pair for pair in self.pairs if pair[0] in (None, name)]

    def words_marked(self, name: str, words: Any) -> Array:
        """Which of a column's distinct words are markers that are not numbers."""
        marked = np.zeros(len(words), dtype=bool)
        for pair in self._applying_to(name):
            if np.isnan(_number(pair[1])) and (is_marker := among(words, [pair[1]])).any():
                if pair[0] is None and name in self.groups:
                    _refuse_marker_among_ids(name, pair[1])
                self.found.add(pair)
                marked |= is_marker
        return marked

    def without_marked_words(self, name: str, column: pd.Series) -> pd.Series:
        if column.dtype.kind not in "OU" or not self._applying_to(name):
            return column
        codes, distinct = pd.factorize(column.astype(object))
        words = pa.array([str(word).strip() for word in distinct], pa.string())
        return _masked(column, np.append(self.words_marked(name, words), False)[codes])

    def without_marked_numbers(self, name: str, column: pd.Series) -> pd.Series:
        """-99 also marks -99.0."""
        numeric = [pair for pair in self._applying_to(name) if not np.isnan(_number(pair[1]))]
        if not numeric or column.dtype.kind in "bMm":
            return column
        codes, distinct = pd.factorize(column)
        values = np.array([*(_number(str(value)) for value in distinct), np.nan])[codes]
        marked = np.zeros(len(column), dtype=bool)
        for pair in numeric:
            if not (is_marker := values == _number(pair[1])).any():
                continue
            self.found.add(pair)
            if pair[0] is None and self._may_be_a_subject(name, values, _number(pair[1])):
                _refuse_marker_among_ids(name, pair[1])
            marked |= is_marker
        return _masked(column, marked)

    def _may_be_a_subject(self, name: str, values: Array, marker: float) -> bool:
        """Without a model to say so: an id's name, or a place among whole numbers that repeat."""
        if self.groups:
            return name in self.groups
        if _ID_NAME.fullmatch(name):
            return True
        present = values[~np.isnan(values)]
        distinct = np.unique(present)
        others = distinct[distinct != marker]
        if not len(others) or (distinct % 1).any() or len(present) < 2 * len(distinct):
            return False
        is_in_runs = np.count_nonzero(np.diff(present)) + 1 == len(distinct)
        is_among = others[0] - 1 <= marker <= others[-1] + 1
        has_neighbour = np.isin([marker - 1, marker + 1], others).any()
        return bool(has_neighbour or (is_among and is_in_runs))

    def warn_of_unused(self) -> None:
        unused = [pair for pair in self.pairs if pair not in self.found]
        if markers := [text if name is None else f"{text} in {name}" for name, text in unused]:
            warn(f"No cell holds the marker of missing values {listed(markers)}.")


def _masked(column: pd.Series, marked: Array) -> pd.Series:
    if not marked.any():
        return column
    is_whole = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu"
    return (column.astype("Int64") if is_whole else column).mask(marked)
