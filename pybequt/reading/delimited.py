"""Split a text table into cells, with pyarrow's parser."""

import csv
import io
import re
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pybequt.errors import PyBeQutError, option
from pybequt.reading.cells import MISSING, Cells, column_of, is_number
from pybequt.reading.separators import WHITESPACE, find_separator, sample_rows
from pybequt.support.arrays import Array

_SAMPLE_BYTES = 1 << 18
_BLOCK_BYTES = 1 << 21
# Takes the place of separators that pyarrow cannot: runs of spaces, and characters past ASCII.
_STAND_IN = b"\x1f"


def split_text(content: bytes, sep: str | None, header: int | None) -> tuple[Cells, str]:
    """The cells of UTF-8 text, and its separator."""
    if hint := re.match(rb'"?sep=([ -~\t])"?[,;\t]*(?=\r|\n)', content):
        sep = sep or hint[1].decode()
        content = content[hint.end() :]
    start = content[:_SAMPLE_BYTES].decode(errors="ignore")
    if len(content) > _SAMPLE_BYTES:
        start = start[: max(start.rfind("\n"), start.rfind("\r"))]
    sep = find_separator(start, sep, header)
    sample = sample_rows(start, sep, header)
    width = Counter(map(len, sample)).most_common(1)[0][0] if sample else 1
    content, delimiter = _for_parser(content, sep)
    columns, fields = _parsed(content, delimiter, width)
    # Each column's text is let go as soon as its distinct words are known.
    breaks = np.zeros(len(fields), dtype=np.int32)
    encoded = []
    while columns:
        if b'"' in content:
            breaks += _line_breaks(columns[0])
        encoded.append(column_of(columns.pop(0)))
    cells = Cells(encoded, np.cumsum(breaks + 1, dtype=np.int32) - breaks, fields)
    if breaks.any():
        _check_quotes(content, delimiter, cells, breaks, sample[-1] if sample else [])
    return cells, sep


def _line_breaks(column: Any) -> Array:
    counts = [np.asarray(pc.count_substring(column, end)) for end in ("\n", "\r")]
    return np.asarray(np.maximum(*counts))


def _for_parser(content: bytes, sep: str) -> tuple[bytes, str]:
    mark = sep.encode()
    if sep == WHITESPACE:
        content = re.sub(rb'[ \t]*("[^"]*"|[^ \t\r\n]+)[ \t]*', rb"\1" + _STAND_IN, content)
        content = re.sub(_STAND_IN + rb"(?=[\r\n]|\Z)", b"", content)
        mark = _STAND_IN
    elif len(mark) > 1:
        content = content.replace(mark, _STAND_IN)
        mark = _STAND_IN
    if sep != " " and b' "' in content:
        # The parser sees a quotation mark only at the very start of a cell.
        cell_start = rb"(^|[\r\n" + re.escape(mark) + rb"])"
        content = re.sub(cell_start + rb' *("[^"]*(?:""[^"]*)*")', rb"\1\2", content)
    return content if content.endswith((b"\n", b"\r")) else content + b"\n", mark.decode()


def _parsed(content: bytes, delimiter: str, width: int) -> tuple[list[Any], Array]:
    """Columns of text with every record, blank and ragged ones too, and each record's fields."""
    ragged: dict[int, list[str]] = {}

    def set_aside(row: Any) -> str:
        reader = csv.reader(io.StringIO(row.text, newline=""), delimiter=delimiter)
        try:
            ragged[row.number - 1] = next(reader, [])
        except csv.Error:
            ragged[row.number - 1] = [row.text]
        return "skip"

    names = [str(k) for k in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=b'"' in content,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        raise PyBeQutError(
            f"it has a quotation mark that never closes, or a line of megabytes ({error})."
        ) from None
    fields = np.full(len(table) + len(ragged), width, dtype=np.int32)
    if not ragged:
        return list(table.columns), fields
    fields[list(ragged)] = [len(cells) for cells in ragged.values()]
    order = np.argsort(np.append(np.flatnonzero(fields == width), list(ragged)))
    columns = []
    for k in range(max(width, fields.max())):
        regular = table.column(k).chunks if k < width else [pa.repeat("", len(table))]
        others = pa.array([cells[k] if k < len(cells) else "" for cells in ragged.values()])
        columns.append(pa.chunked_array([*regular, others]).take(order))
    return columns, fields


def _is_record(cells: list[str], typical: list[str]) -> bool:
    """Whether numbers and words stand where a typical row has them."""
    pairs = zip(cells, typical, strict=False)
    known = [(is_number(a.strip()), is_number(b)) for a, b in pairs if not {a, b} & set(MISSING)]
    return any(is_number for is_number, _ in known) and all(
        is_number == is_number_below for is_number, is_number_below in known
    )


def _check_quotes(
    content: bytes, delimiter: str, cells: Cells, breaks: Array, typical: list[str]
) -> None:
    """A note may span lines, but a stray quotation mark swallows the records that follow it."""
    lines = content.splitlines()
    for first, count in zip(cells.lines[breaks > 0], breaks[breaks > 0], strict=True):
        quoted_lines = [line.decode() for line in lines[first - 1 : first + count]]
        try:
            list(csv.reader(quoted_lines, delimiter=delimiter, strict=True))
            later = [line.split(delimiter) for line in quoted_lines[1:]]
            # A stray mark leaves whole records on both sides of the break; a note leaves one.
            is_whole = len(quoted_lines[0].split(delimiter)) >= len(typical)
            records = sum(len(row) == len(typical) and _is_record(row, typical) for row in later)
            is_stray = is_whole + records > 1
        except csv.Error:
            is_stray = True
        if is_stray:
            raise PyBeQutError(f"line {first} has a quotation mark that does not close there.")


def cut_by_position(content: bytes, body: Cells, width: int) -> Cells:
    """Rows set out with spaces, some with a blank cell, which only its position can reveal."""
    every = content.splitlines()
    lines = [every[line - 1].decode().expandtabs() for line in body.lines]
    characters = np.array(lines).view(np.uint32).reshape(len(lines), -1)
    in_use = "".join(np.where((characters > ord(" ")).any(axis=0), "x", " "))
    spans = [run.span() for run in re.finditer("x+", in_use)]
    texts = [[line[start:stop].strip().strip('"') for line in lines] for start, stop in spans]
    cut = Cells(
        [column_of(pa.array(cells)) for cells in texts], body.lines, np.full(len(body), width)
    )
    if len(spans) != width or (cut.filled() != body.filled()).any():
        short = int(np.argmax(body.fields < width))
        raise PyBeQutError(
            f"line {body.lines[short]} has {body.fields[short]} of {width} cells, and the columns "
            "are not aligned, so there is no telling which is blank. Write NA in blank cells, or "
            f"give {option('sep')} if spaces do not separate them."
        )
    return cut
