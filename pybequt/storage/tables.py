"""A data frame as numeric arrays and a JSON description, with its types and index intact."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pybequt.arrays import Array


def _plain(label: Any) -> Any:
    value = label.item() if isinstance(label, np.number | np.bool_) else label
    return value if isinstance(value, str | int | float) else str(value)


def _encode(values: pd.Index) -> tuple[Array, dict[str, Any]]:
    about: dict[str, Any] = {"name": None if values.name is None else _plain(values.name)}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiu":
        return values.to_numpy(), about | {"kind": "number"}
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(values, "tz", None)
        kind = "date" if isinstance(values, pd.DatetimeIndex) else "duration"
        return values.asi8, about | {"kind": kind, "unit": values.unit, "zone": zone and str(zone)}
    is_category = isinstance(values, pd.CategoricalIndex)
    codes, levels = (values.codes, values.categories) if is_category else pd.factorize(values)
    kind = "category" if is_category else "label"
    return codes.astype(np.int32), about | {"kind": kind, "levels": [_plain(v) for v in levels]}


def _decode(array: Array, about: dict[str, Any]) -> pd.Index:
    values: Any = array
    if about["kind"] in ("date", "duration"):
        values = pd.Index(
            array.view(f"{'M' if about['kind'] == 'date' else 'm'}8[{about['unit']}]")
        )
        values = values.tz_localize("UTC").tz_convert(about["zone"]) if about["zone"] else values
    elif about["kind"] == "category":
        values = pd.Categorical.from_codes(array, about["levels"])
    elif about["kind"] == "label":
        values = np.array([*about["levels"], None], dtype=object)[array].tolist()
    return pd.Index(values, name=about["name"])


def to_dataset(table: pd.DataFrame) -> tuple[xr.Dataset, dict[str, Any]]:
    """Variables are numbered, since netCDF does not allow every name that a column may have."""
    vectors = {f"column_{k}": pd.Index(table[name]) for k, name in enumerate(table)}
    vectors |= {f"index_{k}": table.index.get_level_values(k) for k in range(table.index.nlevels)}
    encoded = {key: _encode(values) for key, values in vectors.items()}
    variables = {key: ("row", array) for key, (array, _) in encoded.items()}
    return xr.Dataset(variables), {key: about for key, (_, about) in encoded.items()}


def from_dataset(dataset: xr.Dataset, description: dict[str, Any]) -> pd.DataFrame:
    vectors = {key: _decode(dataset[key].to_numpy(), about) for key, about in description.items()}
    levels = [values for key, values in vectors.items() if key.startswith("index_")]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    columns = {
        values.name: values.array for key, values in vectors.items() if key.startswith("column_")
    }
    return pd.DataFrame(columns, index=index)
