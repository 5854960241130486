"""A Fit's tables of estimates, and its draws and BUGS code for other programs."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pybequt.assessment.cluster_scores import can_be_robust
from pybequt.assessment.few_rows import thin_tail_problem
from pybequt.assessment.sandwich import Sandwich, bias_caution, robust_columns
from pybequt.assessment.weighting import refuse_information_criteria
from pybequt.bugs import plain
from pybequt.bugs.program import BugsProgram
from pybequt.errors import warn
from pybequt.posterior import hazard_ratios as ratios
from pybequt.posterior import summaries
from pybequt.posterior.orthonormal import refuse_lost_digits
from pybequt.prediction import predictive
from pybequt.prediction.rows import encode_rows
from pybequt.priors.density import log_priors
from pybequt.report.wording import heading
from pybequt.sampling.settings import check_seed
from pybequt.support.limits import check_memory

if TYPE_CHECKING:
    import xarray as xr

    from pybequt.fit.fit import Fit


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(check_seed(seed))


def summary(self: "Fit", interval: float = 0.95, *, robust: bool | None = None) -> pd.DataFrame:
    """Mean, sd, equal-tailed interval, MCSE, bulk and tail ESS and R̂ of each parameter.

    Parameters
    ----------
    interval : float
        The level of equal-tailed credible intervals, such as 0.95.
    robust : bool, optional
        Add sandwich errors and intervals for the coefficients: `robust_sd`, `robust_2.5%` and
        `robust_97.5%`. With a fixed τ, these are the ones to quote. With clusters or weights too,
        and then they are added by default.

    Returns
    -------
    DataFrame
        One row for each population parameter.

    Examples
    --------
    >>> list(fit.summary().index[:2])
    ['beta[Intercept]', 'beta[Days]']
    """
    table = self._summary if interval == 0.95 else summaries.summary(self._posterior, interval)
    if not (shows_robust(self) if robust is None else robust):
        return table.copy()
    columns = robust_columns(self._posterior, self._sandwich, interval)
    for caution in filter(None, (bias_caution(columns), thin_tail_problem(self._posterior.design))):
        warn(caution)
    table = table.join(columns)
    table.attrs = {"bias": dict(columns.attrs["bias"])}
    return table


def shows_robust(fit: "Fit") -> bool:
    """Clusters and weights reach the intervals only through the sandwich."""
    design = fit._posterior.design
    return (design.is_weighted or design.cluster is not None) and can_be_robust(fit._posterior)


def has_robust_quantile(fit: "Fit") -> bool:
    has_given_tau = fit._posterior.design.specification.tau is not None
    return has_given_tau and can_be_robust(fit._posterior)


def quotes_robust(fit: "Fit") -> bool:
    """Whether the intervals to quote for the coefficients are the robust ones."""
    return has_robust_quantile(fit) or shows_robust(fit)


def sandwich_for_bands(fit: "Fit", interval: float | None) -> Sandwich | None:
    return fit._sandwich if interval is not None and has_robust_quantile(fit) else None


def intervals_to_quote(fit: "Fit", level: float, robust: bool | None) -> pd.DataFrame:
    """Each parameter's mean and the interval to quote for it."""
    robust = quotes_robust(fit) if robust is None else robust
    table = fit.summary(level, robust=robust)
    low, high = summaries.interval_labels(level)
    quoted = table[["mean", low, high]].set_axis(["mean", "low", "high"], axis=1)
    quoted["is_robust"] = table["robust_sd"].notna() if robust else False
    if robust:
        quoted.update(table[[f"robust_{low}", f"robust_{high}"]].set_axis(["low", "high"], axis=1))
    entries = list(summaries.entries(fit._posterior))
    parts = [entry.part for entry in entries]
    headings = [heading(fit._posterior.design, part) for part in parts]
    return quoted.assign(part=parts, heading=headings, variable=[e.variable for e in entries])


def varcorr(self: "Fit", interval: float = 0.95) -> pd.DataFrame:
    """The standard deviations and correlations of the random effects, computed draw by draw.

    Parameters
    ----------
    interval : float
        The level of equal-tailed credible intervals, such as 0.95.

    Returns
    -------
    DataFrame
        The mean, sd and interval of each.

    Examples
    --------
    >>> list(fit.varcorr().index)
    ['sd_b[Intercept]', 'sd_b[Days]', 'cor_b[Days, Intercept]']
    """
    return summaries.varcorr(self._posterior, interval)


def hazard_ratios(self: "Fit", interval: float = 0.95) -> pd.DataFrame:
    """A joint model's hazard ratios, for one unit more of each covariate and feature.

    Parameters
    ----------
    interval : float
        The level of equal-tailed credible intervals, such as 0.95.

    Returns
    -------
    DataFrame
        The posterior median `hazard_ratio` and its interval; then the `sd` of the covariate or
        feature between subjects, and the same ratios `per_sd`.
    """
    return ratios.hazard_ratios(self._posterior, interval)


def ranef(self: "Fit", interval: float = 0.95) -> pd.DataFrame:
    """Mean, sd and interval of the random effects, indexed by part, subject and term.

    Another grouping factor's are under a part such as "location (centre)".

    Parameters
    ----------
    interval : float
        The level of equal-tailed credible intervals, such as 0.95.

    Returns
    -------
    DataFrame
        One row for each effect of each subject.

    Examples
    --------
    >>> fit.ranef().loc["location", 308].shape
    (2, 4)
    """
    return summaries.ranef(self._posterior, interval)


def idata_with(
    self: "Fit",
    *,
    log_likelihood: bool = False,
    posterior_predictive: bool = False,
    log_prior: bool = False,
    draws: int | None = None,
    seed: int | None = None,
) -> "xr.DataTree":
    """A copy of `idata` with groups of draws × rows, cut to at most `draws` draws.

    Parameters
    ----------
    log_likelihood, posterior_predictive : bool
        Whether to add each row's log density, and a simulated measurement, under each draw. With
        autocorrelation, the density is given the earlier rows.
    log_prior : bool
        Whether to add the log density of each prior, as ArviZ's `psense_summary` needs.
    draws : int
        How many posterior draws to use.
    seed : int, optional
        The same seed gives the same result.

    Returns
    -------
    DataTree
        The groups of `idata`, and those asked for.
    """
    import xarray as xr

    from pybequt.posterior import inference_data

    posterior = self._posterior
    if log_likelihood:
        refuse_information_criteria(posterior.design)
    tree = inference_data.to_tree(self._posterior)
    kept = posterior.positions(draws)
    values = posterior.sample(draws)
    rows = len(posterior.design.y)
    shape = (posterior.draws.shape[0], len(kept), rows)
    needed = 10.0 * float(np.prod(shape)) * (log_likelihood + posterior_predictive)
    check_memory(needed, "An array of all draws and rows", "Pass a smaller draws=.")
    for name in {"posterior", "posterior_effects"} & set(tree.children):
        tree[name] = xr.DataTree(tree[name].to_dataset().sel(draw=kept))
    tree = tree.copy(deep=True)
    arrays = {}
    if log_likelihood:
        arrays["log_likelihood"] = np.empty((shape[0] * shape[1], rows))
        for piece, pointwise in posterior.model.measurements.by_row(values):
            arrays["log_likelihood"][:, piece] = pointwise
    if posterior_predictive:
        fitted = encode_rows(posterior.design, None)
        arrays["posterior_predictive"] = predictive.simulate_rows(
            posterior.model, values, fitted, posterior.design.subject, generator(seed)
        )
    coords = {"chain": np.arange(shape[0]), "draw": kept, "row": np.arange(rows)}
    for name, array in arrays.items():
        tree[name] = xr.DataTree(xr.Dataset({"y": (tuple(coords), array.reshape(shape))}, coords))
    if log_prior:
        refuse_lost_digits(posterior.design)
        densities = log_priors(posterior.model, self._record.priors, values)
        variables = {n: (("chain", "draw"), d.reshape(shape[:2])) for n, d in densities.items()}
        tree["log_prior"] = xr.DataTree(
            xr.Dataset(variables, {n: coords[n] for n in ("chain", "draw")})
        )
    return tree


def plain_program(self: "Fit") -> BugsProgram:
    """The model as the paper states it, for reading and for running in plain JAGS.

    Returns
    -------
    BugsProgram
        Its `code`, `data` and `inits`, which are the chains' last draws, and `export(folder)`.

    Examples
    --------
    >>> "Sigma_b[1:2, 1:2] <- inverse(precision_b)" in fit.plain_program().code
    True
    """
    last = self._posterior.draws.last
    chains = range(self._posterior.draws.shape[0])
    starts = [{name: values[chain] for name, values in last.items()} for chain in chains]
    return plain.plain_program(self._posterior.model, self._record.priors, starts)
