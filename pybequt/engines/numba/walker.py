"""One chain's arrays, and the calls of the kernels on them."""

import numpy as np

from pybequt.engines.numba import compilation
from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.kernels import sweeps
from pybequt.engines.numba.kernels.buffers import Buffer, zero_lanes, zeros
from pybequt.engines.numba.kernels.lanes import WIDTH
from pybequt.engines.numba.kernels.measurements import LOGISTIC_PRECISION
from pybequt.engines.numba.kernels.structures import (
    SAMPLING,
    Point,
    Problem,
    Scratch,
    Tally,
    Tuning,
)
from pybequt.support.arrays import Array, Values

# Moves of the effects for each move of θ; one and three were no faster.
_SUBJECT_STEPS = 2
_WORD = 2**64


class Walker:
    def __init__(
        self, coordinates: Coordinates, problem: Problem, seed: np.random.SeedSequence
    ) -> None:
        self.coordinates, self.problem = coordinates, problem
        batches, q, size = coordinates.batches.count, coordinates.effects, coordinates.size
        coefficients, inputs = coordinates.coefficients, q + coordinates.hazard.stop
        self.rng = np.random.Generator(np.random.SFC64(seed))
        self.streams = Buffer(
            self.rng.integers(_WORD, size=(4, WIDTH), dtype=np.uint64), lanes=True
        )
        self.at, self.new = (
            Point(
                theta=zeros(size),
                gradient=zeros(size),
                root=zeros(q, q),
                # A normal effect's entry is overwritten, and a logistic one's stays.
                precision=Buffer(LOGISTIC_PRECISION * np.eye(q)),
                centred=zero_lanes(batches, q),
                log_likelihood=zero_lanes(batches),
                scores=zero_lanes(batches, inputs),
            )
            for _ in range(2)
        )
        self.tuning = Tuning(
            information=zero_lanes(batches, q, q),
            response=zero_lanes(batches, q, coefficients),
            pull=zero_lanes(batches, q),
            subject_steps=Buffer(np.full((batches, WIDTH), 0.5), lanes=True),
            population_step=Buffer([0.5]),
            root=zeros(size, size),
        )
        self.tally = Tally(
            zeros(1), zero_lanes(batches, q), zero_lanes(batches, q), zeros(size), zeros(size, size)
        )
        vectors = ("mean", "effects", "slope", "new_standardised", "new_effects", "new_slope")
        widest = max(q, coordinates.absorbs.shape[2])
        self.work = Scratch(
            **{name: zero_lanes(q) for name in vectors},
            **{name: zero_lanes(q, q) for name in ("factor", "square", "by_precision")},
            standardised=zero_lanes(batches, q),
            inputs=zero_lanes(inputs),
            new_scores=zero_lanes(inputs),
            noise=zero_lanes(q + q % 2),
            by_coefficient=zero_lanes(coefficients),
            node_weights=zeros(2, problem.events.rule.values.shape[1]),
            vectors=zeros(2, size),
            matrices=zeros(3, widest, widest),
        )

    def place(self, theta: Array, effects: Array) -> float:
        """Move to a point, and return the log posterior there."""
        self.at.theta.values[:] = theta
        centred = self.coordinates.centred(theta, effects)
        self.at.centred.values[:] = self.coordinates.batches.of_subjects(centred)
        log_posterior = float(self.evaluate(theta[None])[1][0])
        self.at, self.new = self.new, self.at
        return log_posterior

    def evaluate(self, thetas: Array) -> tuple[Array, Array]:
        """The gradients and log posteriors at `thetas`, with the standardised effects fixed."""
        results, own = zeros(len(thetas), thetas.shape[1] + 1), (self.at, self.new, self.work)
        compilation.call(
            sweeps.evaluate,
            self.problem,
            self.tuning,
            *own,
            self.streams,
            0,
            Buffer(thetas),
            results,
        )
        return results.values[:, :-1], results.values[:, -1]

    def advance(self, draws: int, sweeps_each: int, stage: int) -> tuple[Array, Array]:
        """Draws of θ and, when sampling, of the effects as draws × subjects × effects."""
        batches, q = self.coordinates.batches, self.coordinates.effects
        thetas, effects = (
            zeros(draws, self.coordinates.size),
            zero_lanes(draws if stage == SAMPLING else 0, batches.count, q),
        )
        own = (self.at, self.new, self.work, self.tally, self.rng, self.streams)
        counts = (_SUBJECT_STEPS, sweeps_each, stage)
        if compilation.call(
            sweeps.advance, self.problem, self.tuning, *own, *counts, thetas, effects
        ):
            self.at, self.new = self.new, self.at
        return thetas.values, batches.to_subjects(effects.values)

    def _buffers(self) -> dict[str, Buffer]:
        groups = {
            "at": self.at._asdict(),
            "tuning": self.tuning._asdict(),
            "tally": self.tally._asdict(),
        }
        named = {
            f"{group}.{name}": own for group, each in groups.items() for name, own in each.items()
        }
        return named | {"streams": self.streams}

    def state(self) -> Values:
        generator = self.rng.bit_generator.state["state"]["state"]
        return {name: own.values for name, own in self._buffers().items()} | {"rng": generator}

    def restore(self, state: Values) -> None:
        for name, own in self._buffers().items():
            own.values[...] = state[name]
        generator = {"state": {"state": state["rng"]}}
        self.rng.bit_generator.state = dict(self.rng.bit_generator.state) | generator
