"""The part of a Fit that the others build on: its draws, tables and description."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pybequt.assessment.sandwich import bias_caution, can_be_robust, robust_columns
from pybequt.bugs.plain import plain_program
from pybequt.bugs.program import BugsProgram
from pybequt.errors import warn
from pybequt.posterior import inference_data, summaries
from pybequt.posterior.hazard_ratios import hazard_ratios
from pybequt.posterior.posterior import Posterior
from pybequt.posterior.record import Record
from pybequt.prediction import predictive
from pybequt.prediction.rows import encode_rows
from pybequt.report.overview import as_text, overview
from pybequt.report.page import notebook_table
from pybequt.sampling.settings import check_seed
from pybequt.support.docstrings import documented
from pybequt.support.limits import check_memory


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(check_seed(seed))


class Estimates:
    def __init__(
        self, posterior: Posterior, record: Record, summary: pd.DataFrame | None = None
    ) -> None:
        """`summary` saves computing again what the sampler has just computed."""
        self._posterior, self._record, self._known_summary = posterior, record, summary

    @cached_property
    def idata(self) -> xr.DataTree:
        """The draws in ArviZ's schema, on the scale of the data: a copy, yours to change."""
        return inference_data.to_tree(self._posterior).copy(deep=True)

    @property
    def code(self) -> str:
        """The BUGS code that ran."""
        return self._record.code

    def plain_program(self) -> BugsProgram:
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
        last, chains = self._posterior.draws.last, range(self._posterior.draws.shape[0])
        starts = [{name: values[chain] for name, values in last.items()} for chain in chains]
        return plain_program(self._posterior.model, self._record.priors, starts)

    @property
    def data(self) -> pd.DataFrame:
        """The rows and columns that the fit used."""
        return self._posterior.design.table.copy()

    @property
    def info(self) -> dict[str, Any]:
        """The model, its formulas, the sampling settings with the seed, and the CPU time."""
        design, record = self._posterior.design, self._record
        stated: dict[str, Any] = design.specification.stated()
        sizes = {"rows": len(design.y), "dropped": design.dropped, "subjects": len(design.subjects)}
        run = {
            "priors": record.priors.label,
            "engine": record.engine,
            "formulation": record.formulation,
        }
        return stated | sizes | run | vars(record.schedule) | {"cpu_seconds": record.cpu_seconds}

    @cached_property
    def _summary(self) -> pd.DataFrame:
        known = self._known_summary
        return summaries.summary(self._posterior) if known is None else known

    @documented
    def summary(self, interval: float = 0.95, *, robust: bool = False) -> pd.DataFrame:
        """Mean, sd, equal-tailed interval, MCSE, bulk and tail ESS and R̂ of each parameter.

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
        if not robust:
            return table.copy()
        columns = self._robust if interval == 0.95 else robust_columns(self._posterior, interval)
        if caution := bias_caution(columns):
            warn(caution)
        table = table.join(columns)
        table.attrs = {"bias": dict(columns.attrs["bias"])}
        return table

    @cached_property
    def _robust(self) -> pd.DataFrame:
        return robust_columns(self._posterior, 0.95)

    @property
    def _fixed_order(self) -> float | None:
        """The τ of a quantile regression, if it is the same for all subjects."""
        tau = self._posterior.design.specification.tau
        return None if isinstance(tau, str) else tau

    @property
    def _quotes_robust(self) -> bool:
        has_given_tau = self._posterior.design.specification.tau is not None
        return has_given_tau and can_be_robust(self._posterior)

    def _intervals(self, level: float, robust: bool | None) -> pd.DataFrame:
        """Each parameter's mean and the interval to quote for it."""
        robust = self._quotes_robust if robust is None else robust
        table, (low, high) = self.summary(level, robust=robust), summaries.interval_labels(level)
        found = table[["mean", low, high]].set_axis(["mean", "low", "high"], axis=1)
        found["is_robust"] = table["robust_sd"].notna() if robust else False
        if robust:
            found.update(
                table[[f"robust_{low}", f"robust_{high}"]].set_axis(["low", "high"], axis=1)
            )
        entries = list(summaries.entries(self._posterior))
        return found.assign(part=[e.part for e in entries], variable=[e.variable for e in entries])

    @documented
    def varcorr(self, interval: float = 0.95) -> pd.DataFrame:
        """The standard deviations and correlations of the random effects, computed draw by draw.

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

    @documented
    def hazard_ratios(self, interval: float = 0.95) -> pd.DataFrame:
        """A joint model's hazard ratios, for one unit more of each covariate and feature.

        Returns
        -------
        DataFrame
            The posterior median `hazard_ratio` and its interval; then the `sd` of the covariate or
            feature between subjects, and the same ratios `per_sd`.
        """
        return hazard_ratios(self._posterior, interval)

    @documented
    def ranef(self, interval: float = 0.95) -> pd.DataFrame:
        """Mean, sd and interval of the random effects, indexed by part, subject and term.

        Another grouping factor's are under a part such as "location (centre)".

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

    def __repr__(self) -> str:
        return as_text(overview(self._posterior, self._record, self._summary))

    def _repr_html_(self) -> str:
        return notebook_table(overview(self._posterior, self._record, self._summary))

    @documented
    def idata_with(
        self,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        draws: int | None = None,
        seed: int | None = None,
    ) -> xr.DataTree:
        """A copy of `idata` with groups of draws × rows, cut to at most `draws` draws.

        Parameters
        ----------
        log_likelihood, posterior_predictive : bool
            Whether to add each row's log density, and a simulated measurement, under each draw.

        Returns
        -------
        DataTree
            The groups of `idata`, and those asked for.
        """
        posterior, tree = self._posterior, inference_data.to_tree(self._posterior)
        kept, values, rows = (
            posterior.positions(draws),
            posterior.sample(draws),
            len(posterior.design.y),
        )
        shape = (posterior.draws.shape[0], len(kept), rows)
        needed = 10.0 * float(np.prod(shape)) * (log_likelihood + posterior_predictive)
        check_memory(needed, "An array of all draws and rows", "Pass a smaller draws=.")
        for name in {"posterior", "posterior_effects"} & set(tree.children):
            tree[name] = xr.DataTree(tree[name].to_dataset().sel(draw=kept))
        tree, arrays = tree.copy(deep=True), {}
        if log_likelihood:
            arrays["log_likelihood"] = np.empty((shape[0] * shape[1], rows))
            for piece, pointwise in posterior.model.measurements.by_row(values):
                arrays["log_likelihood"][:, piece] = pointwise
        if posterior_predictive:
            fitted = encode_rows(posterior.design, None)
            arrays["posterior_predictive"] = predictive.simulate_rows(
                posterior.model.family, values, fitted, posterior.design.subject, generator(seed)
            )
        coords = {"chain": np.arange(shape[0]), "draw": kept, "row": np.arange(rows)}
        for name, array in arrays.items():
            tree[name] = xr.DataTree(
                xr.Dataset({"y": (tuple(coords), array.reshape(shape))}, coords)
            )
        return tree
