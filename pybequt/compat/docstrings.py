"""What BeQut's arguments mean, for `help()`."""

from collections.abc import Callable
from typing import Any, TypeVar

from pybequt.support.docstrings import SHARED, complete_docstring

_Function = TypeVar("_Function", bound=Callable[..., Any])
_EARLIER = "Fit, optional; An earlier fit, which gives start values and moves the priors."
_IGNORED = "any; Accepted as in R, with no effect."
_BEQUT = SHARED | {
    "formFixed": 'str; The response and the fixed effects of the location: ``"y ~ time"``.',
    "formRandom": 'str; The random effects of the location: ``"~ time"``.',
    "formGroup": 'str; The column of subjects: ``"~ id"``.',
    "formFixedScale": "str; The fixed effects of log σ; in `scALDreg`, with the response.",
    "formRandomScale": "str; The random effects of log σ.",
    "formFixedSkewness": "str; The fixed effects of logit τ.",
    "formRandomSkewness": "str; The random effects of logit τ.",
    "formSurv": 'str; The event and its covariates: ``"Surv(years, death) ~ drug"``.',
    "survMod": '"weibull"; The baseline hazard.',
    "param": '"value" or "sharedRE"; Whether the hazard sees the marker or its random effects.',
    "timeVar": SHARED["time"],
    "tau": "float; The quantile order. `scALDreg` also takes one for each subject.",
    "RE_ind": "bool; Whether the random effects are independent.",
    "Skewness_link": '"logit" or "beta"; The skewness formulas, or one τ ~ Beta(1, 1) a subject.',
    "Location": "0 or 1; A location of zero, or a fixed and a random intercept.",
    "precision": "float; The precision of the priors.",
    "shared": "dict; `n_chains`, `n_iter`, `n_burnin`, `n_thin`, `n_adapt`, `save_jagsUI`, "
    "`parallel`, `seed`, `progress` and `engine`.",
    "object": "Fit; Any fit, a loaded one too.",
    "name": 'str or list; Any of "DIC", "WAIC" and "calibration".',
    "S": SHARED["draws"],
    "M": "int; How many draws of each subject's effects to average over.",
    "quantile": "list or mapping, optional; Quantile orders; for `criteria`, also named sets.",
    "expectation": "bool; Whether to add the mean.",
    "variance": "bool; Whether to add the variance.",
    "individuals": SHARED["subjects"],
    "time_var": SHARED["time"],
    "n_grid": "int; The number of times at which the curves are computed.",
    "level": SHARED["interval"],
    "show_observed": "bool; Whether to draw the measurements.",
    "show_mode": "bool; Whether to draw the mode.",
    "conditional": '"survival"; The only deviance that BeQut has.',
    **dict.fromkeys(("object_lqm", "object_lqmm", "object_lslqmm", "object_inits"), _EARLIER),
    **dict.fromkeys(("lambda_", "C", "save_va", "progress_bar", "verbose"), _IGNORED),
}


def documented(function: _Function) -> _Function:
    return complete_docstring(function, _BEQUT)
