"""The fitted rows' times, as a user names them for a check, a figure or a forecast's folds."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pybequt.design import columns
from pybequt.design.clock import learn_clock, refuse_mixed_kinds
from pybequt.design.structure import Design
from pybequt.errors import PyBeQutError, listed, named, nearest, on_command_line
from pybequt.support.arrays import Array


class Times(NamedTuple):
    name: str
    values: Array
    unit: str | None

    @property
    def label(self) -> str:
        return f"{self.name}, in {self.unit}" if self.unit else self.name


def _as_column(table: pd.DataFrame, time: object, argument: str) -> pd.Series:
    if isinstance(time, pd.Series):
        if time.index.equals(table.index):
            return time
        if time.index.is_unique and table.index.isin(time.index).all():
            return time.loc[table.index]
        raise PyBeQutError(f"{argument} must have each of the fitted rows' index labels once.")
    if not isinstance(time, str):
        raise PyBeQutError(f"{argument} must be a column's name or a Series; got {time!r:.60}.")
    if time not in table:
        remedy = "" if on_command_line() else f" Or pass the column itself, as data[{time!r}]."
        raise PyBeQutError(
            f"The fit keeps only its model's columns, and {time!r} is not one. "
            f"{nearest(time, table)}{remedy}"
        )
    return table[time]


def times_of(table: pd.DataFrame, time: object, argument: str = "time") -> Times:
    column = _as_column(table, time, named(argument))
    name = argument if column.name is None else str(column.name)
    if (is_missing := columns.is_missing(column)).any():
        raise PyBeQutError(f"{name!r} is missing in rows {listed(column.index[is_missing])}.")
    alone = column.to_frame(name)
    clock = learn_clock(name, alone)
    refuse_mixed_kinds(clock)
    return Times(name, clock.read(alone), clock.unit)


def stated_times(design: Design, time: object) -> Times | None:
    """By default, those that the model itself names."""
    if time is None and (clock := design.response_encoder.clock):
        return Times(clock.column, np.asarray(design.response.time), clock.unit)
    time = design.specification.time if time is None else time
    return None if time is None else times_of(design.table, time)


def required_times(design: Design, time: object, purpose: str) -> Times:
    if (times := stated_times(design, time)) is None:
        raise PyBeQutError(f"{purpose} needs {named('time')}, the column of measurement times.")
    return times
