"""BeQut's functions of a fitted model. Each takes any Fit, a loaded one too."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pybequt.compat.latent import effect_tables
from pybequt.compat.result import BeQutFit, Fields
from pybequt.design import Design, columns
from pybequt.design.groups import has_columns
from pybequt.errors import PyBeQutError, check_choice, check_count, order_text
from pybequt.fit import Fit
from pybequt.fit.checks import CRITERIA_DRAWS
from pybequt.prediction import grids, quantities
from pybequt.prediction.quantities import Request
from pybequt.prediction.subjects import find_target
from pybequt.reading import Data
from pybequt.report.page import likeliest_time
from pybequt.support import limits
from pybequt.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CRITERIA = ("DIC", "WAIC", "calibration")

_ROWS = {"DIC": ["DIC", "pD", "DIC (variance)", "pV"], "WAIC": ["WAIC", "p_WAIC"]}


def summary(object: Fit) -> pd.DataFrame:
    """Mean, sd, 95% interval and coda's R̂ of each parameter.

    Parameters
    ----------
    object : Fit
        Any fit, a loaded one too.

    Returns
    -------
    DataFrame
        One row for each parameter.
    """
    return BeQutFit(object._posterior, object._record, object._summary).summary_table


def criteria(
    object: Fit,
    name: str | Sequence[str] = _CRITERIA,
    S: int | None = None,
    quantile: Sequence[Any] | Mapping[str, Sequence[float]] | None = None,
    progress_bar: bool = True,
) -> dict[str, Any]:
    """DIC and WAIC as series with their penalties, and a table of C_Γ by set of orders.

    Parameters
    ----------
    object : Fit
        Any fit, a loaded one too.
    name : str or list
        Any of "DIC", "WAIC" and "calibration".
    S : int
        How many posterior draws to use.
    quantile : list or mapping, optional
        Quantile orders, or several sets of them, named or not.
    progress_bar : any
        Accepted as in R, with no effect.

    Returns
    -------
    dict
        One entry for each `name`.
    """
    names = [name] if isinstance(name, str) else list(name)
    for criterion in names:
        check_choice("name", criterion, _CRITERIA)
    result = {}
    rows = {criterion: labels for criterion, labels in _ROWS.items() if criterion in names}
    if rows:
        table = object.criteria(loo=False, draws=CRITERIA_DRAWS if S is None else S)
        result = {criterion: table[labels] for criterion, labels in rows.items()}
    if "calibration" in names:
        sets: Mapping[str, Any] = {
            criterion: criterion for criterion in ("deciles", "quartiles", "tails")
        }
        if isinstance(quantile, Mapping):
            sets = quantile
        elif isinstance(quantile, list | tuple) and any(map(np.ndim, quantile)):
            sets = {f"Set{number}": orders for number, orders in enumerate(quantile, 1)}
        elif quantile is not None:
            sets = {"quantile": quantile}
        values = [
            [object.c_gamma(orders, loss) for loss in ("absolute", "squared")]
            for orders in sets.values()
        ]
        result["calibration"] = pd.DataFrame(values, list(sets), ["MMAE", "MMSE"])
    return result


def _fitted_quantile(fit: Fit, newdata: Data | None, level: float, S: int | None) -> pd.DataFrame:
    """With BeQut's bands, which are the posterior's and not the robust ones."""
    design = fit._posterior.design
    target = find_target(fit._posterior, newdata, None, None, S, np.random.default_rng(0))
    table = quantities.predict(target, Request([], only=["mu"]), level, predictive=False)
    table.columns = [f"fitted.q{order_text(fit._fixed_order or 0.5)}", "lower", "upper"]
    return table if newdata is None else table.assign(y=_response_in(design, target.rows.source))


def _response_in(design: Design, table: pd.DataFrame) -> Array:
    """NaN where new rows lack it."""
    y = np.full(len(table), np.nan)
    if has_columns(table, design.response_columns):
        given = columns.select(table, design.response_columns)
        is_known = given.notna().all(axis=1).to_numpy()
        if is_known.any():
            y[is_known] = design.response_encoder.encode(columns.plain_table(given[is_known])).y
    return y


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
    object : Fit
        Any fit, a loaded one too.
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
    table = object.predict(quantiles=() if quantile is None else quantile)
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
    object : Fit
        Any fit, a loaded one too.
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
        )


def _plot_against(
    fit: Fit, column: str, points: int, interval: float | None, show_observed: bool
) -> "Figure":
    from pybequt.plots.style import draw_measurements

    design = fit._posterior.design
    points = limits.check_limit("n_grid", check_count("n_grid", points, 2), limits.POINTS)
    if not grids.is_continuous(design, grids.check_covariate(design, column)):
        return fit.plot_effect(column, interval=interval)
    x = design.table[column].to_numpy(dtype=float)
    figure = fit.plot_effect(
        column, values=np.linspace(x.min(), x.max(), points), interval=interval
    )
    if show_observed:
        draw_measurements(figure.axes[0], x, design.response, "black", alpha=0.5, markersize=3)
    return figure


def ranef(object: Fit) -> dict[str, Any]:
    """By part: `postMeans`, `postSd` and `Rhat`, each a table of subjects × terms.

    If only the location has effects, as in an LQMM, its three tables are at the top too.

    Parameters
    ----------
    object : Fit
        Any fit, a loaded one too.

    Returns
    -------
    dict
        The tables, by part and then by name.
    """
    parts = effect_tables(object._posterior)
    return Fields(parts, shortcuts=parts["location"] if list(parts) == ["location"] else {})


def deviance(
    object: Fit,
    M: int = 1000,
    seed: int | str | None = 0,
    verbose: bool = True,
    *,
    conditional: str = "survival",
) -> float:
    """The survival deviance of a joint model, from `M` draws of b given the marker.

    Parameters
    ----------
    object : Fit
        Any fit, a loaded one too.
    M : int
        How many draws of each subject's effects to average over.
    seed : int, optional
        The same seed gives the same result.
    verbose : any
        Accepted as in R, with no effect.
    conditional : "survival"
        The only deviance that BeQut has.

    Returns
    -------
    float
        The deviance.
    """
    if isinstance(seed, str):
        # The third argument is `conditional` in R.
        conditional = seed
        seed = 0
    check_choice("conditional", conditional, ("survival",))
    return object.survival_deviance(M, seed)
