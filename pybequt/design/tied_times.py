"""Rows of one series that share their time, where that would wreck an autocorrelation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pybequt.design.series import innermost_factor
from pybequt.design.structure import Design
from pybequt.errors import PyBeQutError, in_formula, listed, named
from pybequt.support.arrays import Array

# In standard errors, and as a ratio of mean distances.
_DISTANCE = 4.0
_RATIO = 0.85
_LEAST_PAIRS = 20


def refuse_tied_times(design: Design, data: pd.DataFrame) -> None:
    """`data` is the user's whole table, where a column may tell the tied rows apart."""
    response = design.response
    rows = pd.DataFrame({"series": response.series, "time": response.time, "y": design.y})
    is_tied = rows.duplicated(["series", "time"]).to_numpy()
    if not is_tied.any():
        return
    is_copy = rows.duplicated().to_numpy()
    if is_copy.sum() > is_tied.sum() / 2:
        raise PyBeQutError(
            f"Rows {listed(design.table.index[is_copy])} repeat the time and the value of another "
            f"row in their series, as if entered twice. To {named('autocorrelation')} they would "
            "show that the readings have no noise. Drop them, as data.drop_duplicates() does."
        )
    location = design.unpenalised_columns("location")
    rows["y"] = design.y - location @ np.linalg.lstsq(location, design.y)[0]
    for name, run in _possible_runs(design, data, rows):
        if _follow_their_run(rows.assign(run=run)):
            raise _restarting(design, name)


def _possible_runs(
    design: Design, data: pd.DataFrame, rows: pd.DataFrame
) -> Iterator[tuple[str | None, Array]]:
    """Columns that tell the tied rows apart; and last, with no name, their order in the table."""
    if data.index.is_unique or len(data) == len(rows):
        fitted = data if len(data) == len(rows) else data.loc[design.table.index]
        for name, column in fitted.items():
            run = pd.factorize(column.astype(str))[0]
            if not rows.assign(y=run).duplicated().any():
                yield str(name), run
    by_time = rows.groupby(["series", "time"])
    if (by_time["y"].diff() < 0).any() and (by_time["y"].diff() > 0).any():
        yield None, by_time.cumcount().to_numpy()


def _follow_their_run(rows: pd.DataFrame) -> bool:
    """Whether a row is nearer the next of its run than a tied one, which the model rules out."""
    along = rows.sort_values("time").groupby(["series", "run"])["y"].diff().abs().dropna()
    across = rows.sort_values("run").groupby(["series", "time"])["y"].diff().abs().dropna()
    if min(len(along), len(across)) < _LEAST_PAIRS or along.mean() > _RATIO * across.mean():
        return False
    return bool(across.mean() - along.mean() > _DISTANCE * np.hypot(along.sem(), across.sem()))


def _restarting(design: Design, column: str | None) -> PyBeQutError:
    factor = innermost_factor(design)
    holders = factor.columns if factor else design.group_columns
    nested = "/".join(map(in_formula, [*holders, column or "period"]))
    each = f"each {column!r}" if column else "each period, for which the table needs a column"
    return PyBeQutError(
        f"The times in {design.specification.autocorrelation!r} start again in {each}, so rows far "
        f"apart would count as neighbours. Make each a series of its own, with (1 | {nested}), or "
        "give times that run on."
    )
