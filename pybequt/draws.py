"""The draws of a run, on the user's scale, with the random effects held to a budget."""

import math
from dataclasses import dataclass

import numpy as np

from pybequt.arrays import Values
from pybequt.design import Design
from pybequt.models import EFFECT_NAMES
from pybequt.settings import Schedule


@dataclass(frozen=True)
class Draws:
    """`population` and `effects` start with the axes (chain, draw), and `last` with the chain.

    `effects` holds draws 0, `stride`, 2·`stride`, …, while the effects' `mean` and `variance`
    cover every draw. A single σ is held as its logarithm, under "xi".
    """

    population: Values
    effects: Values
    stride: int
    mean: Values
    variance: Values
    last: Values

    @property
    def shape(self) -> tuple[int, int]:
        chains, draws = next(iter(self.population.values())).shape[:2]
        return chains, draws


def parameter_shapes(design: Design) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {}
    for part in design.parts.values():
        p, q = len(part.fixed_terms), len(part.random_terms)
        if p:
            shapes[part.symbols.coefficients] = (p,)
        if part.has_covariance:
            shapes[part.symbols.covariance] = (q, q)
        if q:
            shapes[part.symbols.effects] = (len(design.subjects), q)
    if design.survival:
        shapes["gamma"] = (design.survival.covariates.shape[1],)
        shapes |= {"association": (len(design.association_terms),), "shape": (1,)}
    return shapes


def cells_per_draw(design: Design) -> tuple[int, int]:
    """How many numbers a draw holds: of population parameters, and of random effects."""
    sizes = {name: math.prod(shape) for name, shape in parameter_shapes(design).items()}
    effects = sum(size for name, size in sizes.items() if name in EFFECT_NAMES)
    return sum(sizes.values()) - effects, effects


def effect_stride(design: Design, schedule: Schedule) -> int:
    """A power of two, so that a longer run keeps a subset of what a shorter one kept."""
    megabytes = 8e-6 * schedule.chains * cells_per_draw(design)[1]
    stride = 1
    while (
        stride < schedule.draws and megabytes * -(-schedule.draws // stride) > schedule.effects_mb
    ):
        stride *= 2
    return stride


def condense(draws: Values, first: int, stride: int) -> Values:
    """What is kept of one chain's consecutive draws, the first of which has the number `first`."""
    kept = {}
    for name, values in draws.items():
        kept[f"last.{name}"] = values[-1]
        if name in EFFECT_NAMES:
            kept[f"effects.{name}"] = values[-first % stride :: stride]
            kept[f"mean.{name}"], kept[f"variance.{name}"] = values.mean(axis=0), values.var(axis=0)
        else:
            kept[f"population.{name}"] = values
    return kept


class Collector:
    """Fills arrays that are allocated once, as condensed pieces arrive from the chains."""

    def __init__(self, design: Design, schedule: Schedule, earlier: Draws | None) -> None:
        self.stride = max(effect_stride(design, schedule), earlier.stride if earlier else 1)
        shapes, chains = parameter_shapes(design), schedule.chains
        kept = -(-schedule.draws // self.stride)
        effects = {name: shape for name, shape in shapes.items() if name in EFFECT_NAMES}
        self.population = {
            name: np.empty((chains, schedule.draws, *shape))
            for name, shape in shapes.items()
            if name not in effects
        }
        self.effects = {name: np.empty((chains, kept, *shape)) for name, shape in effects.items()}
        self.mean = {name: np.zeros(shape) for name, shape in effects.items()}
        self.variance = {name: np.zeros(shape) for name, shape in effects.items()}
        self.last = {name: np.zeros((chains, *shape)) for name, shape in shapes.items()}
        self.counts = [0] * chains
        if earlier:
            self._start_from(earlier)

    def _start_from(self, earlier: Draws) -> None:
        chains, count = earlier.shape
        self.counts = [count] * chains
        for name, values in earlier.population.items():
            self.population[name][:, :count] = values
        for name, values in earlier.effects.items():
            thinned = values[:, :: self.stride // earlier.stride]
            self.effects[name][:, : thinned.shape[1]] = thinned
        self.mean, self.variance = dict(earlier.mean), dict(earlier.variance)
        self.last = {name: values.copy() for name, values in earlier.last.items()}

    def add(self, chain: int, piece: Values) -> None:
        first, count = self.counts[chain], 0
        for name, values in self.population.items():
            count = len(piece[f"population.{name}"])
            values[chain, first : first + count] = piece[f"population.{name}"]
        share = count / (sum(self.counts) + count)
        for name, values in self.effects.items():
            kept, start = piece[f"effects.{name}"], -(-first // self.stride)
            values[chain, start : start + len(kept)] = kept
            gap = piece[f"mean.{name}"] - self.mean[name]
            self.mean[name] = self.mean[name] + share * gap
            spread = (1 - share) * (self.variance[name] + share * gap**2)
            self.variance[name] = spread + share * piece[f"variance.{name}"]
        for name, values in self.last.items():
            values[chain] = piece[f"last.{name}"]
        self.counts[chain] += count

    def finish(self) -> Draws:
        if self.stride == 1:
            # Running sums round according to the order of arrival; these do not.
            for name, values in self.effects.items():
                self.mean[name] = values.mean(axis=(0, 1))
                squares = [((chain - self.mean[name]) ** 2).mean(axis=0) for chain in values]
                self.variance[name] = np.mean(squares, axis=0)
        return Draws(
            self.population, self.effects, self.stride, self.mean, self.variance, self.last
        )
