"""BeQut's functions of a fitted model. Each takes any Fit, a loaded one too."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pybequt.compat.latent import effect_tables
from pybequt.compat.result import BeQutFit, Fields
from pybequt.errors import PyBeQutError, check_choice
from pybequt.fit import Fit
from pybequt.fit.checks import CRITERIA_DRAWS
from pybequt.report.page import likeliest_time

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
    quantile: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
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
        Quantile orders; for `criteria`, also named sets.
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
        if quantile is not None:
            sets = quantile if isinstance(quantile, Mapping) else {"quantile": quantile}
        values = [
            [object.c_gamma(orders, loss) for loss in ("absolute", "squared")]
            for orders in sets.values()
        ]
        result["calibration"] = pd.DataFrame(values, list(sets), ["MMAE", "MMSE"])
    return result


def predict(
    object: Fit,
    quantile: float | Sequence[float] | None = None,
    expectation: bool = False,
    variance: bool = False,
) -> pd.DataFrame:
    """The fitted rows' id, y, mu, sigma, tau and quantiles q_0.1, …, at the posterior means.

    Parameters
    ----------
    object : Fit
        Any fit, a loaded one too.
    quantile : list or mapping, optional
        Quantile orders; for `criteria`, also named sets.
    expectation : bool
        Whether to add the mean.
    variance : bool
        Whether to add the variance.

    Returns
    -------
    DataFrame
        One row for each fitted row.
    """
    design = object._posterior.design
    table = object.predict(quantiles=() if quantile is None else quantile)
    unwanted = ["mode", "median", "mean", "variance"]
    result = table.drop(columns=unwanted).rename(columns=lambda n: n.replace("q", "q_"))
    result.insert(0, "y", design.y)
    result.insert(0, "id", np.asarray(design.subjects[design.subject]))
    if expectation:
        result["expectation"] = table["mean"].to_numpy()
    if variance:
        result["variance"] = table["variance"].to_numpy()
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
) -> "Figure":
    """Quantile trajectories, with credible bands from `S` draws; S=0 leaves the bands out.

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
    S : int
        How many posterior draws to use.

    Returns
    -------
    Figure
        The Matplotlib figure, which is not shown.
    """
    if (time := time_var or likeliest_time(object._posterior.design)) is None:
        raise PyBeQutError("No covariate varies within subjects: give time_var.")
    return object.plot_trajectories(
        time,
        individuals,
        quantiles=quantiles,
        interval=level if S else None,
        mode=show_mode,
        observed=show_observed,
        points=n_grid,
        draws=S or 1,
    )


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
