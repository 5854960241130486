"""A chain of the compiled engine: its warm-up in windows, and its draws."""

import numpy as np

from pybequt.engines.interface import Chain
from pybequt.engines.numba import warmup
from pybequt.engines.numba.kernels.structures import ADAPTING, CLIMBING
from pybequt.engines.numba.nesting import fit_factors
from pybequt.engines.numba.position import Position
from pybequt.errors import SamplingError
from pybequt.preliminary import Approximation
from pybequt.preliminary.survival import SurvivalApproximation
from pybequt.support.arrays import Array, Values

_JUDGED_FROM = 0.3


class NumbaChain(Chain):
    """`window` holds the draws of θ since the last window of the warm-up ended.

    With several factors, `learnt` holds what their Gaussians were last fitted to.
    """

    def __init__(
        self, position: Position, approximation: Approximation, warmup_length: int
    ) -> None:
        self.position, self.approximation = position, approximation
        self.warmup_length, self.warmed, self.sweeps = warmup_length, 0, 1
        self.window: Array = np.zeros((0, sum(own.coordinates.size for own in position.walkers)))
        self.learnt: list[Array] = []

    def _fit_subjects(self, window: Array | None) -> None:
        if (common := self.position.common) is None:
            warmup.fit_subjects(self.position.walkers[0], self.approximation, window)
            return
        if window is None:
            moments, precisions = warmup.first_moments(common, self.approximation)
        else:
            moments, precisions = warmup.window_moments(self.position, window)
        if fit_factors(common, moments, precisions):
            self.learnt = [moments, *precisions]

    def begin(self, point: Values, survival: SurvivalApproximation | None) -> None:
        position, fits = self.position, (self.approximation, *self.approximation.others)
        with np.errstate(all="ignore"):
            self._fit_subjects(None)
            if not np.isfinite(position.place(point)):
                raise SamplingError(
                    "The posterior density overflows at a chain's start. Look for extreme values "
                    "of the response and the covariates, and for priors far from the data."
                )
            for walker, fit in zip(position.walkers, fits, strict=True):
                own, events = (
                    walker.coordinates,
                    survival if walker.coordinates.model.events else None,
                )
                walker.tuning.root.values[:] = warmup.first_root(
                    own, fit, events, walker.at.theta.values
                )
                warmup.refit_population(position, walker)

    def warm_up(self, iterations: int) -> None:
        ends, stop = warmup.window_ends(self.warmup_length), self.warmed + iterations
        while self.warmed < stop:
            until = min([stop, *(end for end in ends if end > self.warmed)])
            is_climbing = len(ends) > 1 and self.warmed < ends[-2]
            stage = CLIMBING if is_climbing else ADAPTING
            thetas = self.position.adapt(until - self.warmed, self.sweeps, stage)
            if not np.isfinite(thetas).all():
                raise SamplingError(
                    "A chain diverged. Look for extreme values and for subjects whose values are "
                    "all equal, or simplify the random effects."
                )
            self.window, self.warmed = np.vstack([self.window, thetas]), until
            if until in ends:
                self._end_window()

    def _end_window(self) -> None:
        position = self.position
        with np.errstate(all="ignore"):
            self._fit_subjects(self.window)
            for walker in position.walkers:
                warmup.refit_population(position, walker)
        # A chain that is still on its way would seem to mix more slowly than it does.
        if self.warmed >= _JUDGED_FROM * self.warmup_length:
            self.sweeps = warmup.sweeps_needed(self.window, self.sweeps)
        self.window = self.window[:0]
        position.state_sums.values[...] = 0
        for walker in position.walkers:
            for _, sums in walker.tally.items():
                sums.values[...] = 0

    def sample(self, draws: int, thin: int) -> Values:
        self.window = self.window[:0]
        return self.position.sample(draws, thin * self.sweeps)

    def state(self) -> Values:
        counts = np.array([self.warmup_length, self.warmed, self.sweeps])
        learnt = {f"learnt.{k}": own for k, own in enumerate(self.learnt)}
        return self.position.state() | learnt | {"counts": counts, "window": self.window}

    def restore(self, state: Values) -> None:
        self.learnt = [own for name, own in state.items() if name.startswith("learnt.")]
        if self.position.common and self.learnt:
            fit_factors(self.position.common, self.learnt[0], self.learnt[1:])
        self.position.restore(state)
        self.warmup_length, self.warmed, self.sweeps = state["counts"].tolist()
        self.window = state["window"]

    def stop(self) -> None:
        """There is no process to end, and a chunk that is running ends within a second or so."""
