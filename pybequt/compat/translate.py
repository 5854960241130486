"""BeQut's arguments as pybequt's."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pybequt.compat.result import BeQutFit
from pybequt.errors import PyBeQutError, check_count, check_known, warn
from pybequt.fit import Fit
from pybequt.fitting import fit_model
from pybequt.formula.formulas import group_column
from pybequt.formula.tokens import split_at, tokenise
from pybequt.priors import Normal, Priors
from pybequt.sampling.settings import Options
from pybequt.specification import Specification

_SHARED: dict[str, Any] = {
    "n_chains": 3,
    "n_iter": 10_000,
    "n_burnin": 5_000,
    "n_thin": 1,
    "n_adapt": None,
    "save_jagsUI": True,
    "parallel": False,
    "seed": None,
    "progress": True,
    "engine": "auto",
}


def group_name(formGroup: str) -> str:
    tokens = [token for token in tokenise(formGroup) if token.text != "~"]
    if (name := group_column(tokens)) is None:
        raise PyBeQutError(f"formGroup must name one column, as in '~ id'; got {formGroup!r}.")
    return name


def right_side(formula: str) -> str:
    return " ".join(token.text for token in split_at(tokenise(formula), "~")[-1])


def left_side(formula: str) -> str:
    sides = split_at(tokenise(formula), "~")
    return " ".join(token.text for token in sides[0]) if len(sides) > 1 else ""


def mixed(fixed: str, random: str, formGroup: str, independent: bool = False) -> str:
    """BeQut's three formulas as one of lme4's."""
    tokenise(fixed)
    tokenise(random)
    group = group_name(formGroup)
    quoted = group if group.replace(".", "_").isidentifier() else f"`{group}`"
    terms = random.strip().removeprefix("~").strip()
    bar = "||" if independent else "|"
    return f"{fixed} + ({terms} {bar} {quoted})"


def without_response(formula: str) -> str:
    return f"~ {right_side(formula)}" if left_side(formula) else formula


def with_wide_single_terms(priors: Priors, precision: float) -> Priors:
    """In aldrm and ALDreg, BeQut gives a part with one column the precision itself."""
    widened: dict[str, Any] = {}
    for name in ("beta", "xi"):
        by_term = getattr(priors, name)
        if by_term and len(by_term) == 1:
            widened[name] = {term: Normal(p.mean, precision**-0.5) for term, p in by_term.items()}
    return replace(priors, **widened)


def bequt_priors(precision: float, earlier: Fit | None = None, has_scale: bool = True) -> Priors:
    """BeQut's priors, moved by an `object_*` fit as BeQut moves them."""
    priors = Priors(preset="bequt", precision=precision)
    if precision >= 1:
        warn(
            f"precision={precision:g} is a precision here, as on GitHub, so the priors have sd "
            f"{precision**-0.5:.2g}. On CRAN it meant a variance: for that, pass {1 / precision:g}."
        )
    if earlier is None:
        return priors
    if not isinstance(earlier, Fit):
        raise PyBeQutError(f"An object_* argument must be a fit; got {type(earlier).__name__}.")
    sd = 1 / math.sqrt(precision)
    posterior = earlier.idata_with()["posterior"]
    priors = priors.centred_on(earlier, widen=sd)
    if earlier.info["model"] == "lqm" and isinstance(priors.beta, dict):
        return replace(priors, beta={term: Normal(p.mean, sd) for term, p in priors.beta.items()})
    if not has_scale:
        return replace(priors, xi=None)
    if "sigma" in posterior:
        return replace(
            priors, xi={"Intercept": Normal(float(np.log(posterior["sigma"].mean())), sd)}
        )
    return priors


def run(
    model: Specification,
    data: object,
    priors: Priors,
    start: Fit | None,
    given: dict[str, Any],
    **defaults: Any,
) -> BeQutFit:
    """`given` holds the user's shared arguments, and `defaults` this function's own for them."""
    given = {name.replace(".", "_"): value for name, value in given.items()}
    check_known("argument", given, _SHARED)
    stated = _SHARED | defaults | given
    length = check_count("n_iter", stated["n_iter"])
    burnin = check_count("n_burnin", stated["n_burnin"], 0)
    if burnin >= length:
        raise PyBeQutError(
            f"n_burnin must be from 0 to {length - 1}, since n_iter includes it; got {burnin}."
        )
    adaptation = check_count("n_adapt", stated["n_adapt"] or 0, 0)
    options: Options = {
        "priors": priors,
        "chains": check_count("n_chains", stated["n_chains"]),
        "iterations": length + adaptation,
        "burnin": burnin + adaptation,
        "thin": check_count("n_thin", stated["n_thin"]),
        "seed": stated["seed"],
        "cores": None if stated["parallel"] else 1,
        "progress": bool(stated["progress"]),
        "start": start,
        "engine": stated["engine"],
    }
    fit = fit_model(model, data, options)
    result = BeQutFit(fit._posterior, fit._record, fit._summary)
    result._adaptation = adaptation
    return result
