"""A sheet of an Excel or OpenDocument workbook, as cells."""

import io
from typing import Any

import numpy as np
import pyarrow as pa

from pybequt.errors import PyBeQutError
from pybequt.reading.cells import Cells, Column, tidy
from pybequt.reading.options import choose_sheet


def _column(cells: tuple[Any, ...]) -> Column:
    """A cell that the workbook holds as a number keeps its value, whatever the decimal mark."""
    distinct: dict[tuple[type, Any], int] = {}
    codes = [distinct.setdefault((type(cell), cell), len(distinct)) for cell in cells]
    exact = [cell if kind in (int, float) else np.nan for kind, cell in distinct]
    words = [str(int(c) if kind is float and c.is_integer() else c) for kind, c in distinct]
    return Column(np.array(codes), tidy(pa.array(words, pa.string())), np.array(exact, dtype=float))


def workbook_cells(content: bytes, sheet: str | None) -> Cells:
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {}
        for about in book.sheets_metadata:
            visible = about.visible == calamine.SheetVisibleEnum.Visible
            if about.typ == calamine.SheetTypeEnum.WorkSheet and (visible or sheet is not None):
                sheets[about.name] = book.get_sheet_by_name(about.name, load_merged_cells=True)
    except calamine.CalamineError as error:
        raise PyBeQutError(f"it is not a readable workbook ({error}).") from None
    if sheet is None:
        # A cover page or a column of notes is no rival to a table.
        tables = {name: s for name, s in sheets.items() if s.height > 1 and s.width > 1}
        sheets = tables or {name: s for name, s in sheets.items() if s.height > 1}
    chosen = choose_sheet(sheets, sheet, "sheet")
    grid = chosen.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in chosen.merged_cell_ranges or []:
        # An id merged down its rows belongs to each of them.
        for cells in grid[top + 1 : bottom + 1]:
            if left < len(cells):
                cells[left] = grid[top][left]
    columns = [_column(cells) for cells in zip(*grid, strict=True)]
    return Cells(columns, np.arange(1, len(grid) + 1), np.full(len(grid), len(columns)))
