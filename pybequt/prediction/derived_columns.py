"""Covariates that are functions of another, as a stored square is, or `visit` beside `week`.

While that other one varies, holding them fixed would describe rows that cannot exist.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pybequt.design import Design
from pybequt.design.clusters import outermost_factor
from pybequt.errors import PyBeQutError, in_formula, listed
from pybequt.formula.values import positions
from pybequt.support.arrays import Array

# In sds of the derived column: what rounding, or the curvature of a smooth function, can leave.
_ROUNDING = 0.01
_CURVATURE = 0.05
# An order that would arise by chance less often than this is no accident.
_CHANCE = 1e-3
_MOST_LEVELS = 20

Rule = Callable[[pd.DataFrame], Array]


def _is_numeric(values: pd.Series) -> bool:
    return bool(values.dtype.kind in "fi")


def _is_monotone(along: Array) -> bool:
    """Beyond chance, unless all the values differ."""
    steps = np.diff(along)
    counts = np.unique(along, return_counts=True)[1]
    chance = 2 * np.exp(gammaln(counts + 1).sum() - gammaln(len(along) + 1))
    is_evident = chance < _CHANCE or len(counts) == len(along)
    return bool(is_evident and ((steps >= 0).all() or (steps <= 0).all()))


def _recurs_across_units(design: Design, name: str, column: str) -> bool:
    """Whether more independent units agree at the same value of `column` than chance allows."""
    if (outermost := outermost_factor(design)) is None:
        return False
    rows = {
        "unit": outermost[1],
        "varied": design.table[column].array,
        "other": design.table[name].array,
    }
    once = pd.DataFrame(rows).drop_duplicates(["unit", "varied"])
    agreement = (once["other"].value_counts(normalize=True) ** 2).sum()
    return bool(agreement ** (len(once) - once["varied"].nunique()) < _CHANCE)


def _is_smooth(x: Array, along: Array) -> bool:
    """Whether most values lie on the parabola through three neighbours."""
    if len(x) == 3:
        return bool(np.isclose(along[0], along[2]) and np.isclose(x[0] + x[2], 2 * x[1]))
    if len(x) < 3 or (np.diff(along) == 0).mean() > 0.5:
        return False
    differences = along
    for order in (1, 2, 3):
        differences = np.diff(differences) / (x[order:] - x[:-order])
    misses = differences * (x[1:-2] - x[:-3]) * (x[2:-1] - x[1:-2]) * (x[3:] - x[1:-2])
    tolerance = _CURVATURE if len(x) >= 12 else _ROUNDING / 10
    return bool(np.median(np.abs(misses)) < tolerance * along.std())


def _is_function_of(design: Design, name: str, column: str) -> bool:
    """Two covariates of subjects can each have one value at the other's by chance alone."""
    varied = design.table[column]
    other = design.table[name]
    codes = other.astype(float) if _is_numeric(other) else pd.Series(pd.factorize(other)[0])
    by_value = pd.Series(codes.to_numpy()).groupby(varied.to_numpy())
    rounding = _ROUNDING * codes.std() * _is_numeric(other)
    if (by_value.max() - by_value.min()).max() > rounding:
        return False
    if not _is_numeric(varied) or _recurs_across_units(design, name, column):
        return True
    along = by_value.mean()
    if not _is_numeric(other):
        return _is_monotone(pd.factorize(along)[0])
    x = along.index.to_numpy(dtype=float)
    return _is_monotone(along.to_numpy()) or _is_smooth(x, along.to_numpy())


def functions_of(design: Design, column: str) -> list[str]:
    others = [name for name in design.covariates if name != column]
    return [name for name in others if _is_function_of(design, name, column)]


def _columns_of(design: Design, name: str, table: pd.DataFrame) -> Array:
    """A 1, and the standardised number or the indicators of the later levels."""
    fitted = design.table[name]
    if _is_numeric(fitted):
        values = (table[name].to_numpy(dtype=float)[:, None] - fitted.mean()) / fitted.std()
    else:
        levels = pd.unique(fitted.array)
        values = positions(levels, table[name].array)[:, None] == np.arange(1, len(levels))
    return np.hstack([np.ones((len(table), 1)), values])


def _product_rule(design: Design, name: str, column: str, partner: str) -> Rule | None:
    """If `name` is a stored interaction of the other two."""

    def products(table: pd.DataFrame) -> Array:
        left, right = (_columns_of(design, one, table) for one in (column, partner))
        return np.asarray(left[:, :, None] * right[:, None, :])

    rows = design.table[[name, column, partner]].drop_duplicates()
    y = rows[name].to_numpy(dtype=float)
    both = products(rows)
    # Where each cell has a coefficient any column fits, so there only a plain product counts.
    if len(rows) <= both[0].size and not (len(rows) == 4 and np.count_nonzero(y) == 1):
        return None
    matrices = (np.hstack([both[:, :, 0], both[:, 0, :]]), both.reshape(len(rows), -1))
    solutions = [np.linalg.lstsq(matrix, y)[0] for matrix in matrices]
    of_sum, of_product = (np.abs(m @ s - y).max() for m, s in zip(matrices, solutions, strict=True))
    if not of_product < _ROUNDING * y.std() < of_sum / 10:
        return None
    return lambda table: products(table).reshape(len(table), -1) @ solutions[1]


def products_of(design: Design, column: str) -> dict[str, Rule]:
    table = design.table
    usable = [
        n for n in design.covariates if _is_numeric(table[n]) or table[n].nunique() <= _MOST_LEVELS
    ]
    others = [name for name in usable if name != column and column in usable]
    rules = {}
    for name in filter(lambda name: _is_numeric(table[name]), others):
        found = (_product_rule(design, name, column, other) for other in others if other != name)
        if rule := next(filter(None, found), None):
            rules[name] = rule
    return rules


def with_derived_columns(design: Design, column: str, table: pd.DataFrame) -> pd.DataFrame:
    """The table, in which those columns follow its values of `column`."""
    fitted = design.table.drop_duplicates(column)
    derived = functions_of(design, column)
    place = positions(fitted[column].array, table[column].array)
    if derived and (place < 0).any():
        code = in_formula(column)
        raise PyBeQutError(
            f"{listed(derived)} is a function of {column!r}, and is known only at its fitted "
            f"values, not at {listed(table[column][place < 0].unique(), 3)}. Ask for those, or "
            f"write the function in the formula, as in I({code}^2) or sqrt({code})."
        )
    table = table.assign(**{name: fitted[name].array[place] for name in derived})
    rules = products_of(design, column)
    return table.assign(**{n: rule(table) for n, rule in rules.items() if n not in derived})
