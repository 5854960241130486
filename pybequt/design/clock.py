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
_ZONE = r".*[ T].*(?:Z|[+-]\d\d(?::?\d\d)?)"
_HOURS_IN = {"days": 24, "hours": 1}
_EXAMPLES = {
    "numbers": "8.5",
    "times with a time zone": "2025-03-31 08:30+02:00 (pandas' tz_localize adds one)",
    "dates without a time zone": "2025-03-31 08:30",
    "durations or times of day": "08:30",
}
# A year outside these is mistyped.
_YEARS = (1700, 2250)


@dataclass(frozen=True)
class Clock:
    """`unit` is None for numbers. Dates are in "days", and anything finer in "hours".

    `kinds` are those of the fitted times. Times of another kind have no place among them.
    """

    column: str
    unit: str | None
    kinds: tuple[str, ...]

    def read(self, table: pd.DataFrame) -> Array:
        values = _column(table, self.column)
        kind = _kind_of_each(values)
        if (is_other := ~kind.isin(self.kinds)).any():
            raise PyBeQutError(
                f"The column {self.column!r} must hold {self.kinds[0]}, as it did in the fit, such "
                f"as {_EXAMPLES[self.kinds[0]]}; got {listed(values[is_other], 1)}."
            )
        times = values.to_numpy(float) if self.unit is None else _hours(values)
        if not np.isfinite(times).all():
            rows = listed(table.index[~np.isfinite(times)])
            raise PyBeQutError(f"The column {self.column!r} is infinite in rows {rows}.")
        return times if self.unit is None else times / _HOURS_IN[self.unit]


def learn_clock(column: str, table: pd.DataFrame) -> Clock:
    values = _column(table, column)
    kinds = tuple(sorted(_kind_of_each(values).unique()))
    if _holds_numbers(values):
        return Clock(column, None, kinds)
    hours = _hours(values)
    return Clock(column, "hours" if ((hours - hours[0]) % 24).any() else "days", kinds)


def refuse_mixed_kinds(clock: Clock) -> None:
    if len(clock.kinds) > 1:
        raise PyBeQutError(
            f"The column {clock.column!r} mixes {' and '.join(clock.kinds)}, which have no common "
            f"origin. Write them all alike, such as {_EXAMPLES[clock.kinds[0]]}."
        )


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    return pd.Series(columns.plain(table[name]), table.index, name=name)


def _kind_of_each(values: pd.Series) -> pd.Series:
    numbers, zoned, dates, durations = _EXAMPLES
    if _holds_numbers(values):
        return pd.Series(numbers, values.index)
    text = values.astype(str).str.strip()
    is_date = text.str.fullmatch(_DATE)
    kinds = np.select([is_date & text.str.fullmatch(_ZONE), is_date], [zoned, dates], durations)
    return pd.Series(kinds, values.index)


def _holds_numbers(values: pd.Series) -> bool:
    return np.asarray(values).dtype.kind in "fi"


def _hours(values: pd.Series) -> Array:
    text = values.astype(str).str.strip()
    if text.str.fullmatch(_DATE).mean() > 0.5:
        is_plausible = pd.to_numeric(text.str[:4], errors="coerce").between(*_YEARS)
        dates = pd.to_datetime(
            text.where(is_plausible), format="ISO8601", utc=True, errors="coerce"
        )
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
