"""A column of measurement times as numbers, whether it holds numbers, dates or times of day."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pybequt.design import columns
from pybequt.errors import PyBeQutError, listed
from pybequt.support.arrays import Array

# As pandas and ISO 8601 write them. Other dates are ambiguous: 3/4 is March or April.
_DATE = r"\d{4}-\d\d-\d\d(?:[ T].+)?"
_DURATION = r"(?:(-?\d+) days?,? )?\+?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
_HOURS_IN = {"days": 24, "hours": 1}


@dataclass(frozen=True)
class Clock:
    """`unit` is None for numbers. Dates are in "days", and anything finer in "hours"."""

    column: str
    unit: str | None = None

    def read(self, table: pd.DataFrame) -> Array:
        values = pd.Series(columns.plain(table[self.column]), table.index, name=self.column)
        if _holds_numbers(values) != (self.unit is None):
            fitted = "numbers" if self.unit is None else "dates or times of day"
            raise PyBeQutError(
                f"The column {self.column!r} must hold {fitted}, as it did in the fit; got "
                f"{listed(values[:1])}."
            )
        times = values.to_numpy(float) if self.unit is None else _hours(values)
        if not np.isfinite(times).all():
            rows = listed(table.index[~np.isfinite(times)])
            raise PyBeQutError(f"The column {self.column!r} is infinite in rows {rows}.")
        return times if self.unit is None else times / _HOURS_IN[self.unit]


def learn_clock(column: str, table: pd.DataFrame) -> Clock:
    values = pd.Series(columns.plain(table[column]), table.index, name=column)
    if _holds_numbers(values):
        return Clock(column)
    hours = _hours(values)
    return Clock(column, "hours" if ((hours - hours[0]) % 24).any() else "days")


def _holds_numbers(values: pd.Series) -> bool:
    return np.asarray(values).dtype.kind in "fi"


def _hours(values: pd.Series) -> Array:
    text = values.astype(str).str.strip()
    if text.str.fullmatch(_DATE).mean() > 0.5:
        dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        hours = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(hours=1)
    else:
        fields = text.str.extract(f"^{_DURATION}$").astype(float)
        hours = (fields.fillna(0) @ [24, 1, 1 / 60, 1 / 3600]).where(fields[1].notna())
    if hours.isna().any():
        raise PyBeQutError(
            f"The column {values.name!r} holds the text {listed(text[hours.isna()].unique(), 3)} "
            f"(rows {listed(values.index[hours.isna()], 3)}). It needs numbers, dates such as "
            "2025-03-31 08:30, or times of day such as 08:30. Convert it with pandas' to_numeric "
            "or to_datetime."
        )
    return np.asarray(hours, dtype=float)


def refuse_missing_times(table: pd.DataFrame, column: str) -> None:
    """Unless the row lacks something else too, and is dropped for that."""
    is_missing = columns.is_missing(table[column])
    for name in table.columns.drop(column):
        is_missing = is_missing & ~columns.is_missing(table[name])
    if is_missing.any():
        raise PyBeQutError(
            f"The column {column!r} is missing in rows {listed(table.index[is_missing])}, so they "
            "have no place in their series. Fill it in, or drop those rows."
        )
