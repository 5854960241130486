"""BeQut's fitting functions.

Each also takes `n_chains=3`, `n_iter`, `n_burnin`, `n_thin=1`, `n_adapt`, `save_jagsUI`,
`parallel=False`, `seed=None`, `progress=True` and `engine="auto"`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pybequt.compat.arguments import described
from pybequt.compat.positions import LENGTHS, aldrm_follows_r, by_position, scaldreg_follows_r
from pybequt.compat.result import BeQutFit
from pybequt.compat.translate import (
    bequt_priors,
    group_name,
    left_side,
    mixed,
    run,
    with_wide_single_terms,
    without_response,
)
from pybequt.design import columns
from pybequt.design.alignment import by_subject
from pybequt.design.statement import UNIFORM_SKEWNESS
from pybequt.errors import PyBeQutError, check_choice, without_own_warnings
from pybequt.fit import Fit
from pybequt.fitting import design_for
from pybequt.priors import Gamma, Priors
from pybequt.reading import Data, as_table
from pybequt.specification import Specification

_SHORTER: dict[str, Any] = {"n_iter": 6_000, "n_burnin": 1_000}


@described
@by_position(f"formula data tau {LENGTHS} save_jagsUI parallel")
def lqm(formula: str, data: Data, tau: float = 0.5, **shared: Any) -> BeQutFit:
    """Linear quantile regression.

    Parameters
    ----------
    formula : str
        The response and the location, as in lme4: ``"y ~ time + (time | id)"``.

    Returns
    -------
    BeQutFit
        A `Fit` that also has the fields of BeQut's result.
    """
    return run(Specification("lqm", formula, tau=tau), data, Priors(preset="bequt"), None, shared)


@described
@by_position(f"formFixed formRandom formGroup data tau RE_ind {LENGTHS} object_lqm precision")
def lqmm(
    formFixed: str,
    formRandom: str,
    formGroup: str,
    data: Data,
    tau: float = 0.5,
    RE_ind: bool = False,
    *,
    object_lqm: Fit | None = None,
    precision: float = 0.1,
    **shared: Any,
) -> BeQutFit:
    """Linear quantile mixed model.

    Parameters
    ----------
    RE_ind : bool
        Whether the random effects are independent.
    object_lqm : Fit, optional
        An earlier fit, which gives start values and moves the priors.

    Returns
    -------
    BeQutFit
        A `Fit` that also has the fields of BeQut's result.

    Examples
    --------
    >>> fit = bq.compat.lqmm("distance ~ age11", "~ 1", "~ child", bq.datasets.orthodont(),
    ...                      n_iter=200, n_burnin=100, progress=False)
    >>> list(fit.mean)
    ['beta', 'covariance.b', 'sigma']
    """
    model = Specification("lqmm", mixed(formFixed, formRandom, formGroup, RE_ind), tau=tau)
    return run(
        model, data, bequt_priors(precision, object_lqm, has_scale=False), object_lqm, shared
    )


def _location_scale(
    name: str, formulas: tuple[str, str, str, str, str], **arguments: Any
) -> Specification:
    fixed, random, group, fixed_scale, random_scale = formulas
    scale = mixed(without_response(fixed_scale), random_scale, group)
    return Specification(name, mixed(fixed, random, group), scale, **arguments)


@described
@by_position(f"formFixed formRandom formGroup formFixedScale formRandomScale data tau {LENGTHS}")
def lslqmm(
    formFixed: str,
    formRandom: str,
    formGroup: str,
    formFixedScale: str,
    formRandomScale: str,
    data: Data,
    tau: float = 0.5,
    *,
    object_lqmm: Fit | None = None,
    precision: float = 0.1,
    **shared: Any,
) -> BeQutFit:
    """Location-scale linear quantile mixed model.

    Parameters
    ----------
    object_lqmm : Fit, optional
        An earlier fit, which gives start values and moves the priors.

    Returns
    -------
    BeQutFit
        A `Fit` that also has the fields of BeQut's result.
    """
    formulas = (formFixed, formRandom, formGroup, formFixedScale, formRandomScale)
    model = _location_scale("lslqmm", formulas, tau=tau)
    return run(model, data, bequt_priors(precision, object_lqmm), object_lqmm, shared)


@described
@by_position(
    f"formFixed formRandom formGroup formFixedScale formRandomScale data {LENGTHS} precision "
    "parallel"
)
def lsmm(
    formFixed: str,
    formRandom: str,
    formGroup: str,
    formFixedScale: str,
    formRandomScale: str,
    data: Data,
    *,
    precision: float = 0.1,
    **shared: Any,
) -> BeQutFit:
    """Location-scale mixed model.

    Returns
    -------
    BeQutFit
        A `Fit` that also has the fields of BeQut's result.
    """
    formulas = (formFixed, formRandom, formGroup, formFixedScale, formRandomScale)
    return run(_location_scale("lsmm", formulas), data, bequt_priors(precision), None, shared)


@described
@by_position(
    "formFixed formRandom formFixedScale formRandomScale formFixedSkewness "
    f"formRandomSkewness formGroup data {LENGTHS} object_inits precision save_jagsUI parallel",
    aldrm_follows_r,
)
def aldrm(
    formFixed: str,
    formRandom: str,
    formGroup: str,
    formFixedScale: str,
    formRandomScale: str,
    formFixedSkewness: str,
    formRandomSkewness: str,
    data: Data,
    *,
    object_inits: Fit | None = None,
    precision: float = 0.1,
    **shared: Any,
) -> BeQutFit:
    """Asymmetric Laplace distribution regression model.

    Parameters
    ----------
    formFixedSkewness : str
        The fixed effects of logit τ.
    formRandomSkewness : str
        The random effects of logit τ.
    object_inits : Fit, optional
        An earlier fit, which gives start values and moves the priors.

    Returns
    -------
    BeQutFit
        A `Fit` that also has the fields of BeQut's result.
    """
    skewness = mixed(without_response(formFixedSkewness), formRandomSkewness, formGroup)
    formulas = (formFixed, formRandom, formGroup, formFixedScale, formRandomScale)
    model = _location_scale("aldrm", formulas, skewness=skewness)
    priors = with_wide_single_terms(bequt_priors(precision, object_inits), precision)
    return run(model, data, priors, object_inits, shared, **_SHORTER)


@described
@by_position(
    "formFixed formRandom formGroup formFixedScale formRandomScale formFixedSkewness "
    f"formRandomSkewness Skewness_link data {LENGTHS} object_lslqmm precision"
)
def ALDreg(
    formFixed: str,
    formRandom: str,
    formGroup: str,
    formFixedScale: str,
    formRandomScale: str,
    formFixedSkewness: str | None = "~ 1",
    formRandomSkewness: str | None = "~ 1",
    *,
    data: Data,
    Skewness_link: str = "logit",
    object_lslqmm: Fit | None = None,
    precision: float = 0.1,
    **shared: Any,
) -> BeQutFit:
    """`aldrm` under its older name; `Skewness_link="beta"` gives one τ ~ Beta(1, 1) a subject.

    Parameters
    ----------
    formFixedSkewness : str
        The fixed effects of logit τ.
    formRandomSkewness : str
        The random effects of logit τ.
    Skewness_link : "logit" or "beta"
        The skewness formulas, or one τ ~ Beta(1, 1) a subject.
    object_lslqmm : Fit, optional
        An earlier fit, which gives start values and moves the priors.

    Returns
    -------
    BeQutFit
        A `Fit` that also has the fields of BeQut's result.
    """
    check_choice("Skewness_link", Skewness_link, ("logit", "beta"))
    priors = with_wide_single_terms(bequt_priors(precision, object_lslqmm), precision)
    skewness = UNIFORM_SKEWNESS
    data = as_table(data, (group_name(formGroup),))
    if Skewness_link == "logit":
        fixed = formFixedSkewness or "~ 1"
        random = formRandomSkewness or "~ 1"
        skewness = mixed(without_response(fixed), random, formGroup)
    formulas = (formFixed, formRandom, formGroup, formFixedScale, formRandomScale)
    model = _location_scale("aldrm", formulas, skewness=skewness)
    if Skewness_link == "logit":
        with without_own_warnings():
            if design_for(model, data).parts["skewness"].blocks == (1,):
                priors = replace(priors, Sigma_a=Gamma(1, 1))
    return run(model, data, priors, object_lslqmm, shared, **_SHORTER)


@described
@by_position(
    f"formFixedScale formRandomScale Location formGroup tau lambda_ data {LENGTHS} "
    "precision save_jagsUI parallel",
    scaldreg_follows_r,
)
def scALDreg(
    formFixedScale: str,
    formRandomScale: str,
    formGroup: str,
    data: Data,
    tau: Any = 0.5,
    Location: int = 0,
    *,
    lambda_: float | None = None,
    precision: float = 0.1,
    **shared: Any,
) -> BeQutFit:
    """A model of the scale alone. A list of `tau` follows the subjects' first appearance.

    Parameters
    ----------
    Location : 0 or 1
        A location of zero, or a fixed and a random intercept.
    lambda_ : any
        Accepted as in R, with no effect.

    Returns
    -------
    BeQutFit
        A `Fit` that also has the fields of BeQut's result.
    """
    shared.pop("lambda", None)
    if Location not in (0, 1):
        raise PyBeQutError(f"Location must be 0 or 1; got {Location!r}.")
    if not (response := left_side(formFixedScale)):
        raise PyBeQutError("formFixedScale must hold the response, as in 'y ~ time'.")
    group = group_name(formGroup)
    data = as_table(data, (group,))
    if np.ndim(tau) == 1 and not isinstance(tau, Mapping | pd.Series):
        by_row = by_subject("tau", tau, data, columns.select(data, [group])[group])
        tau = float(by_row[0]) if len(tau) == 1 else pd.Series(by_row, data.index)
    location = mixed(f"{response} ~ 1", "~ 1", formGroup) if Location else f"{response} ~ 0"
    scale = mixed(without_response(formFixedScale), formRandomScale, formGroup)
    model = Specification("lslqmm", location, scale, tau=tau)
    return run(model, data, bequt_priors(precision), None, shared, **_SHORTER)


@described
@by_position(
    f"formFixed formRandom formGroup formSurv survMod param timeVar data tau RE_ind {LENGTHS}"
)
def qrjm(
    formFixed: str,
    formRandom: str,
    formGroup: str,
    formSurv: str,
    survMod: str = "weibull",
    param: str = "value",
    *,
    timeVar: str,
    data: Data,
    tau: float = 0.5,
    RE_ind: bool = False,
    object_lqmm: Fit | None = None,
    precision: float = 0.1,
    C: float = 1000,
    save_va: bool = False,
    **shared: Any,
) -> BeQutFit:
    """Quantile regression joint model.

    Parameters
    ----------
    formSurv : str
        The event and its covariates: ``"Surv(years, death) ~ drug"``.
    survMod : "weibull"
        The baseline hazard.
    param : "value" or "sharedRE"
        Whether the hazard sees the marker or its random effects.
    timeVar : str
        The column of measurement times.
    RE_ind : bool
        Whether the random effects are independent.
    object_lqmm : Fit, optional
        An earlier fit, which gives start values and moves the priors.
    C : any
        Accepted as in R, with no effect.
    save_va : any
        Accepted as in R, with no effect.

    Returns
    -------
    BeQutFit
        A `Fit` that also has the fields of BeQut's result.
    """
    check_choice("survMod", survMod, ("weibull",))
    check_choice("param", param, ("value", "sharedRE"))
    model = Specification(
        "qrjm",
        mixed(formFixed, formRandom, formGroup, RE_ind),
        tau=tau,
        survival=formSurv,
        time=timeVar,
        association="value" if param == "value" else "shared",
    )
    priors = bequt_priors(precision, object_lqmm, has_scale=False)
    return run(model, data, priors, object_lqmm, shared, n_adapt=5_000)
