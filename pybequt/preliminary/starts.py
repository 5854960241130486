"""Dispersed start values, on the user's scale."""

import numpy as np

from pybequt.arrays import Values, matrix_root
from pybequt.design import Design
from pybequt.preliminary.approximation import Approximation
from pybequt.preliminary.survival import SurvivalApproximation

_OVERDISPERSION = 2.0


def draw_start(
    design: Design,
    approximation: Approximation,
    survival: SurvivalApproximation | None,
    rng: np.random.Generator,
) -> Values:
    """A draw from the approximation, wider than it, so that R̂ can see a chain that is stuck."""
    root = matrix_root(approximation.coefficient_covariance)
    shift = _OVERDISPERSION * root @ rng.standard_normal(len(root))
    noise = rng.standard_normal(approximation.effects.shape) * np.exp(rng.uniform(-0.7, 0.7))
    effects = approximation.effects + approximation.response @ shift
    effects += np.einsum("iab,ib->ia", matrix_root(approximation.effect_covariance), noise)
    start = {}
    for name, part in approximation.workspace.parts.items():
        symbols, basis = design.parts[name].symbols, part.random_basis
        if part.fixed_basis.size:
            working = (approximation.coefficients + shift)[part.coefficients]
            start[symbols.coefficients] = part.fixed_basis @ working
        if basis.size:
            start[symbols.effects] = effects[:, part.effects] @ basis.T
        if design.parts[name].has_covariance:
            covariance = basis @ approximation.covariances[name] @ basis.T
            start[symbols.covariance] = covariance * np.exp(rng.uniform(-0.7, 0.7))
    if survival is not None and design.survival is not None:
        noise = _OVERDISPERSION * rng.standard_normal(len(survival.mean))
        values, count = survival.mean + survival.root @ noise, design.survival.covariates.shape[1]
        start |= {
            "gamma": values[:count],
            "association": values[count:-1],
            "shape": np.exp(values[-1:]),
        }
    return start
