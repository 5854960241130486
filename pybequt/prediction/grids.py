"""Tables of covariates to predict on: over one column, or along one subject's follow-up."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pybequt.design import Design
from pybequt.design.groups import outer_levels
from pybequt.design.values import sorted_levels
from pybequt.errors import PyBeQutError, nearest
from pybequt.support import limits


def check_covariate(design: Design, column: object) -> str:
    if column not in design.covariates:
        raise PyBeQutError(
            f"The model has no covariate {column!r}. {nearest(column, design.covariates)}"
        )
    return str(column)


def is_continuous(design: Design, column: str) -> bool:
    """Whether the model can be asked about values between the observed ones."""
    values = design.table[column]
    if values.dtype.kind not in "fi" or values.nunique() <= 2:
        return False
    between = design.table.iloc[[0]].assign(**{column: np.unique(values)[:2].mean()})
    try:
        design.encode(between)
    except PyBeQutError:
        return False
    return True


def _usual_value(values: pd.Series) -> Any:
    """The median of a number, taken among the observed values; the commonest of a category."""
    if values.dtype.kind in "fi":
        return np.sort(values.to_numpy())[(len(values) - 1) // 2]
    return values.mode().iloc[0]


def _may_be_given(design: Design) -> tuple[object, ...]:
    return (design.group, *design.grouping_columns, design.specification.tau)


def given_values(design: Design, column: str, given: object) -> dict[str, Any]:
    """`given` as a dict. Of a whole row of the data, only the other covariates count."""
    if isinstance(given, pd.DataFrame) and len(given) == 1:
        given = given.astype(object).iloc[0]
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise PyBeQutError("given maps covariates to values, as in {'diet': 'barley'}.")
    values = {} if given is None else dict(given.items())
    if isinstance(given, pd.Series) and set(design.covariates) <= set(values):
        wanted = {*design.covariates, *_may_be_given(design)} - {column}
        return {name: value for name, value in values.items() if name in wanted}
    return values


def values_of(design: Design, column: str, values: Any) -> list[Any]:
    """Those given; or else a covariate's levels, or points over its range."""
    observed = design.table[check_covariate(design, column)]
    if values is not None:
        return list(values) if pd.api.types.is_list_like(values) else [values]
    if is_continuous(design, column):
        return list(np.linspace(observed.min(), observed.max(), 25))
    return sorted_levels(observed.array if observed.dtype == "category" else observed.to_numpy())


def effect_grid(
    design: Design, column: str, values: Sequence[Any] | None, given: Mapping[str, Any]
) -> pd.DataFrame:
    """`column` varies fastest, within each combination of the values in `given`."""
    check_covariate(design, column)
    axes = {
        name: [_usual_value(design.table[name])] for name in design.covariates if name != column
    }
    for name, value in given.items():
        if name == column:
            raise PyBeQutError(f"{column!r} is the column that varies: set it with values=.")
        if name not in _may_be_given(design):
            check_covariate(design, name)
        axes[name] = list(value) if pd.api.types.is_list_like(value) else [value]
    axes[column] = values_of(design, column, values)
    limits.check_limit("The grid of values", math.prod(map(len, axes.values())), limits.GRID_ROWS)
    grid = pd.DataFrame(itertools.product(*axes.values()), columns=list(axes))
    return grid[[column, *list(axes)[:-1]]]


def follow_up_grid(design: Design, rows: pd.DataFrame, time: str, points: int) -> pd.DataFrame:
    """One subject's rows on a fine grid; other columns keep their last observed value."""
    rows = rows.reset_index(drop=True).sort_values(time, kind="stable")
    observed = rows[time].to_numpy(dtype=float)
    grid = np.unique(observed)
    if time not in design.covariates or is_continuous(design, time):
        grid = np.union1d(grid, np.linspace(grid[0], grid[-1], points))
    latest = np.searchsorted(observed, grid, side="right") - 1
    along = rows.iloc[latest].assign(**{time: grid}).reset_index(drop=True)
    # The subject's own curve is that of a new visit or rater, so such factors are integrated out.
    changing: set[str] = set()
    needed = {time, *design.covariates, *design.group_columns}
    for factor in design.factors:
        holds_subjects = outer_levels(design.subject, factor.level) is not None
        (needed if holds_subjects else changing).update(factor.columns)
    return along.drop(columns=list(changing - needed), errors="ignore")
