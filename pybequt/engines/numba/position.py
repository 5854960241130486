"""A chain's position in all grouping factors, and the calls of the kernels on it."""

import numpy as np

from pybequt.engines.numba import compilation
from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.kernels.buffers import Buffer, zero_lanes, zeros
from pybequt.engines.numba.kernels.lanes import WIDTH
from pybequt.engines.numba.kernels.records import Records
from pybequt.engines.numba.kernels.structures import EVALUATING, SAMPLING, Output, Problem
from pybequt.engines.numba.links import NO_LINK, CommonState
from pybequt.engines.numba.walker import Walker
from pybequt.model.model import Model
from pybequt.model.predictors import predictors
from pybequt.support.arrays import Array, Values

_WORD = 2**64


class Position:
    """`coordinates` and `problems` are by the suffix of each factor's parameters."""

    def __init__(
        self,
        model: Model,
        coordinates: dict[str, Coordinates],
        problems: list[Problem],
        seed: np.random.SeedSequence,
    ) -> None:
        self.model, self.suffixes, each = model, list(coordinates), list(coordinates.values())
        self.common = CommonState(each, problems) if len(each) > 1 else None
        self.walkers = (
            self.common.walkers if self.common else [Walker(each[0], problems[0], NO_LINK)]
        )
        self.state_sums = zeros(2, len(self.walkers[0].link.state.values))
        self.rng = np.random.Generator(np.random.SFC64(seed))
        self.streams = Buffer(
            self.rng.integers(_WORD, size=(4, WIDTH), dtype=np.uint64), lanes=True
        )

    def _run(self, walkers: list[Walker], outputs: list[Output], stage: int, sweeps: int) -> None:
        factors = Records([walker.factor for walker in walkers])
        compilation.run(
            factors, Records(outputs), stage, sweeps, self.state_sums, self.rng, self.streams
        )

    def place(self, point: Values) -> float:
        """Move to a point on the user's scale. Returns the log posterior, as the subject has it."""
        effects = []
        for suffix, walker in zip(self.suffixes, self.walkers, strict=True):
            coordinates, at = walker.coordinates, walker.at
            own = {
                name.removesuffix(suffix): v for name, v in point.items() if name.endswith(suffix)
            }
            at.theta.values[:], found = coordinates.from_user(point | own)
            at.centred.values[:] = coordinates.batches.of_subjects(
                coordinates.centred(at.theta.values, found)
            )
            effects.append(found)
        if self.common:
            design, first = self.model.design, self.walkers[0]
            linear = predictors({n: v[None] for n, v in point.items()}, design.rows, design.subject)
            working = (
                first.coordinates.to_working
                @ first.at.theta.values[: first.coordinates.coefficients]
            )
            self.common.state.values[:] = self.common.state_at(
                working, effects, {n: v[0] for n, v in linear.items()}
            )
            for walker in self.walkers:
                walker.link.precision.values[:] = walker.coordinates.precision(
                    walker.at.theta.values
                )
        for walker in reversed(self.walkers):
            log_posterior = float(self.evaluate(walker, walker.at.theta.values[None])[1][0])
            walker.take_proposal()
        return log_posterior

    def evaluate(self, walker: Walker, thetas: Array) -> tuple[Array, Array]:
        """A factor's gradients and log posteriors at `thetas`, with its z fixed."""
        results = zeros(len(thetas), thetas.shape[1] + 1)
        self._run([walker], [Output(Buffer(thetas), zero_lanes(0, 0, 0), results)], EVALUATING, 1)
        return results.values[:, :-1], results.values[:, -1]

    def _advance(self, draws: int, sweeps_each: int, stage: int) -> list[Output]:
        outputs = [
            Output(
                zeros(draws, own.size),
                zero_lanes(draws if stage == SAMPLING else 0, own.batches.count, own.effects),
                zeros(0, 0),
            )
            for own in (walker.coordinates for walker in self.walkers)
        ]
        self._run(self.walkers, outputs, stage, sweeps_each)
        return outputs

    def adapt(self, draws: int, sweeps_each: int, stage: int) -> Array:
        """Draws of every factor's θ, side by side."""
        return np.hstack([own.thetas.values for own in self._advance(draws, sweeps_each, stage)])

    def sample(self, draws: int, sweeps_each: int) -> Values:
        values: Values = {}
        outputs = self._advance(draws, sweeps_each, SAMPLING)
        for suffix, walker, output in zip(self.suffixes, self.walkers, outputs, strict=True):
            effects = walker.coordinates.batches.to_subjects(output.effects.values)
            own = walker.coordinates.to_user(output.thetas.values, effects)
            values |= {name + suffix: found for name, found in own.items()}
        return {parameter.key: values[parameter.key] for parameter in self.model.parameters}

    def _buffers(self) -> dict[str, Buffer]:
        found = {
            "streams": self.streams,
            "common": self.walkers[0].link.state,
            "sums": self.state_sums,
        }
        for number, walker in enumerate(self.walkers):
            found |= {f"{number}.{name}": own for name, own in walker.buffers().items()}
        return found

    def state(self) -> Values:
        generator = self.rng.bit_generator.state["state"]["state"]
        return {name: own.values for name, own in self._buffers().items()} | {"rng": generator}

    def restore(self, state: Values) -> None:
        for name, own in self._buffers().items():
            own.values[...] = state[name]
        generator = {"state": {"state": state["rng"]}}
        self.rng.bit_generator.state = dict(self.rng.bit_generator.state) | generator
