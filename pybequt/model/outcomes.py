"""A subject's outcome, with g(E outcome) = xᵀγ + ηᵀ(b, u, a)."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from pybequt.design import Design, Part
from pybequt.design.structure import Regression
from pybequt.design.units import constant_in, effect_units, residual_sd
from pybequt.model.families.normal import NormalDistribution
from pybequt.model.likelihood import LikelihoodTerm
from pybequt.model.parameters import NormalPrior, Parameter
from pybequt.specification import PREDICTORS
from pybequt.support.arrays import Array, Values, block_orthonormaliser, orthonormaliser

# The size of a large effect. For the location it is in sds of what the fixed effects leave. Real
# subjects' skewness has an sd near 1.
_LARGE_EFFECT = {"location": 1.0, "scale": 0.5, "skewness": 1.0}
# The prior sd of a large effect's association. A few rows bound it poorly from above, so that a
# covariate's wider prior would inflate its mean. A narrower one would miss strong associations.
_ASSOCIATION_SD = 1.5


@dataclass(frozen=True)
class Outcome(LikelihoodTerm):
    """`parts` are those with effects of the subject. `kernel` names its file of compiled code."""

    regression: Regression
    parts: tuple[Part, ...]

    observed = "outcome"
    kernel: ClassVar[str]

    @abstractmethod
    def log_density(self, y: Array, linear: Array, values: Values) -> Array: ...

    @abstractmethod
    def mean(self, linear: Array) -> Array: ...

    @abstractmethod
    def information(self, linear: Array, values: Values) -> Array:
        """One subject's, about its linear predictor."""

    @abstractmethod
    def draw(self, linear: Array, values: Values, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def _centre_and_unit(self, y: Array) -> tuple[float, float]:
        """Of the linear predictor, for its prior."""

    def _constants(self, y: Array) -> list[Parameter]:
        """At most one, which is positive."""
        return []

    @property
    def subject_of(self) -> Array:
        return np.arange(len(self.regression.y))

    @property
    def is_observed(self) -> Array:
        return self.regression.is_observed

    @property
    def effect_names(self) -> tuple[str, ...]:
        return tuple(
            f"{p.predictor.effects}[{term}]" for p in self.parts for term in p.random_terms
        )

    def effects(self, values: Values) -> Array:
        """Draws × subjects × all their effects, on the user's columns."""
        by_part = [values[part.predictor.effects] for part in self.parts]
        bases = [np.eye(len(p.random_terms)) if p.basis is None else p.basis for p in self.parts]
        return np.concatenate(
            [e @ basis.T for e, basis in zip(by_part, bases, strict=True)], axis=-1
        )

    def linear(self, values: Values, covariates: Array | None = None) -> Array:
        """Draws × subjects: the fitted ones, or others with these covariates."""
        covariates = self.regression.covariates if covariates is None else covariates
        of_effects = np.einsum("sik,sk->si", self.effects(values), values["association"])
        return np.asarray(values["gamma"] @ covariates.T + of_effects)

    def log_likelihood(self, values: Values) -> Array:
        by_subject = self.log_density(np.nan_to_num(self.regression.y), self.linear(values), values)
        return np.asarray(by_subject * self.is_observed)

    def pointwise(self, values: Values) -> Iterator[tuple[slice | Array, Array]]:
        yield slice(None), self.log_likelihood(values)

    def _effect_root(self, design: Design, part: Part) -> Array:
        """Takes associations with large effects on orthonormal columns to the user's."""
        unit = _LARGE_EFFECT[part.name] * effect_units(design, part, residual_sd)
        basis = block_orthonormaliser(design.rows[part.name].random, part.blocks)
        return np.asarray(np.linalg.inv(basis).T / unit)

    def parameters(self, design: Design) -> list[Parameter]:
        y = self.regression.y[self.is_observed]
        covariates = self.regression.covariates[self.is_observed]
        centre, unit = self._centre_and_unit(y)
        sd = PREDICTORS["outcome"].prior_sd * unit
        of_gamma = NormalPrior(
            centre * constant_in(covariates)[0], sd * orthonormaliser(covariates)
        )
        roots = [self._effect_root(design, part) for part in self.parts]
        root = _ASSOCIATION_SD * unit * block_diag(*roots)
        terms = {"gamma_term": self.regression.encoders.covariates.names}
        return [
            Parameter("gamma", "outcome", "coefficients", terms, normal_prior=of_gamma),
            Parameter(
                "association",
                "outcome",
                "coefficients",
                {"association_term": self.effect_names},
                prior_offset=covariates.shape[1],
                normal_prior=NormalPrior(np.zeros(len(root)), root),
            ),
            *self._constants(y),
        ]


class BinaryOutcome(Outcome):
    kernel = "binary"

    def log_density(self, y: Array, linear: Array, values: Values) -> Array:
        return np.asarray(special.log_expit((2 * y - 1) * linear))

    def mean(self, linear: Array) -> Array:
        return np.asarray(special.expit(linear))

    def information(self, linear: Array, values: Values) -> Array:
        return self.mean(linear) * self.mean(-linear)

    def draw(self, linear: Array, values: Values, rng: np.random.Generator) -> Array:
        return np.asarray(rng.random(linear.shape) < self.mean(linear), dtype=float)

    def _centre_and_unit(self, y: Array) -> tuple[float, float]:
        return float(special.logit((y.sum() + 0.5) / (len(y) + 1))), 1.0


class NormalOutcome(Outcome):
    kernel = "normal"

    def log_density(self, y: Array, linear: Array, values: Values) -> Array:
        return NormalDistribution(linear, values["outcome_sd"]).logpdf(y)

    def mean(self, linear: Array) -> Array:
        return linear

    def information(self, linear: Array, values: Values) -> Array:
        return np.broadcast_to(values["outcome_sd"] ** -2, linear.shape)

    def draw(self, linear: Array, values: Values, rng: np.random.Generator) -> Array:
        return np.asarray(rng.normal(linear, values["outcome_sd"]))

    def _centre_and_unit(self, y: Array) -> tuple[float, float]:
        return float(y.mean()), float(y.std()) or 1.0

    def _constants(self, y: Array) -> list[Parameter]:
        unit = self._centre_and_unit(y)[1]
        # With a shape of 2 the prior vanishes at 0, where the effects would have to fit exactly.
        return [Parameter("outcome_sd", "outcome", "positive", gamma_prior=(2.0, 2 / unit))]


def outcome_term(design: Design) -> Outcome:
    regression = design.regressions["outcome"]
    kind = BinaryOutcome if regression.encoders.levels else NormalOutcome
    return kind(regression, tuple(part for part in design.parts.values() if part.random))
