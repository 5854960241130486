"""The terms of a subject's likelihood, given its random effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pybequt.design import Design, Matrices, Survival
from pybequt.model import censoring, hazard
from pybequt.model.families.family import Family
from pybequt.model.parameters import Parameter
from pybequt.model.predictors import draw_count, feature_values, predictors, take
from pybequt.support.arrays import Array, Values, chunks


class LikelihoodTerm(Protocol):
    def log_likelihood(self, values: Values) -> Array:
        """Draws × subjects."""


@dataclass(frozen=True)
class Measurements:
    """Rows; `subject` says whose effects each takes, and `side` which are censored."""

    family: Family
    y: Array
    rows: dict[str, Matrices]
    subject: Array
    side: Array | None = None

    def by_row(self, values: Values) -> Iterator[tuple[slice, Array]]:
        """The log density, or a censored row's log chance, as draws × a few rows at a time."""
        for piece in chunks(len(self.y), draw_count(values)):
            linear = predictors(values, take(self.rows, piece), self.subject[piece])
            side = None if self.side is None else self.side[piece]
            yield piece, censoring.log_likelihood(self.family.at(linear), self.y[piece], side)

    def log_likelihood(self, values: Values) -> Array:
        total = np.zeros((draw_count(values), self.subject.max() + 1))
        for piece, log_density in self.by_row(values):
            if total.shape[1] == 1:
                total[:, 0] += log_density.sum(axis=1)
            else:
                np.add.at(total.T, self.subject[piece], log_density.T)
        return total


@dataclass(frozen=True)
class Events:
    """Each subject's event, or its censoring, at the end of its follow-up."""

    survival: Survival

    def by_cause(self, values: Values) -> Iterator[tuple[Array, Array]]:
        """Each cause's shape, and its log relative hazard as draws × subjects × times."""
        own = self.survival
        features = [feature_values(values, f, len(own.event)) for f in own.features]
        for cause in range(own.causes):
            of_cause = {
                name: values[name].reshape(draw_count(values), own.causes, -1)[:, cause]
                for name in ("gamma", "association", "shape", "spline")
                if name in values
            }
            risk = (of_cause["gamma"] @ own.covariates.T)[..., None]
            for association, feature in zip(of_cause["association"].T, features, strict=True):
                risk = risk + association[:, None, None] * feature
            if "spline" in of_cause:
                risk = risk + np.tensordot(of_cause["spline"], own.spline, (1, 2))
            yield of_cause["shape"], risk

    def cumulative_hazards(self, values: Values) -> Array:
        """Causes × draws × subjects."""
        entry, end = self.survival.entry, self.survival.follow_up
        return np.array(
            [hazard.cumulative_hazard(entry, end, *own) for own in self.by_cause(values)]
        )

    def log_likelihood(self, values: Values) -> Array:
        own = self.survival
        each = [
            hazard.log_likelihood(own.entry, own.follow_up, own.event == cause, shape, risk)
            for cause, (shape, risk) in enumerate(self.by_cause(values), 1)
        ]
        return np.asarray(np.sum(each, axis=0))

    def parameters(self, design: Design) -> list[Parameter]:
        """With competing causes, each has the cause as its first axis."""
        own, covariates = self.survival, self.survival.encoder.names
        cause = {"cause": own.encoders.causes} if own.encoders.causes else {}
        features = {"association_term": design.association_terms}
        if design.specification.model == "qrjm":
            are_b = design.association_terms == design.parts["location"].random_terms
            axis = "b_term" if are_b else "association_term"
            features = {} if own.marker else {axis: design.association_terms}
        found = [
            Parameter("gamma", "survival", "coefficients", cause | {"gamma_term": covariates}),
            Parameter(
                "association", "survival", "coefficients", cause | features, (), len(covariates)
            ),
            Parameter("shape", "survival", "positive", cause),
        ]
        if count := own.spline.shape[-1]:
            terms = {"spline_term": tuple(str(k + 1) for k in range(count))}
            found.append(Parameter("spline", "survival", "spline", cause | terms))
            found.append(Parameter("spline_sd", "survival", "positive", cause))
        return found
