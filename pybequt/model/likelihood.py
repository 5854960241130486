"""The terms of a subject's likelihood, given its random effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pybequt.design import Design, Matrices, Survival
from pybequt.model import hazard
from pybequt.model.families.family import Family
from pybequt.model.parameters import Parameter
from pybequt.model.predictors import draw_count, predictors, risk, take
from pybequt.support.arrays import Array, Values, chunks


class LikelihoodTerm(Protocol):
    def log_likelihood(self, values: Values) -> Array:
        """Draws × subjects."""


@dataclass(frozen=True)
class Measurements:
    """Observed rows; `subject` says whose effects each row takes."""

    family: Family
    y: Array
    rows: dict[str, Matrices]
    subject: Array

    def by_row(self, values: Values) -> Iterator[tuple[slice, Array]]:
        """The log density, as draws × a few rows at a time."""
        for piece in chunks(len(self.y), draw_count(values)):
            linear = predictors(values, take(self.rows, piece), self.subject[piece])
            yield piece, self.family.at(linear).logpdf(self.y[piece])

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

    def log_likelihood(self, values: Values) -> Array:
        own = self.survival
        relative = risk(values, own.covariates, own.marker)
        return hazard.log_likelihood(own.follow_up, own.event, values["shape"], relative)

    def parameters(self, design: Design) -> list[Parameter]:
        covariates, is_shared = self.survival.encoder.names, self.survival.marker is None
        effects = {"b_term": design.parts["location"].random_terms} if is_shared else {}
        return [
            Parameter("gamma", "survival", "coefficients", {"gamma_term": covariates}),
            Parameter("association", "survival", "coefficients", effects, (), len(covariates)),
            Parameter("shape", "survival", "positive"),
        ]
