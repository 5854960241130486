"""Files as people save them, read into a data frame."""

from pybequt.reading.table import Data, as_table, read_table

__all__ = ["Data", "as_table", "read_table"]
