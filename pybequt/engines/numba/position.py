"""A chain's position in all grouping factors, and the calls of the kernels on it."""

from collections.abc import Iterator

import numpy as np

from pybequt.engines.numba import compilation
from pybequt.engines.numba.common_state import NO_LINK, CommonState
from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.factor_state import FactorState
from pybequt.engines.numba.kernels.arrays import EVALUATING, SAMPLING, Output, Problem
from pybequt.engines.numba.kernels.buffers import Buffer, zero_lanes, zeros
from pybequt.engines.numba.kernels.lanes import WIDTH
from pybequt.engines.numba.kernels.structs import Structs
from pybequt.model.model import Model
from pybequt.model.predictors import predictors
from pybequt.support.arrays import Array, Values, block_slices


class Position:
    """`coordinates` and `problems` are by the suffix of each factor's parameters."""

    def __init__(
        self,
        model: Model,
        coordinates: dict[str, Coordinates],
        problems: list[Problem],
        seed: np.random.SeedSequence,
    ) -> None:
        self.model = model
        self.suffixes = list(coordinates)
        self.common: CommonState | None = None
        if len(coordinates) > 1:
            self.common = CommonState(list(coordinates.values()), problems)
            self.factors = self.common.factors
        else:
            self.factors = [FactorState(coordinates[""], problems[0], NO_LINK)]
        self.state_sums = zeros(2, len(self.factors[0].link.state.values))
        self.rng = np.random.Generator(np.random.SFC64(seed))
        lane_seeds = self.rng.integers(2**64, size=(4, WIDTH), dtype=np.uint64)
        self.streams = Buffer(lane_seeds, lanes=True)

    def _run(
        self, factors: list[FactorState], outputs: list[Output], stage: int, sweeps: int
    ) -> None:
        arrays = Structs([factor.arrays for factor in factors])
        compilation.run(
            arrays, Structs(outputs), stage, sweeps, self.state_sums, self.rng, self.streams
        )

    def place(self, point: Values) -> float:
        """Move to a point on the user's scale. Returns the log posterior, as the subject has it."""
        all_effects = []
        for suffix, factor in zip(self.suffixes, self.factors, strict=True):
            coordinates = factor.coordinates
            of_factor = {n.removesuffix(suffix): v for n, v in point.items() if n.endswith(suffix)}
            theta, effects = coordinates.from_user(point | of_factor)
            factor.at.theta.values[:] = theta
            centred = coordinates.centred(theta, effects)
            factor.at.centred.values[:] = coordinates.batches.of_subjects(centred)
            all_effects.append(effects)
        if self.common:
            self._place_common_state(self.common, point, all_effects)
        for factor in reversed(self.factors):
            log_posterior = float(self.evaluate(factor, factor.at.theta.values[None])[1][0])
            factor.take_proposal()
        return log_posterior

    def _place_common_state(self, common: CommonState, point: Values, effects: list[Array]) -> None:
        design = self.model.design
        one_draw = {name: value[None] for name, value in point.items()}
        linear = predictors(one_draw, design.rows, design.subject)
        subject = self.factors[0]
        coefficients = subject.at.theta.values[: subject.coordinates.layout.n_coefficients]
        population = subject.link.to_state.values @ coefficients
        by_part = {part: draws[0] for part, draws in linear.items()}
        common.state.values[:] = common.state_at(population, effects, by_part)
        for factor in self.factors:
            factor.link.precision.values[:] = factor.coordinates.precision(factor.at.theta.values)

    def evaluate(self, factor: FactorState, thetas: Array) -> tuple[Array, Array]:
        """A factor's gradients and log posteriors at `thetas`, with its z fixed."""
        evaluations = zeros(len(thetas), thetas.shape[1] + 1)
        output = Output(Buffer(thetas), zero_lanes(0, 0, 0), evaluations)
        self._run([factor], [output], EVALUATING, 1)
        return evaluations.values[:, :-1], evaluations.values[:, -1]

    def _advance(self, draws: int, sweeps_each: int, stage: int) -> list[Output]:
        effect_draws = draws if stage == SAMPLING else 0
        outputs = []
        for factor in self.factors:
            coordinates = factor.coordinates
            effects = zero_lanes(effect_draws, coordinates.batches.count, coordinates.n_effects)
            outputs.append(Output(zeros(draws, coordinates.layout.size), effects, zeros(0, 0)))
        self._run(self.factors, outputs, stage, sweeps_each)
        return outputs

    def adapt(self, draws: int, sweeps_each: int, stage: int) -> Array:
        """Draws of every factor's θ, side by side."""
        outputs = self._advance(draws, sweeps_each, stage)
        return np.hstack([output.thetas.values for output in outputs])

    def by_factor(self, thetas: Array) -> Iterator[tuple[FactorState, Array]]:
        """Each factor, with its own columns of what `adapt` returns."""
        spans = block_slices(tuple(factor.coordinates.layout.size for factor in self.factors))
        return zip(self.factors, (thetas[:, span] for span in spans), strict=True)

    def sample(self, draws: int, sweeps_each: int) -> Values:
        return self.to_user(self.sample_unconverted(draws, sweeps_each))

    def sample_unconverted(self, draws: int, sweeps_each: int) -> list[tuple[Array, Array]]:
        """Each factor's draws of θ and of its effects, as the kernels hold them."""
        outputs = self._advance(draws, sweeps_each, SAMPLING)
        return [(output.thetas.values, output.effects.values) for output in outputs]

    def to_user(self, by_factor: list[tuple[Array, Array]]) -> Values:
        values: Values = {}
        for suffix, factor, (thetas, in_lanes) in zip(
            self.suffixes, self.factors, by_factor, strict=True
        ):
            effects = factor.coordinates.batches.to_subjects(in_lanes)
            of_factor = factor.coordinates.to_user(thetas, effects)
            values |= {name + suffix: value for name, value in of_factor.items()}
        return {parameter.key: values[parameter.key] for parameter in self.model.parameters}

    def _buffers(self) -> dict[str, Buffer]:
        buffers = {
            "streams": self.streams,
            "common": self.factors[0].link.state,
            "sums": self.state_sums,
        }
        for number, factor in enumerate(self.factors):
            buffers |= {f"{number}.{name}": buffer for name, buffer in factor.buffers().items()}
        return buffers

    def state(self) -> Values:
        generator = self.rng.bit_generator.state["state"]["state"]
        return {name: buffer.values for name, buffer in self._buffers().items()} | {
            "rng": generator
        }

    def restore(self, state: Values) -> None:
        for name, buffer in self._buffers().items():
            buffer.values[...] = state[name]
        generator = {"state": {"state": state["rng"]}}
        self.rng.bit_generator.state = dict(self.rng.bit_generator.state) | generator
