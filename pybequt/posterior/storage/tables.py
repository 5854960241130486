"""A data frame as numeric arrays and a JSON description, with its types and index intact."""

import contextlib
import datetime
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pybequt.errors import warn
from pybequt.support.arrays import Array


def _plain(label: Any) -> Any:
    value = label.item() if isinstance(label, np.number | np.bool_) else label
    return value if isinstance(value, str | int | float) else str(value)


def _zone_name(zone: datetime.tzinfo) -> str:
    """Libraries print a fixed offset in many ways, so it is stored in one."""
    offset = zone.utcoffset(None)
    return str(zone if offset is None else datetime.timezone(offset))


def _zone(name: str) -> datetime.tzinfo:
    """Format 1 holds whatever the zone's library printed."""
    if fixed := re.fullmatch(r"UTC([-+])(\d\d):(\d\d)(?::(\d\d))?", name):
        hours, minutes, seconds = (int(part or 0) for part in fixed.groups()[1:])
        offset = datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return datetime.timezone(offset if fixed[1] == "+" else -offset)
    if fixed := re.fullmatch(r"(tzoffset|pytz\.FixedOffset)\((?:.*, )?(-?\d+)\)", name):
        unit = 1 if fixed[1] == "tzoffset" else 60
        return datetime.timezone(datetime.timedelta(seconds=int(fixed[2]) * unit))
    if name not in ("UTC", "tzutc()"):
        with contextlib.suppress(KeyError, ValueError, OSError):
            path = re.sub(r"\\+", "/", name)
            return zoneinfo.ZoneInfo(re.sub(r"^tzfile\('(?:.*zoneinfo/)?|'\)$", "", path))
        warn(f"The time zone {name} of the fit's index is unknown here, so its times are in UTC.")
    return datetime.UTC


def _encode(values: pd.Index) -> tuple[Array, dict[str, Any]]:
    about: dict[str, Any] = {"name": None if values.name is None else _plain(values.name)}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiu":
        return values.to_numpy(), about | {"kind": "number"}
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(values, "tz", None)
        kind = "date" if isinstance(values, pd.DatetimeIndex) else "duration"
        return values.asi8, about | {
            "kind": kind,
            "unit": values.unit,
            "zone": zone and _zone_name(zone),
        }
    is_category = isinstance(values, pd.CategoricalIndex)
    codes, levels = (values.codes, values.categories) if is_category else pd.factorize(values)
    kind = "category" if is_category else "label"
    about |= {"ordered": values.ordered} if is_category else {}
    return codes.astype(np.int32), about | {"kind": kind, "levels": [_plain(v) for v in levels]}


def _decode(array: Array, about: dict[str, Any]) -> pd.Index:
    values: Any = array
    if about["kind"] in ("date", "duration"):
        values = pd.Index(
            array.view(f"{'M' if about['kind'] == 'date' else 'm'}8[{about['unit']}]")
        )
        if about["zone"]:
            values = values.tz_localize("UTC").tz_convert(_zone(about["zone"]))
    elif about["kind"] == "category":
        levels = about["levels"]
        labels = np.array([*levels, None], dtype=object)[array]
        values = pd.Categorical(labels, list(dict.fromkeys(levels)), about.get("ordered", False))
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
