"""Files as people save them, read into a data frame."""

from pybequt.reading.table import as_table, read_table

__all__ = ["as_table", "read_table"]
