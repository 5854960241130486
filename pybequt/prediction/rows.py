"""New rows, encoded as the training rows were."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pybequt.design import Design, Matrices, columns
from pybequt.design.groups import has_columns, with_labels
from pybequt.design.values import positions
from pybequt.errors import PyBeQutError, check_probabilities, listed, warn
from pybequt.reading import as_table
from pybequt.support.arrays import Array


@dataclass(frozen=True)
class EncodedRows:
    """`table` and `matrices` hold the rows of `source` that are `complete`."""

    source: pd.DataFrame
    complete: Array
    table: pd.DataFrame
    matrices: dict[str, Matrices]

    def spread_out(self, values: dict[str, Array]) -> pd.DataFrame:
        """A table like `source`, with NaN in the rows that could not be predicted."""
        result = np.full((len(self.source), len(values)), np.nan)
        result[self.complete] = np.column_stack(list(values.values()))
        return pd.DataFrame(result, self.source.index, list(values))


def read_rows(design: Design, data: object) -> pd.DataFrame:
    """A user's table, with a column of subjects if several columns make them."""
    return with_labels(as_table(data, design.grouping_columns), design.group_columns)


def encode_rows(design: Design, data: object, also: tuple[str | None, ...] = ()) -> EncodedRows:
    """`also` names columns needed beside the covariates. No data means the training rows."""
    if data is None:
        return EncodedRows(
            design.table, np.ones(len(design.y), dtype=bool), design.table, design.rows
        )
    source = read_rows(design, data)
    tau = design.specification.tau
    if not len(source):
        raise PyBeQutError("The new data have no rows.")
    if isinstance(tau, str) and tau not in (*source.columns, *source.index.names):
        source = source.assign(**{tau: _fitted_tau(design, source, tau)})
    names = [*design.covariates, *filter(None, also)]
    if isinstance(tau, str):
        names.append(tau)
    table = columns.select(source, dict.fromkeys(names))
    missing = {name: columns.is_missing(table[name]) for name in table}
    complete = ~np.any([np.zeros(len(table), dtype=bool), *missing.values()], axis=0)
    lacking = listed(name for name, rows in missing.items() if rows.any())
    if not complete.any():
        raise PyBeQutError(f"No row of the new data is complete: {lacking} is missing.")
    if not complete.all():
        warn(f"Left out {(~complete).sum()} of {len(table)} new rows, where {lacking} is missing.")
    table = columns.plain_table(table[complete])
    if isinstance(tau, str):
        check_probabilities(f"tau (the column {tau!r})", table[tau].unique())
    # A row without a level of another factor is of a new one, so these columns may have gaps.
    optional = [name for factor in design.factors for name in factor.columns if name not in table]
    for name in optional:
        if has_columns(source, [name]):
            table[name] = columns.select(source, [name])[name].array[complete]
    return EncodedRows(source, complete, table, design.encode(table))


def _fitted_tau(design: Design, source: pd.DataFrame, name: str) -> Array:
    group = group_if_present(design, source)
    labels = columns.select(source, [group])[group] if group else [None]
    if ((subject := positions(design.subjects, labels)) < 0).any():
        raise PyBeQutError(f"Each subject has a given tau, so a new one needs a column {name!r}.")
    return np.asarray(design.table[name].to_numpy()[design.first_rows][subject])


def labels_of(design: Design, table: pd.DataFrame) -> Array:
    """Each row's subject; without a grouping column, the rows are one subject's."""
    if design.group in table:
        return np.asarray(table[design.group], dtype=object)
    return np.full(len(table), "all", dtype=object)


def group_if_present(design: Design, data: pd.DataFrame) -> str | None:
    return design.group if design.group in (*data.columns, *data.index.names) else None
