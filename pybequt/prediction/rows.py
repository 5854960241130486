"""New rows, encoded as the training rows were."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pybequt.design import Design, Matrices, columns
from pybequt.design.values import positions
from pybequt.errors import PyBeQutError, check_probability, listed, warn
from pybequt.reading import as_table
from pybequt.support.arrays import Array


@dataclass(frozen=True)
class Rows:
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


def encode_rows(design: Design, data: object, also: tuple[str | None, ...] = ()) -> Rows:
    """`also` names columns needed beside the covariates. No data means the training rows."""
    if data is None:
        return Rows(design.table, np.ones(len(design.y), dtype=bool), design.table, design.rows)
    source, tau = as_table(data, design.group), design.specification.tau
    if not len(source):
        raise PyBeQutError("The new data have no rows.")
    if isinstance(tau, str) and tau not in (*source.columns, *source.index.names):
        source = source.assign(**{tau: _fitted_tau(design, source, tau)})
    names = [*design.covariates, *filter(None, also), *([tau] if isinstance(tau, str) else [])]
    table = columns.select(source, dict.fromkeys(names))
    missing = {name: columns.is_missing(table[name]) for name in table}
    complete = ~np.any([np.zeros(len(table), dtype=bool), *missing.values()], axis=0)
    lacking = listed(name for name, rows in missing.items() if rows.any())
    if not complete.any():
        raise PyBeQutError(f"No row of the new data is complete: {lacking} is missing.")
    if not complete.all():
        warn(f"Left out {(~complete).sum()} of {len(table)} new rows, where {lacking} is missing.")
    table = columns.plain_table(table[complete])
    for value in table[tau].unique() if isinstance(tau, str) else ():
        check_probability(f"tau (the column {tau!r})", value)
    return Rows(
        source, complete, table, {n: part.encode(table) for n, part in design.parts.items()}
    )


def _fitted_tau(design: Design, source: pd.DataFrame, name: str) -> Array:
    group = group_if_present(design, source)
    labels = columns.select(source, [group])[group] if group else [None]
    if ((subject := positions(design.subjects, labels)) < 0).any():
        raise PyBeQutError(f"Each subject has a given tau, so a new one needs a column {name!r}.")
    return np.asarray(design.table[name].to_numpy()[design.first_rows][subject])


def response_columns(design: Design) -> tuple[str, ...]:
    return tuple(name for name in design.response.expression.columns if name in design.table)


def labels_of(design: Design, table: pd.DataFrame) -> Array:
    """Each row's subject; without a grouping column, the rows are one subject's."""
    if design.group in table:
        return np.asarray(table[design.group], dtype=object)
    return np.full(len(table), "all", dtype=object)


def group_if_present(design: Design, data: pd.DataFrame) -> str | None:
    return design.group if design.group in (*data.columns, *data.index.names) else None
