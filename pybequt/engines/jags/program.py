"""What a formulation hands to the runner: code, data, and maps to and from the user's scale."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pybequt.support.arrays import Array, Values


class Reader(Protocol):
    """Which node to monitor for a parameter, and how its draws become the parameter's."""

    @property
    def node(self) -> str: ...

    def convert(self, draws: Array) -> Array: ...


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
    """`self_tuning` programs use JAGS's adaptation and, if they may, its `glm` module."""

    formulation: str
    code: str
    data: dict[str, Any]
    readouts: Mapping[str, Reader]
    inits: Callable[[Values], Values]
    self_tuning: bool
    may_use_glm: bool = True

    def read(self, monitors: Values) -> Values:
        """JAGS's monitors, which end in the axes (draw, chain), as draws on the user's scale."""
        return {
            name: readout.convert(np.moveaxis(monitors[readout.node][..., 0], -1, 0))
            for name, readout in self.readouts.items()
        }
