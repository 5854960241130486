"""BeQut's `predict` and `plot`. Each takes any Fit, a loaded one too."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pybequt.compat.arguments import described
from pybequt.errors import PyBeQutError, check_count, order_text
from pybequt.fit import Fit
from pybequt.fit.working_likelihood import warn_of_unfitted
from pybequt.prediction import grids, quantities
from pybequt.prediction.quantities import Request
from pybequt.prediction.rows import response_where_given
from pybequt.prediction.subjects import find_target
from pybequt.reading import Data
from pybequt.report.page import likeliest_time
from pybequt.support import limits
from pybequt.uncertainty.choice import Bands, Uncertainty

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _fitted_quantile(fit: Fit, newdata: Data | None, level: float, S: int | None) -> pd.DataFrame:
    """With BeQut's bands, which are the posterior's and not the robust ones."""
    design = fit._posterior.design
    target = find_target(fit._posterior, newdata, None, None, S, np.random.default_rng(0))
    bands = Bands(Uncertainty(fit._posterior), level)
    table = quantities.predict(target, Request([], only=["mu"]), bands, predictive=False)
    table.columns = [f"fitted.q{order_text(fit._fixed_order or 0.5)}", "lower", "upper"]
    if newdata is not None:
        table["y"] = response_where_given(design, target.rows.source)
    return table


@described
def predict(
    object: Fit,
    quantile: float | Sequence[float] | None = None,
    expectation: bool = False,
    variance: bool = False,
    *,
    newdata: Data | None = None,
    level: float = 0.95,
    S: int | None = None,
) -> pd.DataFrame:
    """The fitted rows' id, y, mu, sigma, tau and quantiles q_0.1, …, at the posterior means.

    An lqm or an lqmm also has its own quantile, as `fitted.q0.5` or the like, with `lower` and
    `upper`. With `newdata`, there are only those and y.

    Parameters
    ----------
    quantile : list or mapping, optional
        Quantile orders. For an lqm, `newdata` may stand here, as in R.
    expectation : bool
        Whether to add the mean.
    variance : bool
        Whether to add the variance.
    newdata : DataFrame or path, optional
        Other rows than the fitted ones, for an lqm or an lqmm.
    level : float
        The level of the credible band.
    S : int, optional
        How many posterior draws it uses; by default all.

    Returns
    -------
    DataFrame
        One row for each fitted row, or each new one.
    """
    design = object._posterior.design
    has_own_quantile = design.specification.model in ("lqm", "lqmm") and object._fixed_order
    if isinstance(quantile, pd.DataFrame):
        # R's order for an lqm is newdata, level, S.
        return predict(object, newdata=quantile, level=expectation or level, S=variance or S)
    if newdata is not None:
        if not has_own_quantile:
            raise PyBeQutError("Here newdata is for an lqm or an lqmm. Use fit.predict(newdata).")
        band = _fitted_quantile(object, newdata, level, S)
        return band[["y", *band.columns[:-1]]]
    orders = limits.check_orders("quantiles", () if quantile is None else quantile)
    warn_of_unfitted(design, map(quantities.quantile_name, orders))
    target = find_target(object._posterior, None, None, None, 1, np.random.default_rng(0))
    table = quantities.predict(target, Request(orders), None, predictive=False)
    unwanted = ["mode", "median", "mean", "variance"]
    result = table.drop(columns=unwanted).rename(columns=lambda n: n.replace("q", "q_"))
    result.insert(0, "y", design.y)
    result.insert(0, "id", np.asarray(design.subjects[design.subject]))
    if expectation:
        result["expectation"] = table["mean"].to_numpy()
    if variance:
        result["variance"] = table["variance"].to_numpy()
    if has_own_quantile:
        for name, column in _fitted_quantile(object, None, level, S).items():
            result[name] = column.to_numpy()
    return result


@described
def plot(
    object: Fit,
    quantiles: Sequence[float] | None = None,
    individuals: Any = None,
    time_var: str | None = None,
    n_grid: int = 100,
    level: float | None = 0.95,
    show_observed: bool = True,
    show_mode: bool | None = None,
    S: int | None = 500,
    *,
    var_x: str | None = None,
    lwd: float | None = None,
) -> "Figure":
    """Quantile trajectories, with bands from `S` draws; S=0 leaves the bands out.

    With `var_x`, it is the fitted quantile against that covariate, as BeQut draws an lqm.

    Parameters
    ----------
    quantiles : float or list
        The orders of the quantiles.
    individuals : label or list, optional
        The subjects to show; by default a few, evenly spread.
    time_var : str
        The column of measurement times.
    n_grid : int
        The number of times at which the curves are computed.
    level : float
        The level of equal-tailed credible intervals, such as 0.95.
    show_observed : bool
        Whether to draw the measurements.
    show_mode : bool
        Whether to draw the mode.
    S : int or None
        How many posterior draws to use; None for all.
    var_x : str, optional
        The covariate on the horizontal axis. The others stay at their usual values.
    lwd : float, optional
        The width of the lines, relative to the usual one.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    import matplotlib

    design = object._posterior.design
    interval = None if S == 0 else level
    if isinstance(quantiles, str):
        # R's second argument for an lqm.
        var_x = quantiles
    with matplotlib.rc_context(
        {"lines.linewidth": (lwd or 1) * matplotlib.rcParams["lines.linewidth"]}
    ):
        if var_x is not None:
            return _plot_against(object, var_x, n_grid, interval, show_observed)
        if (time := time_var or likeliest_time(design)) is None:
            raise PyBeQutError("No covariate varies within subjects: give time_var.")
        return object.plot_trajectories(
            time,
            individuals,
            quantiles=quantiles,
            interval=interval,
            mode=show_mode,
            observed=show_observed,
            points=n_grid,
            draws=S or math.prod(object._posterior.draws.shape),
            robust=False,
        )


def _plot_against(
    fit: Fit, column: str, points: int, interval: float | None, show_observed: bool
) -> "Figure":
    from pybequt.plots.style import draw_measurements

    design = fit._posterior.design
    points = limits.check_limit("n_grid", check_count("n_grid", points, 2), limits.POINTS)
    if not design.is_continuous(grids.check_covariate(design, column)):
        return fit.plot_effect(column, interval=interval, robust=False)
    x = design.table[column].to_numpy(dtype=float)
    figure = fit.plot_effect(
        column, values=np.linspace(x.min(), x.max(), points), interval=interval, robust=False
    )
    if show_observed:
        draw_measurements(figure.axes[0], x, design.response, "black", alpha=0.5, markersize=3)
    return figure
