"""Parquet files, and the tables of pyarrow and polars."""

from pathlib import Path
from typing import Any

import pandas as pd

from pybequt.reading.labels import Labelled


def _as_text(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """For categories that are kept in the order of their first rows, which means nothing."""
    return frame.assign(**{name: frame[name].astype(object) for name in names})


def from_other_library(data: Any) -> pd.DataFrame:
    frame = pd.DataFrame(data.to_pandas())
    schema = getattr(data, "schema", None)
    if schema is None or b"pandas" in (getattr(schema, "metadata", None) or {}):
        return frame
    categorical = frame.select_dtypes("category")
    # A polars Enum declares its order, and arrives as an ordered category.
    return _as_text(frame, [name for name in categorical if not frame[name].cat.ordered])


def read_parquet(file: Path, sheet: str | None) -> Labelled:
    import pyarrow.parquet

    from_polars = [
        field.name
        for field in pyarrow.parquet.read_schema(file)
        if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or {})
    ]
    return Labelled(_as_text(pd.read_parquet(file), from_polars))
