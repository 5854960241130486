"""What a formulation hands to the runner: code, data, and maps to and from the user's scale."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pybequt.support.arrays import Array, Values


@dataclass(frozen=True)
class Readout:
    """A parameter as `basis @ node`, or as `basis @ inverse(node) @ basisᵀ` for a covariance."""

    node: str
    basis: Array
    is_covariance: bool = False

    def convert(self, draws: Array) -> Array:
        """`draws` starts with the draw axis."""
        if not self.is_covariance:
            return np.asarray(draws @ self.basis.T)
        precision = draws.reshape(-1, *self.basis.shape)
        covariance = self.basis @ np.linalg.inv(precision) @ self.basis.T
        return np.asarray((covariance + covariance.transpose(0, 2, 1)) / 2)


@dataclass(frozen=True)
class Program:
    """`self_tuning` programs use the `glm` module and JAGS's adaptation; the others neither."""

    formulation: str
    code: str
    data: dict[str, Any]
    readouts: dict[str, Readout]
    inits: Callable[[Values], Values]
    self_tuning: bool

    def read(self, monitors: Values) -> Values:
        """JAGS's monitors, which end in the axes (draw, chain), as draws on the user's scale."""
        return {
            name: readout.convert(np.moveaxis(monitors[readout.node][..., 0], -1, 0))
            for name, readout in self.readouts.items()
        }
