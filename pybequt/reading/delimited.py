"""Bytes to text, and text to rows of cells."""

import codecs
import csv
import gzip
import io
import itertools
import re
import zlib
from collections import Counter

from pybequt.errors import PyBeQutError
from pybequt.reading.layout import Row

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What other code pages, and UTF-8, turn into when they are read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|[ÃÂ][\xa1-\xbf]|[ƒ„†‡ˆ‹‚�¤¦¨¬¯¸]|[a-z]Ž|[a-z][³¹¿][a-z]"
)
# In order of preference: a comma may also be a decimal mark, and a space part of a label.
_SEPARATORS = ("\t", ";", "|", ",", " ")


def decode(content: bytes, encoding: str | None) -> str:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (EOFError, zlib.error) as error:
            raise PyBeQutError(f"the compressed file is damaged ({error}).") from None
    declared = encoding or next((name for m, name in _MARKS.items() if content.startswith(m)), None)
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if declared is None and max(even, odd) > 10 * min(even, odd) + 3:
        declared = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(declared or "utf-8")
    except (LookupError, UnicodeError) as error:
        if declared:
            raise PyBeQutError(f"it is not {declared} text ({error}). Give encoding=.") from None
        text = content.decode("cp1252", errors="replace")
        if "\x00" not in text and (odd_text := _NOT_WESTERN.search(text)):
            line = text.count("\n", 0, odd_text.start()) + 1
            raise PyBeQutError(
                f"it is not UTF-8, and as Windows-1252 line {line} would hold {odd_text[0]!r}. "
                "Give encoding= (--encoding), such as 'cp1250', 'cp1251' or 'mac_roman'."
            ) from None
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise PyBeQutError("it is not a text table, nor a format that its extension names.")
    return text.replace("\ufeff", "")


def _rows(text: str, sep: str, most: int | None = None) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in itertools.islice(reader, most):
            rows.append(Row(line, list(cells)))
            line = reader.line_num + 1
    except csv.Error as error:
        raise PyBeQutError(
            f"line {line} has a quotation mark that never closes ({error})."
        ) from None
    return rows


def _regularity(text: str, sep: str, header: int | None) -> float:
    """The share of the first lines that this separator cuts into the commonest number of fields."""
    try:
        rows = [row for row in _rows(text, sep, 200) if row.line >= (header or 0)]
    except PyBeQutError:
        return 0.0
    rows = [row for row in rows if any(map(str.strip, row.cells)) and row.cells[0][:1] != "#"]
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    if not widths or (sep == "," and widths.keys() == {2} and _is_decimal_column(rows)):
        return 0.0
    # A tab or a semicolon on most lines is no accident, even where short rows are not padded.
    regular = widths.total() if sep in "\t;" else widths.most_common(1)[0][1]
    return regular / len(rows) * (0.5 if sep == " " else 1.0)


def _is_decimal_column(rows: list[Row]) -> bool:
    """Whether no line with a comma could be a header."""
    return all(row.cells[1].strip().isdecimal() for row in rows if len(row.cells) == 2)


def split_rows(text: str, sep: str | None, header: int | None) -> tuple[list[Row], str]:
    if hint := re.match(r'"?sep=(.)"?[,;\t]*(?=\r|\n)', text):
        sep, text = sep or hint.group(1), text[hint.end() :]
    if sep is None:
        scores = {candidate: _regularity(text, candidate, header) for candidate in _SEPARATORS}
        sep = (
            max(scores, key=lambda candidate: scores[candidate])
            if max(scores.values()) > 0.25
            else ";"
        )
    sep = "\t" if sep == "\\t" else sep
    if not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n':
        raise PyBeQutError(f"sep must be one character, such as ';'; got {sep!r}.")
    rows = _rows(text, sep)
    for row in rows:
        # An unclosed quote swallows the following records, separators and all.
        for cell in (cell for cell in row.cells if "\n" in cell or "\r" in cell):
            if sep != " " and cell.count(sep) >= max(2, len(rows[len(rows) // 2].cells) - 1):
                raise PyBeQutError(
                    f"line {row.line} has a quotation mark that does not close there."
                )
    return rows, sep
