"""Workbooks, and formats that carry their own types, each through its library."""

import io
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from pybequt.errors import PyBeQutError, listed, nearest
from pybequt.reading.cells import CellOptions
from pybequt.reading.layout import Row

_Table = TypeVar("_Table")
_Reader = Callable[[Path, str | None], pd.DataFrame]


def _choose(tables: Mapping[str, _Table], sheet: str | None, kind: str) -> _Table:
    if sheet is not None and sheet not in tables:
        raise PyBeQutError(f"it has no {kind} {sheet!r}. {nearest(sheet, tables)}")
    if not tables:
        raise PyBeQutError(f"it holds no {kind} with a table.")
    if sheet is None and len(tables) > 1:
        raise PyBeQutError(
            f"it holds the {kind}s {listed(tables, 20)}. Choose with sheet= (--sheet)."
        )
    return tables[sheet or next(iter(tables))]


def workbook_rows(content: bytes, sheet: str | None) -> list[Row]:
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {}
        for about in book.sheets_metadata:
            visible = about.visible == calamine.SheetVisibleEnum.Visible
            if about.typ == calamine.SheetTypeEnum.WorkSheet and (visible or sheet is not None):
                sheets[about.name] = book.get_sheet_by_name(about.name)
    except calamine.CalamineError as error:
        raise PyBeQutError(f"it is not a readable workbook ({error}).") from None
    if sheet is None:
        # A cover page or a column of notes is no rival to a table.
        tables = {name: s for name, s in sheets.items() if s.height > 1 and s.width > 1}
        sheets = tables or {name: s for name, s in sheets.items() if s.height > 1}
    chosen = _choose(sheets, sheet, "sheet")
    grid = chosen.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in chosen.merged_cell_ranges or []:
        # An id merged down its rows belongs to each of them.
        for cells in grid[top + 1 : bottom + 1]:
            if left < len(cells):
                cells[left] = grid[top][left]
    return [Row(line, list(cells)) for line, cells in enumerate(grid, 1)]


def _read_r(file: Path, sheet: str | None) -> pd.DataFrame:
    import rdata

    # rdata warns of every class it does not know, such as tibbles, and then reads the frame.
    with warnings.catch_warnings(action="ignore"):
        content = rdata.read_rds(file, default_encoding="utf-8")
    objects = content if isinstance(content, dict) else {sheet or "": content}
    frames = {
        str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)
    }
    return _choose(frames, sheet, "data frame").reset_index(drop=True)


def _read_with_pyreadstat(function: str) -> _Reader:
    def read(file: Path, sheet: str | None) -> pd.DataFrame:
        try:
            import pyreadstat
        except ImportError:
            raise PyBeQutError(
                "SAS, Stata and SPSS files need the stats-files extra: pip install pyreadstat."
            ) from None
        table, about = getattr(pyreadstat, function)(str(file))
        for name, labels in about.variable_value_labels.items():
            # A measurement with one labelled code stays a number.
            if table[name].dropna().isin(list(labels)).all():
                levels = list(
                    dict.fromkeys(
                        labels[code]
                        for code in sorted(labels, key=lambda c: (isinstance(c, str), c))
                    )
                )
                table[name] = pd.Categorical(table[name].map(labels), categories=levels)
        return table

    return read


TYPED_READERS: dict[str, _Reader] = {
    **dict.fromkeys((".parquet", ".pq"), lambda file, sheet: pd.read_parquet(file)),
    **dict.fromkeys((".rds", ".rda", ".rdata"), _read_r),
    **dict.fromkeys((".sav", ".zsav"), _read_with_pyreadstat("read_sav")),
    ".dta": _read_with_pyreadstat("read_dta"),
    ".sas7bdat": _read_with_pyreadstat("read_sas7bdat"),
    ".xpt": _read_with_pyreadstat("read_xport"),
}


def read_typed(
    reader: _Reader, file: Path, sheet: str | None, options: CellOptions
) -> pd.DataFrame:
    try:
        table = reader(file, sheet)
    except (PyBeQutError, MemoryError):
        raise
    except Exception as error:
        # Each library has its own exceptions for a damaged file.
        raise PyBeQutError(f"it is damaged, or not a {file.suffix} file ({error}).") from None
    table = table.rename(columns=lambda name: str(name).strip())
    codes: list[Any] = [
        *options.missing,
        *pd.to_numeric(pd.Series(list(options.missing)), errors="coerce").dropna(),
    ]
    return table.mask(table.isin(codes)) if codes else table
