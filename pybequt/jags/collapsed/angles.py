"""Angles that make JAGS's slice samplers draw almost independently.

A coordinate is x = tan(a)·(1 + tan²a)^−0.3. For a uniform angle that is close to a normal
variable, with tails as heavy as Student's t on 2.5 degrees of freedom. So where the preliminary
fit is good the posterior is nearly flat in the angles, and the slicer's first try lands anywhere
in it. Where the fit is poor the slicer shrinks its window, as ever. The idea is the quantile
slice sampler of Heiner, Johnson, Christensen and Dahl (2024); the templates add the Jacobian.
"""

import numpy as np

from pybequt.arrays import Array, Values

# Posterior sds in one unit of a coordinate.
UNIT = 0.9

_BEND = 0.3
_SCALAR_BOUND = 0.01


def _stride(size: int) -> float:
    """The slicer's window is 2 wide, or a scalar's bounds; this stretches it over a period."""
    return np.pi / 2 / (_SCALAR_BOUND if size == 1 else 1)


def angle_data(name: str, *shape: int) -> Values:
    return {f"stride_{name}": np.array(_stride(shape[-1])), f"zero_{name}": np.zeros(shape[:-1])}


def angle_inits(name: str, coordinates: Array) -> Values:
    tangent = coordinates
    for _ in range(80):
        tangent = coordinates * (1 + tangent**2) ** _BEND
    angles = np.arctan(tangent) / _stride(coordinates.shape[-1])
    return {f"angle_{name}": angles} if angles.size else {}
