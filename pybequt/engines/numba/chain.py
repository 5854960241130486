"""A chain of the compiled engine: its warm-up in windows, and its draws."""

import numpy as np

from pybequt.engines.interface import Chain
from pybequt.engines.numba import warmup
from pybequt.engines.numba.common_state import CommonState
from pybequt.engines.numba.kernels.arrays import ADAPTING, CLIMBING
from pybequt.engines.numba.nesting import fit_factors
from pybequt.engines.numba.position import Position
from pybequt.engines.numba.subject_sd import take_to_effects
from pybequt.errors import SamplingError
from pybequt.preliminary import Approximation
from pybequt.preliminary.auxiliary import AuxiliaryApproximation
from pybequt.support.arrays import Array, Values

_JUDGED_FROM = 0.3


class NumbaChain(Chain):
    """`window` holds the draws of θ since the last window of the warm-up ended.

    With several factors, `learnt` holds what their Gaussians were last fitted to.
    """

    def __init__(
        self, position: Position, approximation: Approximation, warmup_length: int
    ) -> None:
        self.position = position
        self.approximation = approximation
        self.warmup_length = warmup_length
        self.warmed = 0
        self.sweeps = 1
        size = sum(factor.coordinates.layout.size for factor in position.factors)
        self.window: Array = np.zeros((0, size))
        self.learnt: list[Array] = []

    def _fit_subjects(self, window: Array | None) -> None:
        of_subject_sd = self._means_for_subject_sd(window)
        if (common := self.position.common) is None:
            warmup.fit_subjects(self.position.factors[0], self.approximation, window)
            if of_subject_sd:
                take_to_effects(self.position.factors[0], *of_subject_sd)
            return
        if window is None:
            moments, precisions = warmup.first_moments(common, self.approximation)
        else:
            moments, precisions = warmup.window_moments(self.position, window)
        self._fit_factors(common, [moments, *precisions, *of_subject_sd])

    def _means_for_subject_sd(self, window: Array | None) -> list[Array]:
        """Those of the subject's θ and effects. Before the first window, δ is 0."""
        factor = self.position.factors[0]
        coordinates = factor.coordinates
        if "subject_sd" not in coordinates.model.design.parts:
            return []
        if window is None:
            theta = np.zeros(coordinates.layout.size)
            rows, columns = coordinates.root_entries.T
            theta[coordinates.layout.covariance] = rows == columns
            return [theta, self.approximation.effects / coordinates.effect_units]
        effects = coordinates.batches.to_subjects(factor.sums.effects.values)
        return [window.mean(axis=0)[: coordinates.layout.size], effects / factor.sums.sweeps.values]

    def _fit_factors(self, common: CommonState, learnt: list[Array]) -> None:
        moments, *others = learnt
        if fit_factors(common, moments, others[: len(common.factors)]):
            self.learnt = learnt
            if of_subject_sd := others[len(common.factors) :]:
                take_to_effects(common.factors[0], *of_subject_sd)

    def begin(self, point: Values, auxiliary: AuxiliaryApproximation) -> None:
        position = self.position
        fits = (self.approximation, *self.approximation.others)
        with np.errstate(all="ignore"):
            self._fit_subjects(None)
            if not np.isfinite(position.place(point)):
                raise SamplingError(
                    "The posterior density overflows at a chain's start. Look for extreme values "
                    "of the response and the covariates, and for priors far from the data."
                )
            for factor, fit in zip(position.factors, fits, strict=True):
                factor.tuning.proposal_root.values[:] = warmup.first_root(factor, fit, auxiliary)
                warmup.refit_population(position, factor)

    def warm_up(self, iterations: int) -> None:
        ends = warmup.window_ends(self.warmup_length)
        stop = self.warmed + iterations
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
            self.window = np.vstack([self.window, thetas])
            self.warmed = until
            if until in ends:
                self._end_window()

    def _end_window(self) -> None:
        position = self.position
        with np.errstate(all="ignore"):
            self._fit_subjects(self.window)
            for factor, thetas in position.by_factor(self.window):
                warmup.refit_population(position, factor)
                warmup.choose_ridge_moves(factor, thetas)
        # A chain that is still on its way would seem to mix more slowly than it does.
        if self.warmed >= _JUDGED_FROM * self.warmup_length:
            long_tails = warmup.has_long_tails(*next(position.by_factor(self.window)))
            self.sweeps = warmup.sweeps_needed(self.window, self.sweeps, long_tails)
        self.window = self.window[:0]
        position.state_sums.values[...] = 0
        for factor in position.factors:
            for _, sums in factor.sums.items():
                sums.values[...] = 0

    def sample(self, draws: int, thin: int) -> Values:
        self.window = self.window[:0]
        return self.position.sample(draws, thin * self.sweeps)

    def state(self) -> Values:
        counts = np.array([self.warmup_length, self.warmed, self.sweeps])
        learnt = {f"learnt.{k}": values for k, values in enumerate(self.learnt)}
        return self.position.state() | learnt | {"counts": counts, "window": self.window}

    def restore(self, state: Values) -> None:
        self.learnt = [values for name, values in state.items() if name.startswith("learnt.")]
        if self.position.common and self.learnt:
            self._fit_factors(self.position.common, self.learnt)
        self.position.restore(state)
        self.warmup_length, self.warmed, self.sweeps = state["counts"].tolist()
        self.window = state["window"]

    def stop(self) -> None:
        """There is no process to end, and a chunk that is running ends within a second or so."""
