"""BeQut's functions of a fitted model. Each takes any Fit, a loaded one too."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pybequt.compat.arguments import described
from pybequt.compat.latent import effect_tables
from pybequt.compat.result import BeQutFit, Fields
from pybequt.errors import check_choice
from pybequt.fit import Fit
from pybequt.fit.checks import CRITERIA_DRAWS

_CRITERIA = ("DIC", "WAIC", "calibration")

_ROWS = {"DIC": ["DIC", "pD", "DIC (variance)", "pV"], "WAIC": ["WAIC", "p_WAIC"]}


@described
def summary(object: Fit) -> pd.DataFrame:
    """Mean, sd, 95% interval and coda's R̂ of each parameter.

    Returns
    -------
    DataFrame
        One row for each parameter.
    """
    return BeQutFit(object._posterior, object._record, object._summary).summary_table


@described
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
    if (dic := result.get("DIC")) is not None:
        of_r = dic.set_axis(["DIC.spiegelhalter", "pD.spiegelhalter", "DIC.gelman", "pD.gelman"])
        of_r["mean.deviance"] = dic["DIC"] - dic["pD"]
        result["DIC"] = pd.concat([dic, of_r])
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


@described
def ranef(object: Fit) -> dict[str, Any]:
    """By part: `postMeans`, `postSd` and `Rhat`, each a table of subjects × terms.

    If only the location has effects, as in an LQMM, its three tables are at the top too.

    Returns
    -------
    dict
        The tables, by part and then by name.
    """
    parts = effect_tables(object._posterior)
    return Fields(parts, shortcuts=parts["location"] if list(parts) == ["location"] else {})


@described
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
