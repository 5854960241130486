"""The compiled sampler as an engine. Its chains are threads, which share the data."""

import hashlib

import numpy as np

from pybequt.bugs.plain import plain_code
from pybequt.engines.interface import Chain, Engine
from pybequt.engines.numba.chain import NumbaChain
from pybequt.engines.numba.coordinates import Coordinates
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.problem import FAMILIES, build_problem
from pybequt.engines.numba.walker import Walker
from pybequt.errors import PyBeQutError, option
from pybequt.model.model import Model
from pybequt.preliminary import Approximation
from pybequt.priors.resolved import ResolvedPriors
from pybequt.support.arrays import Values

# The warm-up of a chain that goes on from a stored draw, whose tuning was not stored.
_RETUNING = 1000
# Raise it when a chain's state changes its meaning, so that old checkpoints go on from their draws.
_STATE_VERSION = b"numba 1"


class NumbaEngine(Engine):
    name = "numba"
    # The warm-up refits what the preliminary fit leaves rough.
    preliminary_steps = 30

    def __init__(
        self, model: Model, priors: ResolvedPriors, approximation: Approximation, formulation: str
    ) -> None:
        super().__init__(model, priors, approximation, formulation)
        self.coordinates = Coordinates(model, approximation)
        self.problem = build_problem(self.coordinates, priors)
        self.chains: dict[int, NumbaChain] = {}
        digest = hashlib.sha256(_STATE_VERSION)
        for own in (member for group in self.problem for member in group):
            digest.update(
                own.values.reshape(-1).data if isinstance(own, Buffer) else repr(own).encode()
            )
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
        rows = model.design.rows.values()
        p, q = (sum(getattr(own, kind).shape[1] for own in rows) for kind in ("fixed", "random"))
        return 8.0 * (
            len(model.design.subjects) * (q + 1) * 3 * (p + q + 4)
            + len(model.design.y) * (p + q + 12)
        )

    def _chain(self, seed: np.random.SeedSequence, warmup: int) -> NumbaChain:
        return NumbaChain(Walker(self.coordinates, self.problem, seed), self.approximation, warmup)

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
