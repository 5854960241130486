"""The Gaussian that the preliminary fit arrives at."""

from dataclasses import dataclass

import numpy as np

from pybequt.preliminary.ridge import Ridge
from pybequt.preliminary.workspace import Workspace
from pybequt.support.arrays import Array, Values


@dataclass(frozen=True)
class Approximation:
    """A Gaussian over all coefficients and effects, in the columns of `workspace`.

    Given coefficients that are `d` from their mean, subject i's effects have the mean
    `effects[i] + response[i] @ d` and the covariance `effect_covariance[i]`. With a `ridge`, that
    holds for the effects once its curvature is taken out. `others` are the same for each other
    grouping factor, as if it were the subject.
    """

    workspace: Workspace
    coefficients: Array
    coefficient_covariance: Array
    effects: Array
    response: Array
    effect_covariance: Array
    covariances: Values
    ridge: Ridge | None = None
    others: tuple["Approximation", ...] = ()

    def predictors(self) -> Values:
        matrices = self.workspace.effect_matrices
        return {
            name: part.rows.offset
            + part.rows.fixed @ self.coefficients[part.coefficients]
            + matrices[name] @ self.effects[:, part.effects].ravel()
            for name, part in self.workspace.parts.items()
        }

    def marginal_effect_covariance(self) -> Array:
        shared = self.response @ self.coefficient_covariance @ self.response.transpose(0, 2, 1)
        return np.asarray(self.effect_covariance + shared)
