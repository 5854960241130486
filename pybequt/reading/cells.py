"""The cells of a file or sheet, as text, before anything is known of their meaning."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pybequt.support.arrays import Array

MISSING = ("", "NA", "<NA>", ".", "NaN", "nan", "NULL", "\\N", "#N/A", "#NV")
NUMBER_OR_DATE = r"[-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?|\d+[-/]\d+[-/]\d+(?:[ T].*)?"
_GLANCE = 2000
_INVISIBLE = " \t\r\n\xa0\u202f\u2009\u3000\u200b\u200e\u200f\u202a\u202c\u2060"


def is_number(cell: str) -> bool:
    return re.fullmatch(NUMBER_OR_DATE, cell) is not None


def matches(words: Any, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(words, f"^(?:{pattern})$"), dtype=bool)


def among(words: Any, choices: Any) -> Array:
    return np.asarray(pc.is_in(words, pa.array(list(choices), pa.string())), dtype=bool)


def _normalised(word: str) -> str:
    is_full_width_number = re.fullmatch("[０-９．，＋－]+", word)
    return unicodedata.normalize("NFKC" if is_full_width_number else "NFC", word)


def tidy(words: Any) -> Any:
    """Without surrounding space, and with accents in one form."""
    characters = np.frombuffer(words.buffers()[2] or b"", dtype=np.int8)
    if characters.min(initial=127) > ord(" "):  # Bytes beyond ASCII are negative here.
        return words
    words = pc.utf8_trim(words, _INVISIBLE)
    accented = pc.invert(pc.string_is_ascii(words))
    composed = [_normalised(word) for word in words.filter(accented).to_pylist()]
    return pc.replace_with_mask(words, accented, pa.array(composed)) if composed else words


@dataclass(frozen=True)
class Column:
    """Row k holds `words[codes[k]]`, so that a word that repeats is examined once.

    For a workbook, `exact` holds the value of each word that was stored as a number, else NaN.
    """

    codes: Array
    words: Any
    exact: Array | None = None

    def rows_among(self, choices: Any) -> Array:
        return np.asarray(among(self.words, choices)[self.codes])

    def rows_matching(self, pattern: str) -> Array:
        return np.asarray(matches(self.words, pattern)[self.codes])

    def is_unique(self) -> bool:
        return bool(pc.count_distinct(self.words.take(self.codes)).as_py() == len(self.codes))

    def compacted(self) -> "Column":
        """Without the words of rows that have left."""
        used = np.bincount(self.codes, minlength=len(self.words)) > 0
        codes = (np.cumsum(used, dtype=np.int32) - 1)[self.codes]
        return Column(
            codes, self.words.filter(used), None if self.exact is None else self.exact[used]
        )


def column_of(cells: Any) -> Column:
    if pc.count_distinct(cells[:_GLANCE]).as_py() > 0.9 * _GLANCE:
        # Measurements hardly repeat, and looking for those that do would take the most time.
        whole = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        return Column(np.arange(len(cells), dtype=np.int32), tidy(whole))
    encoded = pc.dictionary_encode(cells)
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.combine_chunks()
    return Column(np.asarray(encoded.indices), tidy(encoded.dictionary))


@dataclass(frozen=True)
class Cells:
    """Each row has the line on which it starts, and the number of fields that it had there."""

    columns: list[Column]
    lines: Array
    fields: Array

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | Array) -> "Cells":
        if isinstance(rows, np.ndarray) and rows.all():
            return self
        columns = [replace(column, codes=column.codes[rows]) for column in self.columns]
        return Cells(columns, self.lines[rows], self.fields[rows])

    def row(self, position: int) -> list[str]:
        return [column.words[int(column.codes[position])].as_py() for column in self.columns]

    def rows(self, most: int) -> list[list[str]]:
        columns = [column.words.take(column.codes[:most]).to_pylist() for column in self.columns]
        return [list(row) for row in zip(*columns, strict=True)]

    def filled(self) -> Array:
        """How many cells of each row are not empty."""
        count = np.zeros(len(self), dtype=np.int32)
        for column in self.columns:
            count += ~column.rows_among([""])
        return count
