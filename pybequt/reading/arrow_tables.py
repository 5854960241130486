"""Parquet files, and the tables of pyarrow and polars."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from pybequt.reading.labels import Labelled
from pybequt.reading.options import ReadOptions


def _as_text(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """For categories that are kept in the order of their first rows, which means nothing."""
    return frame.assign(**{name: frame[name].astype(object) for name in names})


def _with_whole_numbers(frame: pd.DataFrame, table: pa.Table) -> pd.DataFrame:
    """Beside a null, integers arrive as floats, in which long ids run together."""
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count and name in frame:
            dtype = pd.UInt64Dtype() if column.type == pa.uint64() else pd.Int64Dtype()
            frame[name] = pd.array(column.to_pandas(integer_object_nulls=True).to_numpy(), dtype)
    return frame


def from_other_library(data: Any) -> pd.DataFrame:
    frame = pd.DataFrame(data.to_pandas())
    table = data.to_arrow() if hasattr(data, "to_arrow") else data
    if isinstance(table, pa.Table | pa.RecordBatch):
        frame = _with_whole_numbers(frame, table)
    schema = getattr(data, "schema", None)
    if schema is None or b"pandas" in (getattr(schema, "metadata", None) or {}):
        return frame
    categorical = frame.select_dtypes("category")
    # A polars Enum declares its order, and arrives as an ordered category.
    return _as_text(frame, [name for name in categorical if not frame[name].cat.ordered])


def read_parquet(file: Path, options: ReadOptions) -> Labelled:
    """A file, or a folder of partitions."""
    import pyarrow.parquet

    table = pyarrow.parquet.read_table(file)
    from_polars = [
        field.name
        for field in table.schema
        if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or {})
    ]
    frame = _as_text(_with_whole_numbers(table.to_pandas(), table), from_polars)
    if file.is_dir():
        # What a folder is partitioned by arrives as a category, even where it is a number.
        for name in {folder.name.partition("=")[0] for folder in file.rglob("*=*")}:
            if name in frame:
                frame[name] = frame[name].astype(object).infer_objects()
    return Labelled(frame)
