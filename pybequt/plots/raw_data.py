"""A look at the data, before any model."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pybequt.design import Response, columns
from pybequt.design.groups import observed_labels
from pybequt.errors import PyBeQutError
from pybequt.formula.values import positions
from pybequt.plots import subjects as by_subject
from pybequt.plots.style import literal
from pybequt.reading import Data, as_table
from pybequt.support.arguments import described


@described
def plot_measurements(
    data: Data,
    response: str,
    time: str,
    subject: str,
    subjects: Any = None,
    *,
    sharey: bool = False,
    axes: Any = None,
) -> Figure:
    """Each subject's measurements over time, with their empirical density. It needs no fit.

    Parameters
    ----------
    data : DataFrame or path
        One row for each measurement. Incomplete rows are not drawn.
    response, time, subject : str
        The columns of the measurements, of their times, and of the subjects.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.

    Examples
    --------
    >>> len(bq.plot_measurements(sleep, "Reaction", "Days", "Subject", [308, 309]).axes)
    2
    """
    table = columns.select(as_table(data, (subject,)), [response, time, subject])
    is_incomplete = np.any([columns.is_missing(table[name]) for name in table], axis=0)
    if is_incomplete.all():
        raise PyBeQutError(f"No row has all of {response!r}, {time!r} and {subject!r}.")
    table = columns.plain_table(table[~is_incomplete])
    for name in (response, time):
        if table[name].dtype.kind not in "fi":
            raise PyBeQutError(f"The column {name!r} must hold numbers.")
    labels = pd.Index(observed_labels(table, [subject]))
    row_subject = positions(labels, table[subject].array)
    panels = []
    for number in by_subject.subject_numbers(labels, row_subject, subjects):
        rows = table[row_subject == number]
        title = literal(f"{subject} {labels[number]}")
        measured = Response.measured(rows[response].to_numpy(dtype=float))
        panels.append(by_subject.Panel(title, rows, rows[time].to_numpy(dtype=float), measured))
    chosen = by_subject.Chosen(panels, time, response, None)
    return by_subject.plot_measurements(chosen, sharey, axes)
