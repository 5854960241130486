"""A Fit that also has the fields of BeQut's result."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import gaussian_kde

from pybequt.compat.latent import effect_tables, mixing_variable, subject_skewness
from pybequt.errors import PyBeQutError
from pybequt.fit import Fit
from pybequt.posterior import summaries
from pybequt.posterior.coda import gelman_rubin
from pybequt.posterior.inference_data import to_tree
from pybequt.support.arrays import Array

_R_NAMES = {
    "Sigma_b": "covariance.b",
    "Sigma_u": "covariance.u",
    "Sigma_a": "covariance.a",
    "gamma": "alpha",
    "association": "alpha.assoc",
}


class Fields(dict[str, Any]):
    """Keyed by BeQut's names; "covariance_b" finds "covariance.b" too."""

    def __init__(self, fields: Mapping[str, Any] = {}, shortcuts: Mapping[str, Any] = {}) -> None:
        """`shortcuts` can be looked up, but are not listed."""
        super().__init__(fields)
        self.shortcuts = shortcuts

    def __missing__(self, key: str) -> Any:
        if key in self.shortcuts:
            return self.shortcuts[key]
        if (dotted := str(key).replace("_", ".")) in self:
            return self[dotted]
        raise KeyError(f"{key!r} is not among {list(self)}")


def _term(parameter: str) -> str:
    return parameter.partition("[")[2][:-1] or parameter


def _mode(draws: Array) -> float:
    if np.ptp(draws) == 0:
        return float(draws.flat[0])
    grid = np.linspace(np.quantile(draws, 0.005), np.quantile(draws, 0.995), 256)
    return float(grid[gaussian_kde(draws.ravel())(grid).argmax()])


class BeQutFit(Fit):
    """Coefficients come as series by term, covariances as square tables, and scalars as floats."""

    _adaptation = 0
    _call: Mapping[str, Any] = {}

    def _field(self, statistic: Callable[[summaries.Entry], float], zero: float = 0.0) -> Fields:
        """`zero` stands where independent effects have no covariance to summarise."""
        posterior = to_tree(self._posterior)["posterior"]
        fields = Fields()
        for parameter in summaries.entries(self._posterior):
            name = _R_NAMES.get(parameter.variable, parameter.variable)
            value = float(statistic(parameter))
            if not parameter.position:
                fields[name] = value
                continue
            variable = posterior[parameter.variable]
            terms = variable[str(variable.dims[-1])].to_numpy().tolist()
            if len(parameter.position) == 1:
                fields.setdefault(name, pd.Series(np.nan, terms)).iloc[parameter.position[0]] = (
                    value
                )
            else:
                matrix = fields.setdefault(name, pd.DataFrame(zero, terms, terms))
                matrix.iloc[parameter.position] = matrix.iloc[parameter.position[::-1]] = value
        return fields

    @cached_property
    def mean(self) -> Fields:
        return self._field(lambda p: p.draws.mean())

    @cached_property
    def median(self) -> Fields:
        return self._field(lambda p: float(np.median(p.draws)))

    @cached_property
    def modes(self) -> Fields:
        return self._field(lambda p: _mode(p.draws))

    @cached_property
    def StDev(self) -> Fields:
        return self._field(lambda p: self._summary.loc[p.name, "sd"])

    @cached_property
    def StErr(self) -> Fields:
        """The Monte Carlo error of each mean."""
        return self._field(lambda p: self._summary.loc[p.name, "mcse"])

    @cached_property
    def Rhat(self) -> Fields:
        """coda's unsplit R̂, which is laxer than the one in `summary()`."""
        return self._field(lambda p: float(gelman_rubin(p.draws)), zero=np.nan)

    @cached_property
    def CIs(self) -> Fields:
        """Tables with the columns 2.5% and 97.5%, and one row for each parameter."""
        names: dict[str, list[str]] = {}
        for parameter in summaries.entries(self._posterior):
            names.setdefault(_R_NAMES.get(parameter.variable, parameter.variable), []).append(
                parameter.name
            )
        table = self._summary[["2.5%", "97.5%"]]
        return Fields({key: table.loc[rows].rename(index=_term) for key, rows in names.items()})

    @cached_property
    def sims_list(self) -> Fields:
        """The draws, chain after chain, with the random effects as draws × subjects × terms."""
        fields = Fields()
        tree = to_tree(self._posterior).copy(deep=True)
        for group in {"posterior", "posterior_effects"} & set(tree.children):
            for name, variable in tree[group].data_vars.items():
                fields[_R_NAMES.get(str(name), str(name))] = variable.to_numpy().reshape(
                    -1, *variable.shape[2:]
                )
        if self.info.get("skewness") == "beta":
            fields["tau"] = expit(fields["a"][..., 0])
        return fields

    @cached_property
    def summary_table(self) -> pd.DataFrame:
        rhat = [float(gelman_rubin(p.draws)) for p in summaries.entries(self._posterior)]
        return self._summary[["mean", "sd", "2.5%", "97.5%"]].assign(Rhat=rhat)

    @cached_property
    def random_effect(self) -> Fields:
        """`postMeans`, `postSd` and `Rhat` of the location's effects, as subjects × terms."""
        return self._effects_in("location")

    @property
    def random_effect_b(self) -> Fields:
        return self.random_effect

    @cached_property
    def random_effect_u(self) -> Fields:
        return self._effects_in("scale")

    @cached_property
    def random_effect_a(self) -> Fields:
        return self._effects_in("skewness")

    @cached_property
    def random_effect_tau(self) -> Fields:
        """`postMeans` and `postSd` of each subject's τ, where it has only one."""
        return Fields(subject_skewness(self._posterior))

    def _effects_in(self, part: str) -> Fields:
        if part not in (tables := effect_tables(self._posterior)):
            raise PyBeQutError(f"This model has no random effects in its {part}.")
        return Fields(tables[part])

    @cached_property
    def W(self) -> Fields:
        """`postMeans` and `postSd` of each row's exponential mixing variable."""
        return Fields(mixing_variable(self._posterior))

    @cached_property
    def control(self) -> Fields:
        """The arguments of the call under BeQut's names, and `info`."""
        info = self.info
        return Fields({**self._call, "I": info["subjects"]} | info | {
            "n.chains": info["chains"],
            "n.iter": info["iterations"] - self._adaptation,
            "n.burnin": info["burnin"] - self._adaptation,
            "n.thin": info["thin"],
            "n.adapt": self._adaptation,
        })  # fmt: skip
