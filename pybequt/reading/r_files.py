"""R's .rds and .rda files, whose classes say what the numbers in a column mean."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pybequt.errors import listed, warn
from pybequt.reading.labels import Labelled
from pybequt.reading.options import ReadOptions, choose_sheet

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_NEUTRAL = {
    "AsIs",
    "labelled",
    "vctrs_vctr",
    "numeric",
    "double",
    "integer",
    "character",
    "logical",
}


class _Classed(NamedTuple):
    """An R object as it is stored, with the attributes that rdata would drop."""

    value: Any
    attributes: Mapping[str, Any]

    @property
    def classes(self) -> set[str]:
        return set(map(str, self.attributes["class"]))


class _EveryClass(dict[str, Any]):
    def get(self, key: str, default: Any = None) -> Any:
        return _Classed


def _series(values: Any) -> pd.Series:
    """R's NA is a mask on integers and logicals, NaN in doubles and None in text."""
    values = getattr(values, "values", values)
    if isinstance(values, np.ma.MaskedArray):
        nullable = {"i": "Int64", "b": "boolean"}.get(values.dtype.kind)
        return pd.Series(values.data, dtype=nullable).mask(np.ma.getmaskarray(values))
    return pd.Series(values.tolist() if values.dtype.kind in "OU" else values)


def _names(vector: Any) -> list[str]:
    """rdata gives a named vector as an xarray."""
    return [str(name) for name in vector[vector.dims[0]].values]


def _seconds(values: pd.Series, seconds_per_unit: float, dtype: str) -> pd.Series:
    seconds = np.where(values.isna(), np.nan, values.astype(float)) * seconds_per_unit
    return pd.Series(
        np.round(np.where(np.abs(seconds) < 9e12, seconds, np.nan) * 1e6).astype(dtype)
    )


def _converted(name: str, column: _Classed, values: pd.Series) -> pd.Series:
    classes = column.classes
    attributes = column.attributes
    if "factor" in classes:
        levels = _series(attributes["levels"])
        labels = levels.reindex(values.fillna(0).to_numpy(dtype=int) - 1).to_numpy()
        return pd.Series(pd.Categorical(labels, levels.dropna().unique(), "ordered" in classes))
    if "integer64" in classes:
        whole = pd.Series(np.asarray(column.value, dtype=float).view(np.int64))
        absent = whole == np.iinfo(np.int64).min
        return whole.astype("Int64").mask(absent) if absent.any() else whole
    if classes & {"Date", "POSIXct"}:
        dates = _seconds(values, _SECONDS["days" if "Date" in classes else "secs"], "M8[us]")
        return dates if "Date" in classes else dates.dt.tz_localize("UTC")
    if "difftime" in classes:
        return _seconds(values, _SECONDS[str(attributes["units"][0])], "m8[us]")
    if "haven_labelled" in classes:
        declared = values.isin(np.asarray(attributes.get("na_values", [])).tolist())
        if "na_range" in attributes:
            declared |= values.between(*np.asarray(attributes["na_range"]))
        return values.mask(declared)
    if unknown := sorted(classes - _NEUTRAL):
        warn(
            f"The column {name!r} has the R class {listed(unknown)}, which pybequt does not know. "
            "It is read as R stores it, which may not be what R shows."
        )
    return values


def _table(named_columns: list[tuple[str, Any]]) -> Labelled:
    columns: list[pd.Series] = []
    labels = {}
    for name, column in named_columns:
        is_classed = isinstance(column, _Classed)
        stored = column.value if is_classed else column
        if isinstance(stored, list | dict) or stored.ndim > 2:
            warn(f"The column {name!r} is left out: R holds it as a list, not as single values.")
            continue
        # A matrix, as scale() makes, gives a column for each of its own.
        matrix = getattr(stored, "values", stored).reshape(len(stored), -1)
        for k in range(matrix.shape[1]):
            heading = f"{name}.{k + 1}" if matrix.shape[1] > 1 else name
            values = _series(matrix[:, k])
            values = _converted(heading, column, values) if is_classed else values
            columns.append(values.rename(heading))
        if is_classed and (coded := column.attributes.get("labels")) is not None:
            labels[name] = dict(zip(coded.values.tolist(), _names(coded), strict=True))
    table = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()].unique()
        warn(f"Several columns are named {listed(repeated)}; a model cannot use those.")
    return Labelled(table, labels)


def read_r(file: Path, options: ReadOptions) -> Labelled:
    from rdata.conversion import SimpleConverter
    from rdata.parser import RObjectType

    from pybequt.reading import r_objects

    root = r_objects.parse(file).object
    frame = choose_sheet(r_objects.data_frames(root, options.sheet), options.sheet, "data frame")
    converter = SimpleConverter(_EveryClass(), default_encoding=options.encoding or "utf-8")
    with warnings.catch_warnings():
        # rdata would leave text that it cannot decode as bytes.
        warnings.filterwarnings("error", "Exception while decoding", UserWarning)
        try:
            names = [str(converter.convert(name)) for name in r_objects.attribute(frame, b"names")]
            columns: list[Any] = [
                [] if column.info.type == RObjectType.VEC else converter.convert(column)
                for column in frame.value
            ]
        except UserWarning:
            raise UnicodeError from None
    return _table(list(zip(names, columns, strict=True)))
