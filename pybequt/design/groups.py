"""Grouping factors: their labels, and how one lies within another."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pybequt.design import columns
from pybequt.formula.values import level_text, sorted_levels
from pybequt.support.arrays import Array


def has_columns(table: pd.DataFrame, names: Sequence[str]) -> bool:
    return set(names) <= {*map(str, table.columns), *table.index.names}


def _quoted(label: object) -> str:
    """Quotes keep ("1:2", "3") apart from ("1", "2:3")."""
    text = level_text(label)
    return repr(text) if ":" in text else text


def labels_in(table: pd.DataFrame, names: Sequence[str]) -> Array:
    """Each row's label, such as "7:baseline" for two columns; None where one is missing."""
    if not has_columns(table, names):
        return np.full(len(table), None)
    chosen = columns.select(table, names)
    is_missing = np.any([columns.is_missing(chosen[name]) for name in names], axis=0)
    if len(names) == 1:
        return np.where(is_missing, np.array(None), chosen[names[0]].to_numpy(dtype=object))
    codes = (
        chosen.reset_index(drop=True)
        .groupby(list(names), sort=False, dropna=False, observed=True)
        .ngroup()
    )
    _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    joined = [":".join(map(_quoted, row)) for row in chosen.iloc[first].to_numpy(dtype=object)]
    return np.where(is_missing, np.array(None), np.array(joined, dtype=object)[codes])


def with_labels(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """With a column "a:b", if the subjects are the combinations of the columns a and b."""
    if len(names) < 2 or not has_columns(table, names):
        return table
    return table.assign(**{":".join(names): labels_in(table, names)})


def observed_labels(table: pd.DataFrame, names: Sequence[str]) -> list[object]:
    """In the order of the first column's levels, and within each in that of the next one's."""
    if len(names) == 1:
        values = table[names[0]].array
        levels = sorted_levels(values if isinstance(values, pd.Categorical) else np.asarray(values))
        # R, SPSS and SAS keep whole-number ids as doubles.
        are_whole = all(isinstance(v, float) and v.is_integer() and abs(v) < 2**53 for v in levels)
        return [int(level) for level in levels] if are_whole else levels
    ranks = [
        pd.Index(observed_labels(table, [name])).get_indexer(table[name]) for name in names[::-1]
    ]
    return list(pd.unique(labels_in(table, names)[np.lexsort(ranks)]))


def outer_levels(inner: Array, outer: Array) -> Array | None:
    """For each inner level, the outer one that holds all its rows; None if they are not nested."""
    holder = np.zeros(inner.max() + 1, dtype=int)
    holder[inner] = outer
    return holder if np.array_equal(holder[inner], outer) else None
