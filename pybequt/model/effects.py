"""Blocks of random effects: a grouping factor, some (part, term) pairs, and one distribution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pybequt.model.parameters import Parameter
from pybequt.model.predictors import draw_count
from pybequt.support.arrays import Array, Values, matrix_root


@dataclass(frozen=True)
class EffectBlock:
    """The effects `name` of each of the `levels` of `group`.

    They are normal with the parameter `covariance`, within which the groups of `sizes` are
    independent. Without a covariance they are standard logistic, which makes a τ uniform.
    """

    name: str
    group: str
    levels: tuple[object, ...]
    members: tuple[tuple[str, str], ...]
    sizes: tuple[int, ...]
    covariance: str | None

    @property
    def part(self) -> str:
        """The part under which the block is summarised and has its prior."""
        return self.members[0][0]

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(term for _, term in self.members)

    def parameters(self) -> list[Parameter]:
        axis = {f"{self.name}_term": self.terms}
        effects = Parameter(self.name, self.part, "effects", {"subject": self.levels} | axis)
        if self.covariance is None:
            return [effects]
        square = axis | {f"{self.name}_term_2": self.terms}
        return [Parameter(self.covariance, self.part, "covariance", square, self.sizes), effects]

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """The effects of `count` new levels, under each draw of the population parameters."""
        shape = (draw_count(values), count, len(self.members))
        if self.covariance is None:
            return rng.logistic(size=shape)
        root = matrix_root(values[self.covariance])
        return np.asarray(rng.standard_normal(shape) @ root.transpose(0, 2, 1))

    def log_density(self, values: Values) -> Callable[[Array], Array]:
        """A function of one level's effects in each draw, up to what does not depend on them."""
        if self.covariance is None:
            return lambda effects: -2 * np.logaddexp(effects / 2, -effects / 2).sum(axis=1)
        whiten = np.linalg.inv(matrix_root(values[self.covariance]))
        return lambda effects: -(np.einsum("sab,sb->sa", whiten, effects) ** 2).sum(axis=1) / 2
