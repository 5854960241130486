"""Columns of text become numbers, truth values or labels, without guessing in silence."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pybequt.errors import PyBeQutError, listed, option, warn
from pybequt.reading.cells import MISSING, Column, among, matches
from pybequt.reading.markers import Markers
from pybequt.reading.options import ReadOptions
from pybequt.support.arrays import Array

_TRUE = ("true", "vrai", "wahr")
_FALSE = ("false", "faux", "falsch")
_GROUPING = " \xa0\u202f\u2009'’"
_PLAIN = r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d+)?"
_MOST_DIGITS = 18
_GLANCE = 1000


def _number_pattern(decimal: str, other: str) -> str:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+|\d+)"
    return rf"[-+−]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?|[Ii]nf)"


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def _all_match(words: Any, pattern: str) -> bool:
    return bool(matches(words[:_GLANCE], pattern).all() and matches(words, pattern).all())


def _unguarded(words: Any) -> Any:
    """Undo ="007" and '+, with which a CSV file makes a spreadsheet keep text as it is."""
    if pc.any(pc.or_(pc.starts_with(words, "="), pc.starts_with(words, "'"))).as_py():
        words = pc.replace_substring_regex(words, '^="(.*)"$', r"\1")
        return pc.replace_substring_regex(words, r"^'(\s*[-+=@])", r"\1")
    return words


@dataclass(frozen=True)
class _Words:
    """A column's distinct words, of which those that are `present` are not missing values."""

    name: str
    column: Column
    present: Array

    @cached_property
    def is_written(self) -> Array:
        """The words to be interpreted: a workbook's own numbers are not among them."""
        exact = self.column.exact
        return self.present if exact is None else self.present & np.isnan(exact)

    @cached_property
    def written(self) -> Any:
        words = self.column.words
        return words if self.is_written.all() else words.filter(self.is_written)

    @cached_property
    def is_plain(self) -> bool:
        return self.measurements is not None or _all_match(self.written, _PLAIN)

    @cached_property
    def measurements(self) -> Array | None:
        """A short cut for a long column that opens with plain decimals: the parser checks it."""
        start = self.written[:_GLANCE]
        if (
            len(start) < _GLANCE
            or not _all_match(start, _PLAIN)
            or _all_match(start, _PATTERNS[","])
        ):
            return None
        try:
            values = np.asarray(self.written.cast(pa.float64()))
        except pa.ArrowInvalid:
            return None
        return values if np.isfinite(values).all() else None

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks under which every word is a number."""
        marks = {"."} if self.is_plain else set()
        return marks | {
            m for m in _PATTERNS.keys() - marks if _all_match(self.written, _PATTERNS[m])
        }

    def as_text(self) -> pd.Series:
        words = pc.if_else(self.present, self.column.words, None).to_pylist()
        return pd.Series(pd.Series(words).array.take(self.column.codes))

    def by_row(self, values: Array, nullable: str) -> pd.Series:
        """From one value for each word."""
        codes = self.column.codes
        if self.present.all():
            return pd.Series(values[codes], copy=False)
        return pd.Series(values[codes], dtype=nullable).mask(~self.present[codes])


def _words_of(name: str, column: Column, markers: Markers) -> _Words:
    words = _unguarded(column.words)
    present = ~among(words, MISSING) & ~markers.words_marked(name, words)
    return _Words(name, Column(column.codes, words, column.exact), present)


def typed_table(
    columns: list[tuple[str, Column]], lines: Array, sep: str | None, options: ReadOptions
) -> pd.DataFrame:
    names = _unguarded(pa.array([name for name, _ in columns])).to_pylist()
    markers = Markers(options, names)
    every = [
        _words_of(name, cells, markers) for name, (_, cells) in zip(names, columns, strict=True)
    ]
    evidence = {mark for words in every if len(words.marks) == 1 for mark in words.marks}
    typed = {}
    for k, words in enumerate(every):
        is_padded = not words.is_plain and matches(words.written, r"0\d+").any()
        if words.name in options.text or is_padded:
            column = words.as_text()
        elif not words.marks:
            column = _truths_or_text(words)
        elif options.decimal in words.marks or len(words.marks) == 1:
            column = _numbers(words, options.decimal if len(words.marks) > 1 else min(words.marks))
        else:
            column = _numbers(words, _settle_mark(words, lines, evidence, sep))
        if words.name in options.groups:
            column = _with_ids_apart(words, column)
        typed[k] = markers.without_marked_numbers(words.name, column)
    markers.warn_of_unused()
    return pd.DataFrame(typed, copy=False).set_axis(names, axis=1)


def _truths_or_text(words: _Words) -> pd.Series:
    lowered = pc.utf8_lower(words.column.words)
    if among(lowered, _TRUE + _FALSE)[words.present].all():
        return words.by_row(among(lowered, _TRUE), "boolean")
    return words.as_text()


def _numbers(words: _Words, mark: str | None) -> pd.Series:
    written = words.written
    exact = words.column.exact
    if not words.is_plain or mark == ",":
        other = "." if mark == "," else ","
        written = pc.replace_substring_regex(written, rf"^\+|[{other}{_GROUPING}]", "")
        written = pc.replace_substring(pc.replace_substring(written, "−", "-"), ",", ".")
    stored = np.zeros(len(words.present)) if exact is None else np.nan_to_num(exact)
    is_whole = _all_match(written, r"-?\d+") and not (stored[words.present] % 1).any()
    is_whole = is_whole and bool(words.present.any())
    longest = pc.max(pc.binary_length(written)).as_py() or 0
    if is_whole and (longest > _MOST_DIGITS or np.abs(stored).max() >= 10.0**_MOST_DIGITS):
        return words.as_text()
    values = stored.astype(np.int64 if is_whole else float)
    if (parsed := words.measurements) is None:
        parsed = np.asarray(written.cast(pa.int64() if is_whole else pa.float64()))
    values[words.is_written] = parsed
    return words.by_row(values, "Int64" if is_whole else "float64")


def _settle_mark(words: _Words, lines: Array, evidence: set[str], sep: str | None) -> str:
    """For a column that reads either way, as 1.234 does."""
    has_mark = words.is_written & matches(words.column.words, ".*[.,].*")
    if not has_mark.any():
        return "."
    row = int(has_mark[words.column.codes].argmax())
    cell = words.column.words[int(words.column.codes[row])].as_py()
    shown = "." if "." in cell else ","
    if evidence == {shown} or (shown == "," and len(evidence) == 1):
        return next(iter(evidence))
    is_usual = (shown == ",") == (sep == ";")
    if not evidence and is_usual and not _suggests_thousands(words, has_mark, shown):
        return shown
    raise PyBeQutError(
        f"in the column {words.name!r}, {cell!r} on line {lines[row]} could have decimals or "
        f"thousands. Give {option('decimal', '.')} or {option('decimal', ',')}."
    )


def _suggests_thousands(words: _Words, has_mark: Array, mark: str) -> bool:
    """As 858 does beside 1.200: a program that keeps three decimals would write 858.000."""
    values = np.abs(_numbers(words, mark).to_numpy(dtype=float, na_value=np.nan))
    marked = has_mark[words.column.codes]
    whole = values[~marked & (values > 0)]
    keeps_zeros = matches(words.column.words.filter(has_mark), ".*0").any()
    return bool(len(whole) and (keeps_zeros or whole.max() > 2 * values[marked].max()))


def _with_ids_apart(words: _Words, column: pd.Series) -> pd.Series:
    if column.nunique() == pc.count_distinct(words.column.words.filter(words.present)).as_py():
        return column
    spellings = words.as_text()
    twins = spellings[spellings.groupby(column).transform("nunique") > 1].unique()
    warn(f"The ids {listed(twins)} in {words.name!r} are equal as numbers, but are kept apart.")
    return spellings
