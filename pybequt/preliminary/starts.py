"""Dispersed start values, on the user's scale."""

import numpy as np

from pybequt.model.model import Model
from pybequt.preliminary.approximation import Approximation
from pybequt.preliminary.survival import SurvivalApproximation
from pybequt.support.arrays import Values, matrix_root

_OVERDISPERSION = 2.0


def draw_start(
    model: Model,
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
    start, hazard = {}, np.zeros(0)
    # The parts take their turns at the generator in the workspace's order, and the events last.
    for name in (*approximation.workspace.parts, "survival"):
        part = approximation.workspace.parts.get(name)
        if part is None and survival is not None:
            noise = _OVERDISPERSION * rng.standard_normal(len(survival.mean))
            hazard = survival.mean + survival.root @ noise
        for parameter in (p for p in model.parameters if p.part == name):
            if part is None:
                own = hazard[parameter.prior_offset :][: parameter.shape[0]]
                value = np.exp(hazard[-1:]) if parameter.kind == "positive" else own
            elif parameter.kind == "effects":
                value = effects[:, part.effects] @ part.random_basis.T
            elif parameter.kind == "covariance":
                value = part.random_basis @ approximation.covariances[name] @ part.random_basis.T
                value = value * np.exp(rng.uniform(-0.7, 0.7))
            else:
                value = part.fixed_basis @ (approximation.coefficients + shift)[part.coefficients]
            start[parameter.key] = value
    return start
