"""Tell a file's format, and hand it to its reader."""

from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pybequt.design.build import grouping_column, parse_formulas
from pybequt.errors import PyBeQutError, check_choice, check_count, listed, nearest
from pybequt.files import as_path
from pybequt.limits import check_memory
from pybequt.models import Specification
from pybequt.reading import binary, delimited
from pybequt.reading.cells import CellOptions, typed_table
from pybequt.reading.layout import find_table

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Reading(NamedTuple):
    """The options of `read_table`."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    missing: Collection[str] = ()
    text: Collection[str] = ()


def read_table(
    path: str | PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    missing: Collection[str] = (),
    text: Collection[str] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet or R data; SAS, Stata and SPSS with the `stats-files` extra.

    The options are detected. Where a file is ambiguous, the error names the one to give.

    Parameters
    ----------
    sep, decimal, encoding : str, optional
        The separator of fields, the decimal mark ("." or ",") and the text encoding.
    header : int, optional
        The line, counted from 1, that holds the column names.
    sheet : str, optional
        The sheet of a workbook, or the data frame in an .rda file.
    missing : list of str
        Cells that mean "missing", beside empty ones, NA, NaN, NULL, #N/A and a lone dot.
    text : list of str
        Columns to keep as text, such as ids in which 1.1 and 1.10 differ.
    """
    return read_file(path, None, Reading(sep, decimal, encoding, header, sheet, missing, text))


def read_file(path: str | PathLike[str], group: str | None, reading: Reading) -> pd.DataFrame:
    """`read_table`, which also keeps the ids in the column `group` apart however they look."""
    file = as_path(path)
    if reading.decimal is not None:
        check_choice("decimal", reading.decimal, (".", ","))
    if reading.header is not None:
        check_count("header", reading.header)
    markers, kept = (
        [v] if isinstance(v, str) else list(map(str, v)) for v in (reading.missing, reading.text)
    )
    options = CellOptions(reading.decimal, frozenset(markers), frozenset(kept), group)
    try:
        check_memory(
            20.0 * file.stat().st_size, f"Reading {file.name}", "Keep fewer columns in it."
        )
        table = _read(file, reading, options)
    except FileNotFoundError:
        others = [other.name for other in file.parent.glob("*")]
        hint = nearest(file.name, others)
        raise PyBeQutError(f"There is no file {file}. {hint * hint.startswith('Did')}") from None
    except OSError as error:
        raise PyBeQutError(f"Cannot read {file}: {error.strerror or error}.") from None
    except PyBeQutError as error:
        raise PyBeQutError(f"Cannot read {file}: {error}") from None
    if unknown := [name for name in kept if name not in table]:
        raise PyBeQutError(f"text names {listed(unknown)}. {nearest(unknown[0], table.columns)}")
    return table


def _read(file: Path, reading: Reading, options: CellOptions) -> pd.DataFrame:
    sep, encoding, header, sheet = reading.sep, reading.encoding, reading.header, reading.sheet
    if reader := binary.TYPED_READERS.get(file.suffix.lower()):
        return binary.read_typed(reader, file, sheet, options)
    content = file.read_bytes()
    if content.startswith(b"PAR1"):
        return binary.read_typed(binary.TYPED_READERS[".parquet"], file, sheet, options)
    if content.startswith(_WORKBOOK_STARTS):
        return typed_table(find_table(binary.workbook_rows(content, sheet), header), options, None)
    rows, sep = delimited.split_rows(delimited.decode(content, encoding), sep, header)
    return typed_table(find_table(rows, header), options, sep)


def as_table(data: object, model: Specification | str | None = None) -> pd.DataFrame:
    """The `data` argument as a data frame; `model` is a specification or its grouping column."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | PathLike):
        return read_file(
            data, group_of(model) if isinstance(model, Specification) else model, Reading()
        )
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame(dict(data))
        if hasattr(data, "to_pandas"):
            return pd.DataFrame(data.to_pandas())
    except ValueError as error:
        raise PyBeQutError(f"The data do not form a table: {error}.") from None
    raise PyBeQutError(f"The data must be a data frame or a path; got {type(data).__name__}.")


def group_of(specification: Specification) -> str | None:
    return grouping_column(specification, parse_formulas(specification))
