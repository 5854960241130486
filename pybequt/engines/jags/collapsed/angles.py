"""Angles that make JAGS's slice samplers draw almost independently.

A coordinate is x = tan(a)·(1 + tan²a)^−0.3. For a uniform angle that is close to a normal
variable, with tails as heavy as Student's t on 2.5 degrees of freedom. So where the preliminary
fit is good the posterior is nearly flat in the angles, and the slicer's first try lands anywhere
in it. Where the fit is poor the slicer shrinks its window, as ever. The idea is the quantile
slice sampler of Heiner, Johnson, Christensen and Dahl (2024); the templates add the Jacobian.
"""

from dataclasses import dataclass

import numpy as np

from pybequt.support.arrays import Array, Values

# Posterior sds in one unit of a coordinate.
UNIT = 0.95

_TAIL_POWER = 0.3
_SCALAR_BOUND = 0.01


@dataclass(frozen=True)
class Angles:
    """The nodes called `name`, which have the given shape; the last axis is updated together.

    A `reach` above 1 widens the near-normal variable and narrows the window by as much. The slicer
    then walks, in steps that keep their size however far the coordinates stray.
    """

    name: str
    shape: tuple[int, ...]
    reach: float = 1.0

    @property
    def _stride(self) -> float:
        """Stretches the window, which is 2 wide or a scalar's bounds, over a period."""
        return np.pi / 2 / (_SCALAR_BOUND if self.shape[-1] == 1 else self.reach)

    def data(self) -> Values:
        data = {"stride": self._stride, "reach": self.reach, "zero": np.zeros(self.shape[:-1])}
        return {f"{kind}_{self.name}": np.asarray(value) for kind, value in data.items()}

    def inits(self, coordinates: Array) -> Values:
        tangent = target = coordinates / self.reach
        for _ in range(80):
            tangent = target * (1 + tangent**2) ** _TAIL_POWER
        return {f"angle_{self.name}": np.arctan(tangent) / self._stride} if target.size else {}
