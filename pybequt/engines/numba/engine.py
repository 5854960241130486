"""The compiled sampler as an engine. Its chains are threads, which share the data."""

import hashlib

import numpy as np

from pybequt.bugs.plain import plain_code
from pybequt.engines.interface import Chain, Engine
from pybequt.engines.numba.chain import NumbaChain
from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.structures import Problem
from pybequt.engines.numba.links import NO_NESTED
from pybequt.engines.numba.position import Position
from pybequt.engines.numba.prior import build_prior
from pybequt.engines.numba.problem import FAMILIES, build_effects, build_events, build_rows
from pybequt.errors import PyBeQutError, option
from pybequt.model.model import Model
from pybequt.preliminary import Approximation
from pybequt.preliminary.factors import by_factor, priors_of_factor
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Values

# The warm-up of a chain that goes on from a stored draw, whose tuning was not stored.
_RETUNING = 1000
# Raise it when a chain's state changes its meaning, so that old checkpoints go on from their draws.
_STATE_VERSION = b"numba 2"


class NumbaEngine(Engine):
    name = "numba"
    # The warm-up refits what the preliminary fit leaves rough.
    preliminary_steps = 30

    def __init__(
        self, model: Model, priors: ResolvedPriors, approximation: Approximation, formulation: str
    ) -> None:
        super().__init__(model, priors, approximation, formulation)
        models, fits = by_factor(model), (approximation, *approximation.others)
        # Only the subject's turn knows the hazard, so in a joint model it alone moves coefficients.
        self.coordinates = {
            suffix: Coordinates(alone, fit, holds_coefficients=bool(suffix and model.events))
            for (suffix, alone), fit in zip(models.items(), fits, strict=True)
        }
        self.problems = [
            Problem(
                build_rows(own, (), ()),
                build_events(own),
                build_effects(own),
                build_prior(own, priors_of_factor(priors, suffix, own.model)),
                NO_NESTED,
            )
            for suffix, own in self.coordinates.items()
        ]
        self.chains: dict[int, NumbaChain] = {}
        digest = hashlib.sha256(_STATE_VERSION)
        for problem in self.problems:
            for group in (problem.rows, problem.events, problem.effects, problem.prior):
                for _, own in group.items():
                    is_buffer = isinstance(own, Buffer)
                    digest.update(own.values.reshape(-1).data if is_buffer else repr(own).encode())
        self.code, self.signature = plain_code(model, priors), digest.digest()

    @staticmethod
    def choose_formulation(model: Model, requested: str) -> str:
        if model.family.name not in FAMILIES:
            raise PyBeQutError(
                f"The family {model.family.name!r} needs {option('engine', 'jags')}."
            )
        if requested == "mixture":
            raise PyBeQutError(
                f"The compiled engine integrates W out, so {option('formulation', 'mixture')} "
                f"needs {option('engine', 'jags')}."
            )
        return "collapsed"

    @staticmethod
    def chain_bytes(model: Model, formulation: str) -> float:
        """Each subject's Gaussian, and the chain's share of the rows and of refitting it."""
        design = model.design
        p, total = sum(own.fixed.shape[1] for own in design.rows.values()), 0
        for group in {block.group for block in model.blocks} or {""}:
            blocks = [block for block in model.blocks if block.group == group]
            q, levels = sum(b.size for b in blocks), max((len(b.levels) for b in blocks), default=1)
            # With several factors, a chain has columns of its own.
            by_row = (p + q + 12) * (4 if design.factors else 1)
            total += levels * (q + 1) * 3 * (p + q + 4) + len(design.y) * by_row
        return 8.0 * total

    def _chain(self, seed: np.random.SeedSequence, warmup: int) -> NumbaChain:
        position = Position(self.model, self.coordinates, self.problems, seed)
        return NumbaChain(position, self.approximation, warmup)

    def start(self, number: int, point: Values, seed: np.random.SeedSequence, warmup: int) -> Chain:
        # When a target asks for more draws, the chain that made the last ones is still here.
        if warmup or number not in self.chains:
            self.chains[number] = self._chain(seed, warmup)
            self.chains[number].begin(point, self.survival)
        return self.chains[number]

    def resume(self, number: int, state: Values) -> Chain:
        self.chains[number] = self._chain(np.random.SeedSequence(0), 0)
        self.chains[number].restore(state)
        return self.chains[number]

    def retuning_iterations(self, number: int) -> int:
        return 0 if number in self.chains else _RETUNING
