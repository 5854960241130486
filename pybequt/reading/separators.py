"""Tell a text table's separator from its first lines."""

import csv
import io
import itertools
import re
from collections import Counter

from pybequt.errors import PyBeQutError, named
from pybequt.reading.cells import is_number

# Stands for any run of spaces and tabs.
WHITESPACE = ""
# In order of preference: a comma may also be a decimal mark, and a space part of a label.
_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
_SAMPLE_ROWS = 200


def sample_rows(start: str, sep: str, header: int | None) -> list[list[str]]:
    """The first rows from the header on, without blank ones and comments."""
    if sep == WHITESPACE:
        start = re.sub(r"[ \t]+(?=[\r\n]|$)", "", start).replace("\t", " ")
    lines = itertools.islice(io.StringIO(start, newline=""), (header or 1) - 1, None)
    reader = csv.reader(lines, delimiter=sep or " ", skipinitialspace=sep != " ")
    rows = []
    try:
        for row in itertools.islice(reader, _SAMPLE_ROWS):
            if any(map(str.strip, row)) and not re.match(r"#(?!\w)", row[0]):
                rows.append(row)
    except csv.Error:
        pass  # An unclosed quotation mark, which is reported when the whole file is split.
    return rows


def _regularity(rows: list[list[str]], sep: str) -> float:
    """The share of the rows that have the commonest number of fields."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths or (sep == "," and widths.keys() == {2} and _is_decimal_column(rows)):
        return 0.0
    # A tab or a semicolon on most lines is no accident, even where short rows are not padded.
    regular = widths.total() if sep in ("\t", ";") else widths.most_common(1)[0][1]
    return regular / len(rows) * (0.5 if sep == WHITESPACE else 1.0)


def _is_decimal_column(rows: list[list[str]]) -> bool:
    """Whether no line with a comma could be a header."""
    return all(row[1].strip().isdecimal() for row in rows if len(row) == 2)


def _is_even(rows: list[list[str]]) -> bool:
    return len({len(row) for row in rows}) == 1


def _detected(start: str, header: int | None) -> str:
    samples = {sep: sample_rows(start, sep, header) for sep in _SEPARATORS}
    scores = {sep: _regularity(rows, sep) for sep, rows in samples.items()}
    best = max(scores, key=lambda sep: scores[sep])
    spaced = samples[WHITESPACE]
    if scores[best] <= 0.25:
        return ";"
    mixes_tabs_and_spaces = best == "\t" and not _is_even(samples[best]) and _is_even(spaced)
    return WHITESPACE if mixes_tabs_and_spaces and any(map(is_number, spaced[1])) else best


def find_separator(start: str, given: str | None, header: int | None) -> str:
    sep = "\t" if given == "\\t" else given
    if sep is None:
        sep = _detected(start, header)
    elif not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n':
        raise PyBeQutError(f"{named('sep')} must be one character, such as ';'; got {sep!r}.")
    if sep not in (" ", WHITESPACE):
        return sep
    # Where every line has equally many single spaces, two in a row hold an empty cell.
    rows = sample_rows(start, " ", header)
    has_empty_cells = _is_even(rows) and all(rows[0][1:]) and not all(map(all, rows))
    return " " if has_empty_cells else WHITESPACE
