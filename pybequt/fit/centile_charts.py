"""A Fit's centiles of the population, and their chart."""

import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from pybequt.design.transformation import requested_transformation, response_label, reversed_column
from pybequt.errors import PyBeQutError, named, warn
from pybequt.fit.figures import Panels
from pybequt.fit.state import FitState
from pybequt.fit.working_likelihood import warn_of_unfitted
from pybequt.prediction.centiles import Chart, centile_chart, place_rows
from pybequt.prediction.quantities import quantile_name
from pybequt.reading import Data
from pybequt.support.limits import check_orders

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CENTILES = (3, 10, 25, 50, 75, 90, 97)


def centiles(self: FitState, newdata: Data | None = None) -> pd.DataFrame:
    """Each row's place in the population's distribution at its covariates.

    The random effects are integrated out, so the rows may be of new subjects. `residuals` gives a
    row's place in its own subject's distribution.

    Parameters
    ----------
    newdata : DataFrame or path, optional
        Other rows than the fitted ones, with their response. Their order and index are kept.

    Returns
    -------
    DataFrame
        The `centile`, from 0 to 100, and its normal score `z`. They are of the measured column,
        also where the formula's response runs the other way. Both are NaN for a censored row.

    Examples
    --------
    >>> normal = bq.lsmm("Reaction ~ Days + (Days | Subject)", sleep, **short)
    >>> bool(normal.centiles({"Days": 0, "Reaction": 340})["centile"].item() > 95)
    True
    """
    table = place_rows(self._posterior, newdata)
    warn_of_unfitted(self._posterior.design, ["centile"])
    return table


def orders_of(centiles: Any) -> list[float]:
    several = list(centiles) if pd.api.types.is_list_like(centiles) else [centiles]
    if not several or not all(isinstance(c, numbers.Real) and 0 < float(c) < 100 for c in several):
        raise PyBeQutError(f"{named('centiles')} must lie between 0 and 100; got {centiles!r:.60}.")
    if max(several) < 1:
        warn(f"{named('centiles')} run from 0 to 100, so the median is 50. These all lie below 1.")
    return check_orders("centiles", [round(centile / 100, 12) for centile in several])


def chart_of(
    fit: FitState, time: str, centiles: object, given: object, back_transform: bool
) -> Chart:
    design = fit._posterior.design
    transformation = requested_transformation(design, back_transform)
    is_reversed = reversed_column(design) is not None
    if centiles is None and (tau := fit._fixed_order):
        orders = [round(1 - tau, 12) if is_reversed else tau]
    else:
        orders = orders_of(CENTILES if centiles is None else centiles)
    chart = centile_chart(fit._posterior, time, orders, given, transformation)
    modelled = [round(1 - order, 12) for order in orders] if is_reversed else orders
    warn_of_unfitted(design, map(quantile_name, modelled))
    return chart


def draw_chart(
    fit: FitState, chart: Chart, time: str, back_transform: bool, axes: Panels
) -> "Figure":
    from pybequt.plots.centiles import plot_centiles

    design = fit._posterior.design
    response = response_label(design, requested_transformation(design, back_transform))
    return plot_centiles(chart, time, response, axes)


def plot_centiles(
    self: FitState,
    time: str,
    centiles: float | Sequence[float] | None = None,
    given: Mapping[str, Any] | None = None,
    *,
    back_transform: bool = False,
    axes: Panels = None,
) -> "Figure":
    """The population's centile curves over the data, with the share of rows below each.

    With many rows, that share is given for the band of time in which it is furthest off.

    Parameters
    ----------
    time : str
        The covariate along the chart, such as age.
    centiles : float or list, optional
        From 0 to 100; by default 3, 10, 25, 50, 75, 90 and 97, or that of a given τ.
    given : mapping, optional
        A value for any of the other covariates, or a fitted centre. The rest stay at their median
        or commonest level. The rows shown have the same categories, and each is counted at its own
        numeric covariates.
    back_transform : bool
        For a response such as log(y), draw y.
    axes : Axes, optional
        Matplotlib axes to draw on, in place of new ones.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.

    Examples
    --------
    >>> normal = bq.lsmm("Reaction ~ Days + (Days | Subject)", sleep, **short)
    >>> normal.plot_centiles("Days").axes[0].get_title()
    "The population's centiles"
    """
    chart = chart_of(self, time, centiles, given, back_transform)
    return draw_chart(self, chart, time, back_transform, axes)
