"""R's .rds and .rda files, whose classes say what the numbers in a column mean."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pybequt.errors import listed, warn
from pybequt.reading.labels import Labelled
from pybequt.reading.options import choose_sheet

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


def _table(frame: _Classed) -> Labelled:
    columns: dict[str, pd.Series] = {}
    labels = {}
    for key, column in frame.value.items():
        name = str(key)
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
            columns[heading] = _converted(heading, column, values) if is_classed else values
        if is_classed and (coded := column.attributes.get("labels")) is not None:
            labels[name] = dict(zip(coded.values.tolist(), _names(coded), strict=True))
    return Labelled(pd.DataFrame(columns), labels)


def read_r(file: Path, sheet: str | None) -> Labelled:
    import rdata

    # rdata objects to an extension that does not suit the content, and then reads it.
    with warnings.catch_warnings(action="ignore"):
        content = rdata.read_rds(file, default_encoding="utf-8", constructor_dict=_EveryClass())
    objects = content if isinstance(content, dict) else {sheet or "": content}
    frames = {
        str(name): value
        for name, value in objects.items()
        if isinstance(value, _Classed) and "data.frame" in value.classes
    }
    return _table(choose_sheet(frames, sheet, "data frame"))
