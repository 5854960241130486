"""The EM update of the covariances of the effects."""

import numpy as np

from pybequt.design import Design
from pybequt.preliminary.approximation import Approximation
from pybequt.priors.resolved import CovariancePrior, ResolvedPriors
from pybequt.support.arrays import Array, Values, block_slices

_LOGISTIC_VARIANCE = np.pi**2 / 3


def em_step(current: Approximation, design: Design, priors: ResolvedPriors) -> Values:
    uncertainty = current.marginal_effect_covariance().sum(axis=0)
    squares = current.effects.T @ current.effects + uncertainty
    updated = {}
    for name, part in current.workspace.parts.items():
        part_squares = squares[part.effects, part.effects]
        updated[name] = _LOGISTIC_VARIANCE * np.eye(len(part_squares))
        if prior := priors.covariances.get(name):
            total = (part_squares + wishart_scale(current, name, prior)) / (
                len(current.effects) + prior.df
            )
            for block in block_slices(design.parts[name].blocks):
                updated[name][block, block] = total[block, block]
    return updated


def wishart_scale(current: Approximation, name: str, prior: CovariancePrior) -> Array:
    basis = np.linalg.solve(current.workspace.parts[name].random_basis, prior.basis)
    scale = prior.expected_scale(basis.T @ np.linalg.inv(current.covariances[name]) @ basis)
    return np.asarray(basis @ scale @ basis.T)
