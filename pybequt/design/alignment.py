"""The one rule for values that come beside a table: labels are matched, and lists counted off.

A Series or a mapping goes by its labels and never by position. A list or an array goes by
position and must have the right length. A name is a column, and one number holds throughout.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pybequt.design import columns
from pybequt.errors import PyBeQutError, listed, named
from pybequt.formula.values import positions
from pybequt.support.arrays import Array

_BY_POSITION = "Give it that index, or pass its .to_numpy() to match by position."


def by_row(argument: str, given: object, table: pd.DataFrame) -> Array:
    """One number for each row of `table`."""
    if isinstance(given, str):
        given = columns.select(table, [given])[given].array
    elif isinstance(given, Mapping | pd.Series):
        given = _matched_to_rows(pd.Series(given), table.index)
        if given is None:
            raise PyBeQutError(
                f"{named(argument)} is matched to the rows by index, and its index does not have "
                f"each of theirs once ({listed(table.index, 3)}). {_BY_POSITION}"
            )
    return _counted_off(argument, given, len(table), "row")


def by_subject(argument: str, given: object, table: pd.DataFrame, subject: pd.Series) -> Array:
    """For each row, its subject's number. `subject` holds the rows' labels, and is named.

    A mapping is keyed by subject. A Series is indexed by subject or like the rows. A list follows
    the order in which the subjects first appear.
    """
    if isinstance(given, Mapping):
        return _matched_to_subjects(argument, pd.Series(given), subject)
    if isinstance(given, pd.Series) and not _is_indexed_like_rows(argument, given, table, subject):
        return _matched_to_subjects(argument, given, subject)
    if isinstance(given, str | pd.Series):
        return by_row(argument, given, table)
    codes, labels = pd.factorize(subject.mask(columns.is_missing(subject)))
    values = _counted_off(argument, given, len(labels), "subject")
    return np.asarray(np.append(values, np.nan)[codes])


def _places(argument: str, labels: pd.Index, terms: Sequence[object]) -> list[int] | slice:
    """Of the terms among the labels of one axis. Numbers label no term, and count by position."""
    if labels.dtype.kind in "iu":
        return slice(None)
    names = list(map(str, terms))
    # A summary's rows are named beta[term].
    given = [str(label).removeprefix(f"{argument}[") for label in labels]
    given = [label if label in names else label.removesuffix("]") for label in given]
    if sorted(given) != sorted(names):
        raise PyBeQutError(
            f"{argument} has the terms {listed(names, 20)}; got {listed(given, 20)}. If a factor's "
            "levels differ, give it the same reference level as it had there."
        )
    return [given.index(name) for name in names]


def by_term(argument: str, given: Any, *axes: Sequence[object]) -> Any:
    """A dict, Series, data frame or DataArray, in the model's order of its labels on these axes."""
    labelled = given.to_pandas() if hasattr(given, "to_pandas") and given.ndim in (1, 2) else given
    labelled = pd.Series(labelled) if isinstance(labelled, Mapping) else labelled
    if not isinstance(labelled, pd.Series | pd.DataFrame) or labelled.ndim != len(axes):
        return given
    pairs = zip(labelled.axes, axes, strict=True)
    places = [_places(argument, labels, terms) for labels, terms in pairs]
    values = labelled.to_numpy()[places[0]]
    return values[:, places[1]] if len(places) > 1 else values


def refuse_dates_in(argument: str, given: object) -> None:
    """NumPy would turn them into counts of microseconds."""
    values = np.ravel(np.asarray(given, dtype=None if hasattr(given, "dtype") else object))
    if pd.api.types.infer_dtype(values).startswith(("date", "time", "period")):
        raise PyBeQutError(
            f"{named(argument)} holds dates or durations. Give numbers, in the units of the "
            "fitted data."
        )


def _numbers(given: object) -> Array:
    if isinstance(given, pd.Series | pd.api.extensions.ExtensionArray):
        return np.asarray(given.to_numpy(dtype=float, na_value=np.nan))
    return np.asarray(given, dtype=float)


def _counted_off(argument: str, given: object, count: int, item: str) -> Array:
    refuse_dates_in(argument, given)
    try:
        values = _numbers(given)
        if values.ndim > 1 or (values.ndim == 0 and np.isnan(values)):
            raise ValueError
        return np.broadcast_to(values, count)
    except (TypeError, ValueError):
        raise PyBeQutError(
            f"{named(argument)} takes a number, a numeric column's name, or {count} numbers, one "
            f"for each {item}."
        ) from None


def _matched_to_rows(given: pd.Series, index: pd.Index) -> pd.Series | None:
    if given.index.equals(index):
        return given
    if given.index.is_unique and given.index.nlevels == index.nlevels:
        places = given.index.get_indexer(index)
        return given.iloc[places] if (places >= 0).all() else None
    return None


def _matched_to_subjects(argument: str, given: pd.Series, subject: pd.Series) -> Array:
    if given.index.has_duplicates:
        twice = given.index[given.index.duplicated()]
        raise PyBeQutError(f"{named(argument)} names subject {listed(twice.unique())} twice.")
    places = positions(given.index, subject)
    if (lacking := (places < 0) & ~columns.is_missing(subject)).any():
        raise PyBeQutError(
            f"{named(argument)} has no value for subject {listed(subject[lacking].unique())}."
        )
    return np.append(_counted_off(argument, given, len(given), "subject"), np.nan)[places]


def _is_indexed_like_rows(
    argument: str, given: pd.Series, table: pd.DataFrame, subject: pd.Series
) -> bool:
    if given.index.equals(table.index):
        return True
    as_rows = _matched_to_rows(given, table.index)
    if as_rows is None or given.index.name == subject.name:
        return False
    labels = subject[~columns.is_missing(subject)]
    places = positions(given.index, labels)
    if (places < 0).any() or len(given) == len(table):
        return True
    if len(given) == labels.nunique():
        return False
    if not np.array_equal(as_rows[~columns.is_missing(subject)], given.iloc[places]):
        raise PyBeQutError(
            f"The index of {named(argument)} could hold the labels of rows or of subjects. Pass "
            f"it as a column's name, or as a dict by {subject.name}."
        )
    return True
