"""Rows that depend on each other in time, through a Gaussian copula.

Each row keeps its distribution F. Its normal score z = Φ⁻¹(F(y)) is a hidden state plus noise, so
that two scores of one series, at the times s and t, have the correlation

    (1 − nugget) · exp(−|s − t| / range)

A scalar Kalman filter then gives each score's distribution given the earlier ones. Scores have the
rows on their last axis, by series and then by time, and the draws on any axis before it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from pybequt.design import Design
from pybequt.design.series import typical_span
from pybequt.model.parameters import Parameter, Uniform
from pybequt.support.arrays import Array, Values

PART = "autocorrelation"
# Without a nugget, a second row at the same time has no variance left.
_LEAST_VARIANCE = 1e-14


def parameters(design: Design) -> list[Parameter]:
    span = typical_span(design.response)
    table = [Parameter("ar_range", PART, "positive", gamma_prior=(1.0, 1 / span))]
    if design.specification.nugget:
        table.append(Parameter("ar_nugget", PART, "bounded", uniform_prior=Uniform(0.0, 1.0)))
    return table


class NextScore(NamedTuple):
    """The normal distribution of each score, given earlier ones."""

    mean: Array
    variance: Array

    def standardise(self, scores: Array) -> Array:
        """The innovations, which are independent and standard normal."""
        return np.asarray((scores - self.mean) / np.sqrt(self.variance))

    def log_ratio(self, scores: Array) -> Array:
        """Of each score's density given the earlier ones, to its density alone."""
        return np.asarray((scores**2 - self.standardise(scores) ** 2 - np.log(self.variance)) / 2)


class State(NamedTuple):
    """After a row: the hidden state's mean, and how much of its variance the scores explain."""

    mean: Array
    explained: Array


def _steps(gaps: Array) -> Iterator[Array]:
    """The first row of every series, then the second of each that has one, and so on."""
    starts = np.flatnonzero(np.isinf(gaps) | (np.arange(len(gaps)) == 0))
    lengths = np.diff(starts, append=len(gaps))
    for step in range(lengths.max()):
        yield starts[lengths > step] + step


@dataclass(frozen=True)
class Copula:
    """`gaps` is the time since the row before, and is infinite at the start of a series."""

    range: Array
    nugget: Array

    @classmethod
    def of(cls, values: Values) -> "Copula":
        return cls(values["ar_range"], values.get("ar_nugget", np.zeros(1)))

    def correlation(self, lags: Array) -> Array:
        return np.asarray((1 - self.nugget) * np.exp(-lags / self.range))

    def variance_of_sums(self, weights: Array, gaps: Array, degree: int) -> Array:
        """Of Σ weight·h(z) for each column of weights; h is a Hermite polynomial of variance 1.

        The correlation of such terms is that of the scores, to the power of their `degree`.
        """
        decay = np.exp(-degree * gaps / self.range.item())
        # Each row's weight plus the earlier ones', decayed, solves a bidiagonal system.
        running = solve_banded((1, 0), [np.ones(len(gaps)), -np.roll(decay, -1)], weights)
        between = (weights * (running - weights)).sum(axis=0)
        return np.asarray(
            (weights**2).sum(axis=0) + 2 * (1 - self.nugget.item()) ** degree * between
        )

    def forecast(self, state: State, gaps: Array) -> NextScore:
        decay = np.exp(-gaps / self.range)
        variance = np.maximum(1 - decay**2 * state.explained, _LEAST_VARIANCE)
        return NextScore(decay * state.mean, variance)

    def update(self, expected: NextScore, scores: Array) -> State:
        noise_share = self.nugget / expected.variance
        mean = scores - noise_share * (scores - expected.mean)
        return State(mean, 1 - self.nugget * (2 - noise_share))

    def filter(
        self, scores: Array, gaps: Array, start: State | None = None, is_new: Array | None = None
    ) -> tuple[NextScore, State]:
        """Each row's forecast and state. `start` is the state after the row before the first.

        Where `is_new`, `scores` holds an innovation, which is overwritten by the score it leads to.
        """
        expected = NextScore(*np.empty((2, *scores.shape)))
        states = State(*np.zeros((2, *scores.shape)))
        if start is not None:
            # The first row reads the last column, before that gets its own state.
            states.mean[..., -1:], states.explained[..., -1:] = start
        for rows in _steps(gaps):
            before = State(states.mean[..., rows - 1], states.explained[..., rows - 1])
            step = self.forecast(before, gaps[rows])
            if is_new is not None:
                drawn = step.mean + np.sqrt(step.variance) * scores[..., rows]
                scores[..., rows] = np.where(is_new[rows], drawn, scores[..., rows])
            expected.mean[..., rows], expected.variance[..., rows] = step
            states.mean[..., rows], states.explained[..., rows] = self.update(
                step, scores[..., rows]
            )
        return expected, states

    def whiten(self, columns: Array, gaps: Array) -> Array:
        """W·x for each x, where Wᵀ·W is the inverse of the correlation matrix R."""
        return self.filter(columns, gaps)[0].standardise(columns)

    def innovations(self, scores: Array, gaps: Array) -> Array:
        """As `whiten`, but rows with one time are all forecast from those before it."""
        states = self.filter(scores, gaps)[1]
        first_at_time = np.maximum.accumulate(np.where(gaps > 0, np.arange(len(gaps)), 0))
        before = State(
            states.mean[..., first_at_time - 1], states.explained[..., first_at_time - 1]
        )
        return self.forecast(before, gaps[first_at_time]).standardise(scores)

    def solve(self, scores: Array, gaps: Array) -> Array:
        """R⁻¹·z, by a backward pass through the filter."""
        expected = self.filter(scores, gaps)[0]
        weighted = (scores - expected.mean) / expected.variance
        noise_share = self.nugget / expected.variance
        decay = np.exp(-gaps / self.range)
        result: Array = np.empty_like(weighted)
        # What the later rows make of each row's forecast; none follow the last one.
        carried = np.zeros((*weighted.shape[:-1], len(gaps) + 1))
        for rows in reversed(list(_steps(gaps))):
            later = carried[..., rows + 1]
            share = noise_share[..., rows]
            result[..., rows] = weighted[..., rows] - (1 - share) * later
            carried[..., rows] = decay[..., rows] * (weighted[..., rows] + share * later)
        return result
