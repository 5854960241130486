"""Several fits of the same rows, side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from pybequt.assessment.comparison import (
    comparison_table,
    have_same_events,
    scored_alike,
    warn_of_unlike_orders,
)
from pybequt.assessment.point_criteria import Scored, calibration_by_subject
from pybequt.errors import PyBeQutError
from pybequt.fit.checks import CRITERIA_DRAWS, information_of
from pybequt.fit.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _scored(fits: Mapping[Any, Fit]) -> dict[Any, Scored]:
    several = isinstance(fits, Mapping) and len(fits) > 1
    if not several or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise PyBeQutError("Give two or more fits by name, as in {'ALDRM': one, 'LSMM': other}.")
    return scored_alike({name: fit._posterior for name, fit in fits.items()})


def compare(
    fits: Mapping[Any, Fit], *, loo: bool = True, draws: int | None = CRITERIA_DRAWS
) -> pd.DataFrame:
    """Compare fits of the same rows by every criterion; smaller is better throughout.

    For joint models, DIC, WAIC and LOOIC are of the marker and the event together.

    Parameters
    ----------
    fits : mapping
        Two or more fits of the same rows, by name.
    loo : bool
        Whether to compute PSIS-LOO, which is the slowest criterion.
    draws : int
        How many posterior draws to use.

    Returns
    -------
    DataFrame
        By criterion and model: the `value`, its `difference` from the best model's, and the
        standard error `se` of that difference over subjects. ``table["value"].unstack(sort=False)``
        is the paper's table.

    Examples
    --------
    >>> pooled = bq.lqm("Reaction ~ Days", sleep, **short)
    >>> bq.compare({"LQM": pooled, "LQMM": fit}, loo=False).loc["WAIC", "value"].idxmin()
    'LQMM'
    """
    scored = _scored(fits)
    designs = {name: fit._posterior.design for name, fit in fits.items()}
    warn_of_unlike_orders(designs)
    with_events = have_same_events(designs)
    information = {name: information_of(fit, draws, loo, with_events) for name, fit in fits.items()}
    return comparison_table(scored, information)


def plot_comparison(fits: Mapping[Any, Fit], axes: "Sequence[Axes] | None" = None) -> "Figure":
    """Box plots of each subject's C_Γ, by model, set of orders and loss; takes six axes.

    Parameters
    ----------
    fits : mapping
        Two or more fits of the same rows, by name.
    axes : Axes or list of Axes, optional
        Matplotlib axes to draw on, in place of new ones.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    from pybequt.plots.boxes import plot_boxes

    return plot_boxes(
        {str(n): calibration_by_subject(scored) for n, scored in _scored(fits).items()}, axes
    )
