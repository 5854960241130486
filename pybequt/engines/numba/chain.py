"""A chain of the compiled engine: its warm-up in windows, and its draws."""

import numpy as np

from pybequt.engines.interface import Chain
from pybequt.engines.numba import warmup
from pybequt.engines.numba.kernels.structures import ADAPTING, CLIMBING, SAMPLING
from pybequt.engines.numba.walker import Walker
from pybequt.errors import SamplingError
from pybequt.preliminary import Approximation
from pybequt.preliminary.survival import SurvivalApproximation
from pybequt.support.arrays import Array, Values

_JUDGED_FROM = 0.3


class NumbaChain(Chain):
    """`window` holds the draws of θ since the last window of the warm-up ended."""

    def __init__(self, walker: Walker, approximation: Approximation, warmup_length: int) -> None:
        self.walker, self.approximation = walker, approximation
        self.warmup_length, self.warmed, self.sweeps = warmup_length, 0, 1
        self.window: Array = np.zeros((0, walker.coordinates.size))

    def begin(self, point: Values, survival: SurvivalApproximation | None) -> None:
        walker = self.walker
        theta, effects = walker.coordinates.from_user(point)
        with np.errstate(all="ignore"):
            warmup.fit_subjects(walker, self.approximation, None)
            if not np.isfinite(walker.place(theta, effects)):
                raise SamplingError(
                    "The posterior density overflows at a chain's start. Look for extreme values "
                    "of the response and the covariates, and for priors far from the data."
                )
            root = warmup.first_root(walker.coordinates, self.approximation, survival, theta)
            walker.tuning.root.values[:] = root
            warmup.refit_population(walker)

    def warm_up(self, iterations: int) -> None:
        ends, stop = warmup.window_ends(self.warmup_length), self.warmed + iterations
        while self.warmed < stop:
            until = min([stop, *(end for end in ends if end > self.warmed)])
            is_climbing = len(ends) > 1 and self.warmed < ends[-2]
            stage = CLIMBING if is_climbing else ADAPTING
            thetas = self.walker.advance(until - self.warmed, self.sweeps, stage)[0]
            self.window, self.warmed = np.vstack([self.window, _finite(thetas)]), until
            if until in ends:
                self._end_window()

    def _end_window(self) -> None:
        walker = self.walker
        with np.errstate(all="ignore"):
            warmup.fit_subjects(walker, self.approximation, self.window)
            warmup.refit_population(walker)
        # A chain that is still on its way would seem to mix more slowly than it does.
        if self.warmed >= _JUDGED_FROM * self.warmup_length:
            self.sweeps = warmup.sweeps_needed(self.window, self.sweeps)
        self.window = self.window[:0]
        for sums in walker.tally:
            sums.values[...] = 0

    def sample(self, draws: int, thin: int) -> Values:
        self.window = self.window[:0]
        thetas, effects = self.walker.advance(draws, thin * self.sweeps, SAMPLING)
        return self.walker.coordinates.to_user(_finite(thetas), effects)

    def state(self) -> Values:
        counts = np.array([self.warmup_length, self.warmed, self.sweeps])
        return self.walker.state() | {"counts": counts, "window": self.window}

    def restore(self, state: Values) -> None:
        self.walker.restore(state)
        self.warmup_length, self.warmed, self.sweeps = state["counts"].tolist()
        self.window = state["window"]

    def stop(self) -> None:
        """There is no process to end, and a chunk that is running ends within a second or so."""


def _finite(thetas: Array) -> Array:
    if not np.isfinite(thetas).all():
        raise SamplingError(
            "A chain diverged. Look for extreme values and for subjects whose values are all "
            "equal, or simplify the random effects."
        )
    return thetas
