"""Find the table among the rows of a file or sheet: past titles, notes and empty space."""

import re
import unicodedata
from collections import Counter
from typing import Any, NamedTuple

from pybequt.errors import PyBeQutError, listed, warn

MISSING = frozenset(("", "NA", "<NA>", ".", "NaN", "nan", "NULL", "\\N", "#N/A", "#NV"))
_INVISIBLE = " \t\r\n\xa0\u202f\u2009\u3000\u200b\u200e\u200f\u202a\u202c\u2060"
_LOOKS_NUMERIC = re.compile(r"[-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?|\d+[-/]\d+[-/]\d+(?:[ T].*)?")
_TOTAL = re.compile(
    r"(?:grand |sub)?(?:totals?|sum|summe|somme|gesamt|average|mean|moyenne)\s*:?", re.I
)


class Row(NamedTuple):
    line: int
    cells: list[Any]


class RawTable(NamedTuple):
    names: list[str]
    columns: list[list[Any]]
    lines: list[int]


def _tidy(cell: Any) -> Any:
    return unicodedata.normalize("NFC", cell.strip(_INVISIBLE)) if isinstance(cell, str) else cell


def _filled(row: Row) -> list[int]:
    return [k for k, cell in enumerate(row.cells) if cell != ""]


def _is_number(cell: Any) -> bool:
    return not isinstance(cell, str) or _LOOKS_NUMERIC.fullmatch(cell) is not None


def _is_wordy(row: Row) -> bool:
    numbers = [_is_number(row.cells[k]) for k in _filled(row)]
    return sum(numbers) <= len(numbers) / 2 and not all(numbers)


def _header_position(rows: list[Row]) -> int:
    """The widest of the wordy rows above the data; a title or a note fills fewer cells."""
    sizes = [len(_filled(row)) for row in rows[:200]]
    usual = Counter(size for size in sizes if size > 1 or max(sizes) == 1).most_common(1)[0][0]
    for position, row in enumerate(rows[:200]):
        size, following = sizes[position], rows[position + 1 : position + 2]
        is_comment = str(row.cells[0]).startswith("#") and size < usual
        if size < max(usual - 1, min(usual, 2)) or is_comment:
            continue
        plain_next = following and not any(map(_is_number, following[0].cells))
        if following and size < len(_filled(following[0])) and plain_next and row.cells[0] != "":
            continue
        if any(_is_number(row.cells[k]) for k in _filled(row)) and (
            plain_next or not _is_wordy(row)
        ):
            if plain_next:
                continue
            break
        return position
    raise PyBeQutError(
        "found no line of column names above the numbers. Add one, or give header= (--header), "
        "the line that holds them."
    )


def _is_units(body: list[Row]) -> bool:
    """Whether the first row has no number, and words above two or more columns of numbers."""
    first, below = body[0], body[1:50]
    if len(below) < 2 or any(_is_number(first.cells[k]) for k in _filled(first)):
        return False
    worded = [k for k in _filled(first) if first.cells[k] not in MISSING]
    cells = [[row.cells[k] for row in below if k in _filled(row)] for k in worded]
    return sum(bool(own) and all(map(_is_number, own)) for own in cells) > 1


def _is_footer(body: list[Row]) -> bool:
    last, filled = body[-1], _filled(body[-1])
    first = last.cells[filled[0]]
    if _is_number(first) or any(first in row.cells for row in body[:-1]):
        return False
    is_remark = " " in first or not first[0].isalnum() or last.line > body[-2].line + 1
    return _TOTAL.fullmatch(first) is not None or (len(filled) == 1 and is_remark)


def _without_extras(body: list[Row], head: Row) -> list[Row]:
    """Drop repeated headers, comments, a row of units, and notes or totals below the table."""
    full = max(2, len(_filled(head)) - 1)
    body = [row for row in body if row.cells != head.cells]
    body = [row for row in body if str(row.cells[0])[:1] != "#" or len(_filled(row)) >= full]
    skipped = [body.pop(0)] if body and _is_units(body) else []
    while len(body) > 1 and len(_filled(head)) > 1 and _is_footer(body):
        skipped.append(body.pop())
    if skipped:
        lines = (f"{row.line} ({row.cells[_filled(row)[0]][:40]!r})" for row in sorted(skipped))
        warn(f"Skipped units, notes or totals on line {', '.join(lines)}.")
    return body


def find_table(rows: list[Row], header: int | None) -> RawTable:
    rows = [Row(row.line, list(map(_tidy, row.cells))) for row in rows if row.line >= (header or 0)]
    rows = [row for row in rows if _filled(row)]
    if len(rows) < 2:
        raise PyBeQutError("it holds no table: a line of column names, and rows below it.")
    position = 0 if header else _header_position(rows)
    head = rows[position]
    body = _without_extras(rows[position + 1 :], head)
    if not body:
        raise PyBeQutError("it has column names but no rows.")
    names = [" ".join(str(cell).splitlines()) for cell in head.cells]
    # R's write.table leaves the row names without a heading.
    is_one_wider = all(len(row.cells) == len(names) + 1 for row in body)
    if is_one_wider and any(row.cells[-1] != "" for row in body):
        if len({row.cells[0] for row in body}) < len(body):
            raise PyBeQutError(
                f"every row has one field more than the {len(names)} names on line {head.line}. "
                "Name that column, or give sep= if the comma is a decimal mark."
            )
        names.insert(0, "")
    for row in body:
        if _filled(row)[-1] >= len(names):
            raise PyBeQutError(
                f"line {row.line} has {len(row.cells)} fields, but line {head.line} names "
                f"{len(names)} columns. Quote cells with the separator, or give sep= or header=."
            )
    columns = [
        [row.cells[k] if k < len(row.cells) else "" for row in body] for k in range(len(names))
    ]
    kept = [k for k, name in enumerate(names) if name or any(cell != "" for cell in columns[k])]
    if not names[kept[0]] and len(set(columns[kept[0]])) == len(body):
        row_names = kept.pop(0)
        # Row numbers say nothing, but row labels may be the only ids there are.
        if not all(map(_is_number, columns[row_names])):
            names[row_names] = "row_names"
            kept.append(row_names)
    names = [names[k] or f"column_{k + 1}" for k in kept]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        warn(f"Several columns are named {listed(repeated)}; a model cannot use those.")
    return RawTable(names, [columns[k] for k in kept], [row.line for row in body])
