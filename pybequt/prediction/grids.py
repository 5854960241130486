"""Tables of covariates to predict on: over one column, or along one subject's follow-up."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pybequt.design import Design
from pybequt.design.groups import outer_levels
from pybequt.errors import PyBeQutError, listed, named, nearest, option
from pybequt.formula.values import sorted_levels
from pybequt.prediction.derived_columns import functions_of, products_of, with_derived_columns
from pybequt.prediction.levels import within_subjects
from pybequt.support import limits
from pybequt.support.arrays import Array

SUBJECTS = ("typical", "population", "fitted")


def check_covariate(design: Design, column: object) -> str:
    if column not in design.covariates:
        raise PyBeQutError(
            f"The model has no covariate {column!r}. {nearest(column, design.covariates)}"
        )
    return str(column)


def _usual_value(values: pd.Series) -> Any:
    """The median of a number, taken among the observed values; the commonest of a category."""
    if values.dtype.kind in "fi":
        return np.sort(values.to_numpy())[(len(values) - 1) // 2]
    return values.mode().iloc[0]


def _may_be_given(design: Design) -> tuple[object, ...]:
    return (design.group, *design.grouping_columns, design.specification.tau)


def _counts_for(design: Design, subject: str) -> set[object]:
    """The columns that bear on a prediction for this kind of subject."""
    names: set[object] = {*design.covariates, design.specification.tau}
    if subject == "fitted":
        return names | set(_may_be_given(design))
    if subject == "population":
        inner = [factor.name for factor in within_subjects(design)]
        names |= {name for f in design.other_factors if f.name not in inner for name in f.columns}
    return names


def given_values(design: Design, column: str, given: object, subject: str) -> dict[str, Any]:
    """`given` as a dict. Of a whole row of the data, only what bears on the prediction counts."""
    check_covariate(design, column)
    if isinstance(given, pd.DataFrame) and len(given) == 1:
        given = given.astype(object).iloc[0]
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise PyBeQutError("given maps covariates to values, as in {'diet': 'barley'}.")
    values = {} if given is None else dict(given.items())
    counts = _counts_for(design, subject)
    if isinstance(given, pd.Series) and set(design.covariates) <= set(values):
        varying = {column, *functions_of(design, column), *products_of(design, column)}
        return {name: value for name, value in values.items() if name in counts - varying}
    if ignored := [name for name in values if name in set(_may_be_given(design)) - counts]:
        raise PyBeQutError(
            f"{named('given')} has {listed(ignored)}, whose effects do not count where the subject "
            f"is {subject!r}. Leave it out, or ask for an effect with "
            f"{option('subject', 'fitted')}."
        )
    return values


def points_over(design: Design, column: str, low: float, high: float, count: int) -> Array:
    """Evenly spaced; or fitted values, if other covariates are known only at those."""
    if column not in design.covariates or not functions_of(design, column):
        return np.linspace(low, high, count)
    fitted = np.unique(design.table[column])
    fitted = fitted[(low <= fitted) & (fitted <= high)]
    nearest_above = np.searchsorted(fitted, np.linspace(low, high, count)).clip(max=len(fitted) - 1)
    return np.asarray(fitted[np.unique(nearest_above)] if len(fitted) else fitted)


def values_of(design: Design, column: str, values: Any) -> list[Any]:
    """Those given; or else a covariate's levels, or points over its range."""
    observed = design.table[check_covariate(design, column)]
    if values is not None:
        return list(values) if pd.api.types.is_list_like(values) else [values]
    if design.is_continuous(column):
        return list(points_over(design, column, observed.min(), observed.max(), 25))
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
    grid = grid[[column, *list(axes)[:-1]]]
    if held := set(given) & {*functions_of(design, column), *products_of(design, column)}:
        raise PyBeQutError(
            f"{listed(sorted(held))} changes with {column!r}, of which it is a function. Leave it "
            f"out of {named('given')}."
        )
    # Whatever the others' derived columns are, those of the varied one have the last word.
    for name in (*(name for name in given if name in design.covariates), column):
        grid = with_derived_columns(design, name, grid).assign(**{column: grid[column]})
    return grid


def estimable(design: Design, grid: pd.DataFrame) -> pd.DataFrame:
    """Without the rows in an interaction's empty cells."""
    is_kept = np.all([part.fixed.is_estimable(grid) for part in design.parts.values()], axis=0)
    return grid[is_kept].reset_index(drop=True) if is_kept.any() else grid


def is_by_visit(design: Design, rows: pd.DataFrame, time: str) -> bool:
    """Whether the model knows a subject only at its visits, as categories, and not in between."""
    categories = [name for name in design.covariates if not design.is_continuous(name)]
    visits = rows[time].nunique()
    return time in categories or any(rows[name].nunique() == visits > 2 for name in categories)


def follow_up_grid(design: Design, rows: pd.DataFrame, time: str, points: int) -> pd.DataFrame:
    """One subject's rows on a fine grid; other columns keep their last observed value."""
    rows = rows.reset_index(drop=True).sort_values(time, kind="stable")
    observed = rows[time].to_numpy(dtype=float)
    grid = np.unique(observed)
    if not is_by_visit(design, rows, time):
        grid = np.union1d(grid, points_over(design, time, grid[0], grid[-1], points))
    latest = np.searchsorted(observed, grid, side="right") - 1
    along = rows.iloc[latest].assign(**{time: grid}).reset_index(drop=True)
    if time in design.covariates:
        along = with_derived_columns(design, time, along)
    # The subject's own curve is that of a new visit or rater, so such factors are integrated out.
    changing: set[str] = set()
    needed = {time, *design.covariates, *design.group_columns}
    for factor in design.other_factors:
        holds_subjects = outer_levels(design.subject, factor.level) is not None
        (needed if holds_subjects else changing).update(factor.columns)
    return along.drop(columns=list(changing - needed), errors="ignore")
