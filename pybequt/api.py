"""The fitting functions. Each states its model and hands it to `fitting`."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, Unpack

from pybequt.errors import check_choice
from pybequt.fit import Fit
from pybequt.fitting import BugsProgram, describe_program, fit_each_order, fit_model
from pybequt.models import MODELS, Specification
from pybequt.reading import Data
from pybequt.settings import DEFAULTS, Options

_Function = TypeVar("_Function", bound=Callable[..., Any])

_TAU_HELP = """
    tau : float, list, mapping or column name
        The quantile order. A list gives a dict of fits by order. A mapping from subject to
        order, or the name of a column, gives each subject its own."""
_OPTIONS_HELP = """
    Parameters
    ----------
    formula : str
        The response and the location, as in lme4: ``"y ~ time + (time | id)"``.
    data : DataFrame or path
        One row for each measurement; a path goes through `read_table`.{tau}
    priors : "auto", "bequt" or Priors
        Weak priors scaled to the data, R BeQut's, or one's own.
    chains, iterations, burnin, thin : int
        The paper's by default. `iterations` includes the burn-in, a quarter of it unless given.
    seed : int, optional
        The same seed gives the same draws, whatever `cores` is.
    cores : int, optional
        How many chains run at once; by default, as many as there are cores.
    formulation : "auto", "collapsed" or "mixture"
        The same posterior, written for speed or as in the paper.
    progress : bool
        Show a progress bar.
    start : Fit, optional
        An earlier fit of the same subjects, whose draws start each part with the same terms.
    checkpoint : path, optional
        A file from which the same call resumes after an interruption.
    target_rhat, target_ess, max_iterations : optional
        Sample on until every population parameter meets the targets, up to the cap (by
        default ten times `iterations`).
    effects_mb : float
        Megabytes for draws of the random effects, past which they are thinned further.
"""


def _with_options(function: _Function) -> _Function:
    """Spell out the shared keywords for help() and notebooks."""
    signature = inspect.signature(function)
    own = list(signature.parameters.values())[:-1]
    shared = [
        inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=v) for n, v in DEFAULTS.items()
    ]
    function.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
    parameters = _OPTIONS_HELP.format(tau=_TAU_HELP * ("tau" in signature.parameters))
    function.__doc__ = f"{inspect.getdoc(function)}\n\n{inspect.cleandoc(parameters)}"
    return function


@_with_options
def lqm(formula: str, data: Data, tau: Any = 0.5, **options: Unpack[Options]) -> Any:
    """Linear quantile regression: y ~ AL(xᵀβ, σ, τ)."""
    return fit_each_order(Specification("lqm", formula, tau=tau), data, options)


@_with_options
def lqmm(formula: str, data: Data, tau: Any = 0.5, **options: Unpack[Options]) -> Any:
    """Linear quantile mixed model: y ~ AL(xᵀβ + zᵀb, σ, τ), with b ~ N(0, Σ_b)."""
    return fit_each_order(Specification("lqmm", formula, tau=tau), data, options)


@_with_options
def lslqmm(formula: str, data: Data, scale: str, tau: Any = 0.5, **options: Unpack[Options]) -> Any:
    """Location-scale linear quantile mixed model: the LQMM with log σ = xᵀξ + zᵀu.

    `scale` is a formula without a response, such as ``"~ time + (1 | id)"``.
    """
    return fit_each_order(Specification("lslqmm", formula, scale, tau=tau), data, options)


@_with_options
def aldrm(formula: str, data: Data, scale: str, skewness: str, **options: Unpack[Options]) -> Fit:
    """Asymmetric Laplace distribution regression model: y ~ AL(μ, σ, τ), where

        μ = xᵀβ + zᵀb,    log σ = xᵀξ + zᵀu,    logit τ = xᵀα + zᵀa

    and b, u and a are independent normal effects of the subject. `scale` and `skewness` are
    formulas without a response; ``skewness="beta"`` gives each subject one τ ~ Beta(1, 1).
    """
    return fit_model(Specification("aldrm", formula, scale, skewness), data, options)


@_with_options
def lsmm(formula: str, data: Data, scale: str, **options: Unpack[Options]) -> Fit:
    """Location-scale mixed model: y is normal, with mean xᵀβ + zᵀb and log sd xᵀξ + zᵀu."""
    return fit_model(Specification("lsmm", formula, scale), data, options)


@_with_options
def qrjm(
    formula: str,
    data: Data,
    survival: str,
    time: str,
    association: str = "value",
    tau: Any = 0.5,
    **options: Unpack[Options],
) -> Any:
    """Quantile regression joint model: an LQMM for a marker, and the Weibull hazard

        h(t) = shape · t^(shape − 1) · exp(wᵀγ + A(t)).

    A(t) is `association` times the marker's current τ-quantile (``"value"``) or its random
    effects (``"shared"``). `survival` reads ``"Surv(years, death) ~ drug"``, and `time` names
    the column of measurement times, in the same unit.
    """
    stated = Specification("qrjm", formula, None, None, tau, survival, time, association)
    return fit_each_order(stated, data, options)


def specify(model: str, formula: str, arguments: dict[str, Any]) -> Specification:
    """Move a model's own arguments out of `arguments`, and fill in their defaults."""
    check_choice("model", model, MODELS)
    defaults = {"tau": 0.5, "association": "value"}
    own = {name: defaults.get(name) for name in MODELS[model].arguments}
    for name in {name for other in MODELS.values() for name in other.arguments}:
        if (value := arguments.pop(name, None)) is not None:
            own[name] = value
    return Specification(model, formula, **own)  # type: ignore[arg-type]


def bugs_program(model: str, formula: str, data: Data, **arguments: Any) -> BugsProgram:
    """The BUGS code, data and start values of a fit, without sampling.

    `model` names a fitting function, and the other arguments are that function's.
    """
    return describe_program(specify(model, formula, arguments), data, arguments)  # type: ignore[arg-type]
