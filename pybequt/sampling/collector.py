"""Gather the chains' draws as they arrive, with the random effects held to a memory budget."""

import math

import numpy as np

from pybequt.model.model import Model
from pybequt.posterior.draws import Draws
from pybequt.posterior.record import Schedule
from pybequt.support.arrays import Values


def effect_stride(model: Model, schedule: Schedule) -> int:
    """A power of two, so that a longer run keeps a subset of what a shorter one kept."""
    megabytes = 8e-6 * schedule.chains * model.cells_per_draw()[1]
    stride = 1
    while (
        stride < schedule.draws
        and megabytes * math.ceil(schedule.draws / stride) > schedule.effects_mb
    ):
        stride *= 2
    return stride


def condense(model: Model, draws: Values, first: int, stride: int) -> Values:
    """What is kept of one chain's consecutive draws, the first of which has the number `first`."""
    kept = {}
    for name, values in draws.items():
        kept[f"last.{name}"] = values[-1]
        if name in model.effect_names:
            kept[f"effects.{name}"] = values[-first % stride :: stride]
            kept[f"mean.{name}"] = values.mean(axis=0)
            kept[f"variance.{name}"] = values.var(axis=0)
        else:
            kept[f"population.{name}"] = values
    return kept


class Collector:
    """Fills arrays that are allocated once, as condensed pieces arrive from the chains."""

    def __init__(self, model: Model, schedule: Schedule, earlier: Draws | None) -> None:
        self.stride = max(effect_stride(model, schedule), earlier.stride if earlier else 1)
        shapes = {p.key: p.shape for p in model.parameters}
        chains = schedule.chains
        kept = math.ceil(schedule.draws / self.stride)
        effects = {name: shape for name, shape in shapes.items() if name in model.effect_names}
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
        self.mean = dict(earlier.mean)
        self.variance = dict(earlier.variance)
        self.last = {name: values.copy() for name, values in earlier.last.items()}

    def add(self, chain: int, piece: Values) -> None:
        first = self.counts[chain]
        count = 0
        for name, values in self.population.items():
            count = len(piece[f"population.{name}"])
            values[chain, first : first + count] = piece[f"population.{name}"]
        share = count / (sum(self.counts) + count)
        for name, values in self.effects.items():
            kept = piece[f"effects.{name}"]
            start = math.ceil(first / self.stride)
            values[chain, start : start + len(kept)] = kept
            gap = piece[f"mean.{name}"] - self.mean[name]
            self.mean[name] = self.mean[name] + share * gap
            spread = (1 - share) * (self.variance[name] + share * gap**2)
            self.variance[name] = spread + share * piece[f"variance.{name}"]
        for name, values in self.last.items():
            values[chain] = piece[f"last.{name}"]
        self.counts[chain] += count

    def first(self, count: int) -> Draws:
        """Every chain's first draws, while the run goes on. They lack the effects' moments."""
        population = {name: values[:, :count] for name, values in self.population.items()}
        kept = math.ceil(count / self.stride)
        effects = {name: values[:, :kept] for name, values in self.effects.items()}
        return Draws(population, effects, self.stride, {}, {}, {})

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
