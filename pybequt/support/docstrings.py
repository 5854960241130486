"""One description of each argument that several public calls share.

A docstring describes its own arguments under Parameters. `documented` adds the shared ones from
here, in the order of the signature, so that `help()` is complete and no description is repeated.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SECTION = re.compile(r"^Parameters\n-+\n(.*?)\n\n", re.S | re.M)
_ENTRY = re.compile(r"^(\S[^\n]*?) : [^\n]*(?:\n +[^\n]*)+", re.M)

# Each entry is the type, then a semicolon, then what the argument means.
SHARED = {
    "formula": 'str; The response and the location, as in lme4: ``"y ~ time + (time | id)"``.',
    "data": "DataFrame or path; One row for each measurement. A path goes through `read_table`.",
    "scale": 'str; The formula of log σ, without a response, such as ``"~ time + (1 | id)"``. Its '
    "random effects let the spread differ between subjects.",
    "tau": "float, list, mapping, Series or column name; The quantile order. A list gives a dict "
    "of fits by order. A mapping, a Series or a column gives each subject its own.",
    "priors": '"auto", "bequt" or Priors; Weak and scaled to the data, R BeQut\'s, or your own.',
    "chains": "int; The number of chains, each from its own dispersed start.",
    "iterations": "int; The length of each chain, burn-in included; by default the paper's.",
    "burnin": "int, optional; The iterations to discard; by default a quarter of them.",
    "thin": "int; Keep one in this many iterations.",
    "seed": "int, optional; The same seed gives the same result.",
    "cores": "int, optional; How many chains run at once. It does not change the draws.",
    "engine": '"auto", "jags" or "numba"; The sampler. Both have the same posterior, and "numba" '
    'is far faster. "auto" is JAGS for BeQut\'s models, wherever PyJAGS is installed.',
    "formulation": '"auto", "collapsed" or "mixture"; The same posterior, written for speed or '
    "with the paper's latent W.",
    "progress": "bool; Show a progress bar.",
    "start": "Fit, optional; An earlier fit of the same subjects, whose last draws start each part "
    "that has the same terms.",
    "checkpoint": "path, optional; A file from which the same call resumes after an interruption.",
    "target_rhat": "float, optional; Sample on until every population parameter's R̂ is this low.",
    "target_ess": "float, optional; Sample on until every bulk effective sample size is this high.",
    "max_iterations": "int, optional; The cap on a chain's whole length when there is a target; by "
    "default ten times `iterations`.",
    "effects_mb": "float; Megabytes for draws of the random effects, past which they are thinned.",
    "newdata": "DataFrame or path, optional; Other rows than the fitted ones. Their order and "
    "index are kept.",
    "subject": '"fitted", "typical", "population" or "history"; Whose random effects to use: each '
    "row's fitted subject's, zero, the whole population's, or those that `history` implies.",
    "history": "DataFrame or path, optional; Measurements of subjects, new or not, from which to "
    "infer their random effects.",
    "at": "number, column name, list or Series, optional; A value of the response, at which to "
    "give the `density` and the `cdf`.",
    "between": "(low, high), optional; Bounds for the `probability` of lying between them. None "
    "leaves a side open.",
    "interval": "float; The level of equal-tailed credible intervals, such as 0.95.",
    "robust": "bool; Add sandwich errors and intervals for the coefficients: `robust_sd`, "
    "`robust_2.5%` and `robust_97.5%`. With a fixed τ, these are the ones to quote.",
    "draws": "int; How many posterior draws to use.",
    "quantiles": "float or list; The orders of the quantiles.",
    "orders": '"deciles", "quartiles", "tails" or list; The orders of the quantiles to check.',
    "loo": "bool; Whether to compute PSIS-LOO, which is the slowest criterion.",
    "column": "str; The covariate that varies.",
    "quantity": 'str; A column of `predict`, such as "median", "q0.9", "sigma" or "probability".',
    "time": "str; The column of measurement times.",
    "subjects": "label or list, optional; The subjects to show; by default a few, evenly spread.",
    "parameters": "list of str, optional; Names as in `summary`; by default the first 36.",
    "axes": "Axes or list of Axes, optional; Matplotlib axes to draw on, in place of new ones.",
    "path": "path; The file.",
    "fits": "mapping; Two or more fits of the same rows, by name.",
    "y": "float or array; Values of the response.",
}


def _entry(name: str, text: str) -> str:
    kind, meaning = text.split("; ", 1)
    return f"{name} : {kind}\n{textwrap.indent(textwrap.fill(meaning, 88), '    ')}"


def complete_docstring(function: _Function, shared: Mapping[str, str]) -> _Function:
    text = inspect.getdoc(function) or ""
    section = _SECTION.search(text)
    found = _ENTRY.finditer(section[1]) if section else ()
    own = {name.strip("* "): entry[0] for entry in found for name in entry[1].split(",")}
    names = [name for name in inspect.signature(function).parameters if name != "self"]
    entries = dict.fromkeys(own.get(name) or _entry(name, shared[name]) for name in names if text)
    parameters = "\n".join(["Parameters", "----------", *entries, "", "Returns\n"])
    function.__doc__ = _SECTION.sub("", text).replace("Returns\n", parameters, 1)
    return function


def documented(function: _Function) -> _Function:
    return complete_docstring(function, SHARED)
