"""Find the table among the cells: past titles, notes and empty space. What leaves is counted."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pybequt.errors import PyBeQutError, listed, named, option, warn
from pybequt.reading.cells import MISSING, NUMBER_OR_DATE, Cells, Column, is_number
from pybequt.support.arrays import Array

_SAMPLE_ROWS = 200
_TOTAL = re.compile(
    r"(?:grand |sub)?(?:totals?|sum|summe|somme|gesamt|average|mean|moyenne)\s*:?", re.I
)


class Layout(NamedTuple):
    """`source` says, for messages, where the names came from."""

    names: list[str]
    body: Cells
    source: str


def _filled(row: list[str]) -> list[str]:
    return [cell for cell in row if cell]


def _is_wordy(row: list[str]) -> bool:
    numbers = [is_number(cell) for cell in _filled(row)]
    return sum(numbers) <= len(numbers) / 2


def _no_header_advice() -> str:
    return (
        f"If it has no header, name its columns with {option('names')}; else give "
        f"{option('header')}, the line that holds the names."
    )


def _heads_visits(row: list[str], below: list[list[str]]) -> bool:
    """As "animal,diet,0,1,3,7" does: rising numbers, after a word that is unlike those below it."""
    numbers = [
        float(cell.replace(",", ".")) for cell in row if re.fullmatch(r"-?\d+([.,]\d+)?", cell)
    ]
    words = len(_filled(row)) - len(numbers)
    if len(numbers) < 2 or (np.diff(numbers) <= 0).any() or any(map(is_number, row[:words])):
        return False
    is_unlike = False
    for word, *others in itertools.islice(zip(row, *below, strict=True), words):
        if word in others:
            return False
        are_numbered = all(re.search(r"\d", other) for other in others)
        is_unlike |= are_numbered and not re.search(r"\d", word)
        is_unlike |= len(set(others)) <= len(others) / 3
    return is_unlike


def _header_position(rows: list[list[str]]) -> int:
    """The widest of the wordy rows above the data; a title or a note fills fewer cells."""
    sizes = [len(_filled(row)) for row in rows]
    usual = Counter(size for size in sizes if size > 1 or max(sizes) == 1).most_common(1)[0][0]
    for position, (row, size) in enumerate(zip(rows, sizes, strict=True)):
        following = rows[position + 1 : position + 2]
        is_comment = row[0].startswith("#") and size < usual
        if size < max(usual - 1, min(usual, 2)) or is_comment:
            continue
        words_follow = following and not any(map(is_number, following[0]))
        if words_follow and ((size < sizes[position + 1] and row[0]) or any(map(is_number, row))):
            continue
        if _is_wordy(row) or _heads_visits(row, rows[position + 1 :]):
            return position
        break
    raise PyBeQutError(f"found no line of column names above the numbers. {_no_header_advice()}")


def _words_above_numbers(row: list[str], below: list[list[str]]) -> int:
    """In how many columns of numbers this row has a word."""
    count = 0
    for cell, *others in zip(row, *below, strict=True):
        present = [other for other in others if other not in MISSING]
        is_word = cell not in MISSING and not is_number(cell)
        count += is_word and bool(present) and all(map(is_number, present))
    return count


def _doubt_header(head: list[str], line: int, body: Cells) -> None:
    """A first row of data can pass for names, if it is mostly words."""
    below = body.rows(_SAMPLE_ROWS)
    if _words_above_numbers(head, below) or _heads_visits(head, below):
        return
    recurs = any(cell and cell in others for cell, *others in zip(head, *below, strict=True))
    has_number = any(map(is_number, head))
    problem = f"line {line} ({listed(_filled(head))}) looks like data, not like column names."
    if recurs and has_number:
        raise PyBeQutError(f"{problem} {_no_header_advice()}")
    if recurs or has_number:
        warn(f"The file's {problem} {_no_header_advice()}")


def _report(what: str, cells: Cells, skipped: Array) -> None:
    if rows := np.flatnonzero(skipped).tolist():
        lines = [f"{cells.lines[k]} ({_filled(cells.row(k))[0][:40]!r})" for k in rows[:6]]
        more = f" and {len(rows) - 6} more" if len(rows) > 6 else ""
        count = f"{len(rows)} rows" if len(rows) > 1 else "1 row"
        warn(f"Skipped {count} of {what}: line {', '.join(lines)}{more}.")


def _comments(body: Cells, width: int) -> Array:
    """Ids may start with # too, so a comment is also a short row without numbers."""
    marked = body.columns[0].rows_matching("#.*") & ~body.columns[0].rows_among(MISSING)
    if marked.any():
        marked &= body.filled() < max(2, width - 1)
        for column in body.columns[1:]:
            marked &= ~column.rows_matching(NUMBER_OR_DATE)
    return marked


def _is_footer(body: Cells, position: int) -> bool:
    filled = _filled(body.row(position))
    first = filled[0]
    after_gap = body.lines[position] > body.lines[position - 1] + 1
    is_remark = len(filled) == 1 and (" " in first or not first[0].isalnum() or after_gap)
    if is_number(first) or not (is_remark or _TOTAL.fullmatch(first)):
        return False
    return not any(column.rows_among([first])[:position].any() for column in body.columns)


def _without_extras(body: Cells, head: list[str]) -> Cells:
    width = len(_filled(head))
    repeats = np.ones(len(body), dtype=bool)
    for column, name in zip(body.columns, head, strict=False):
        repeats &= column.rows_among([name]) if repeats.any() else False
    skipped = repeats | _comments(body, width)
    _report("comments or repeated names", body, skipped)
    body = body[~skipped]
    skipped = np.zeros(len(body), dtype=bool)
    rows = body.rows(50)
    if len(rows) > 2 and not any(map(is_number, rows[0])):
        skipped[0] = _words_above_numbers(rows[0], rows[1:]) > 1
    last = len(body) - 1
    while last > 0 and width > 1 and _is_footer(body, last):
        skipped[last] = True
        last = last - 1
    _report("units, notes or totals", body, skipped)
    return body[~skipped]


def _without_header(cells: Cells, names: list[str]) -> Layout:
    titles = np.cumprod((cells.filled() == 1) & (cells.fields < len(names))).astype(bool)
    _report("titles", cells, titles)
    rows = (body := cells[~titles]).rows(_SAMPLE_ROWS)
    if rows and not any(map(is_number, rows[0])) and _words_above_numbers(rows[0], rows[1:]):
        raise PyBeQutError(
            f"line {body.lines[0]} ({listed(_filled(rows[0]))}) looks like column names. To "
            f"replace them, give {option('header', int(body.lines[0]))} too."
        )
    return Layout(names, _without_extras(body, names), named("names"))


def find_table(cells: Cells, header: int | None, names: Sequence[str] | None) -> Layout:
    cells = cells[(cells.filled() > 0) & (cells.lines >= (header or 0))]
    if len(cells) < (1 if names and not header else 2):
        raise PyBeQutError("it holds no table: a line of column names, and rows below it.")
    if names and not header:
        layout = _without_header(cells, list(names))
    else:
        rows = cells.rows(_SAMPLE_ROWS)
        position = 0 if header else _header_position(rows)
        head = rows[position]
        line = int(cells.lines[position])
        # A title is no row of the table, but one that has numbers may have been meant as one.
        numeric = [len(_filled(row)) > 1 and any(map(is_number, row)) for row in rows[:position]]
        _report("numbers above the column names", cells, np.array(numeric, dtype=bool))
        body = _without_extras(cells[position + 1 :], head)
        if not header:
            _doubt_header(head, line, body)
        headings = [" ".join(cell.splitlines()) for cell in head[: cells.fields[position]]]
        layout = Layout(list(names or headings), body, named("names") if names else f"line {line}")
    if not len(layout.body):
        raise PyBeQutError("it has column names but no rows.")
    if names and len(names) > (widest := layout.body.fields.max()):
        raise PyBeQutError(f"it has {widest} columns, but {named('names')} gives {len(names)}.")
    return layout


def with_row_names(layout: Layout, is_quoted: bool) -> Layout:
    """R's write.table leaves the row names without a heading. It quotes them by default."""
    names, body, source = layout
    if (body.fields != len(names) + 1).any() or body.columns[len(names)].rows_among([""]).all():
        return layout
    # Without R's quotes, the first column could as well be the ids that the first name heads.
    if not (is_quoted and body.columns[0].is_unique()):
        raise PyBeQutError(
            f"every row has one field more than the {len(names)} names on {source}, and there is "
            f"no telling which lacks its name. Name them all with {option('names')} and "
            f"{option('header')}, or give {option('sep')} if the comma is a decimal mark."
        )
    return Layout(["", *names], body, source)


def named_columns(layout: Layout) -> list[tuple[str, Column]]:
    names, body, source = layout
    for column in body.columns[len(names) :]:
        if (extra := np.flatnonzero(~column.rows_among([""]))).size:
            raise PyBeQutError(
                f"line {body.lines[extra[0]]} has {body.fields[extra[0]]} fields, but {source} "
                f"names {len(names)} columns. Quote cells with the separator, or give "
                f"{option('sep')} or {option('header')}."
            )
    last_named = max(k for k, name in enumerate(names) if name)
    if (short := body.lines[body.fields <= last_named]).size:
        warn(
            f"{len(short)} of {len(body)} rows have fewer fields than there are columns (line "
            f"{listed(short)}). Their last cells are taken to be missing."
        )
    kept = [
        (name or f"column_{k + 1}", column.compacted())
        for k, (name, column) in enumerate(zip(names, body.columns, strict=False))
        if name or not column.rows_among([""]).all()
    ]
    if kept[0][0] not in names and kept[0][1].is_unique():
        # Row numbers say nothing, but row labels may be the only ids there are.
        row_names = kept.pop(0)[1]
        if not row_names.rows_matching(NUMBER_OR_DATE).all():
            kept.append(("row_names", row_names))
    if repeated := [name for name, count in Counter(n for n, _ in kept).items() if count > 1]:
        warn(f"Several columns are named {listed(repeated)}; a model cannot use those.")
    return kept
