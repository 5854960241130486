"""A sweep of the sampler, and the two functions that Python calls."""

import math

import numpy as np

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.conjugate import draw_absorbed, draw_covariances
from pybequt.engines.numba.kernels.lanes import kernel
from pybequt.engines.numba.kernels.population import complete_posterior, set_covariance
from pybequt.engines.numba.kernels.standardising import absorbed_part
from pybequt.engines.numba.kernels.structures import (
    CLIMBING,
    SAMPLING,
    Effects,
    Point,
    Problem,
    Scratch,
    Tally,
    Tuning,
)
from pybequt.engines.numba.kernels.subjects import (
    ACCEPTANCE,
    LARGEST_DRIFT,
    LARGEST_USUAL_STEP,
    follow_population,
    move_subjects,
)


@kernel
def _drift(root: Buffer, gradient: Buffer, k: int, largest: float) -> float:
    value = 0.0
    for r in range(k, len(gradient)):
        value += root[r, k] * gradient[r]
    return math.copysign(largest, value) if abs(value) > largest else value


@kernel
def _propose(
    root: Buffer,
    at: Point,
    new: Point,
    step: float,
    largest: float,
    rng: np.random.Generator,
    move: Buffer,
) -> float:
    """A Langevin step from θ, in the units of `root`. Returns its log density."""
    log_density, sd = 0.0, math.sqrt(step * (2 - step))
    for r in range(len(at.theta)):
        noise = rng.standard_normal()
        move[r] = step * _drift(root, at.gradient, r, largest) + sd * noise
        log_density -= 0.5 * noise * noise
        value = at.theta[r]
        for k in range(r + 1):
            value += root[r, k] * move[k]
        new.theta[r] = value
    return log_density


@kernel
def _log_density_back(root: Buffer, new: Point, step: float, largest: float, move: Buffer) -> float:
    squares = 0.0
    for k in range(len(new.theta)):
        gap = move[k] + step * _drift(root, new.gradient, k, largest)
        squares += gap * gap
    return -0.5 * squares / (step * (2 - step))


@kernel
def _add_effects(effects: Effects, at: Point, out: Buffer) -> None:
    for batch in range(len(at.centred)):
        for k in range(len(at.root)):
            out[batch, k] += at.centred[batch, k] - absorbed_part(effects, batch, k, at.theta)


@kernel
def _count(effects: Effects, at: Point, tally: Tally) -> None:
    tally.sweeps[0] += 1
    _add_effects(effects, at, tally.effects)
    for batch in range(len(at.centred)):
        for k in range(len(at.root)):
            tally.scores[batch, k] += at.scores[batch, k]
    for r in range(len(at.theta)):
        tally.gradient[r] += at.gradient[r]
        for c in range(r + 1):
            tally.gradient_products[r, c] += at.gradient[r] * at.gradient[c]


def advance(
    problem: Problem,
    tuning: Tuning,
    at: Point,
    new: Point,
    work: Scratch,
    tally: Tally,
    rng: np.random.Generator,
    streams: Buffer,
    subject_steps: int,
    sweeps: int,
    stage: int,
    thetas: Buffer,
    effects: Buffer,
) -> bool:
    """Fill `thetas`, and when sampling `effects`, with a draw after every `sweeps` sweeps.

    An accepted proposal trades places with `at`. Returns whether they have ended up traded.
    """
    prior, subjects, move, is_traded = (
        problem.prior,
        problem.effects.subjects,
        work.vectors[0],
        False,
    )
    adapts, largest = stage != SAMPLING, 100 * LARGEST_DRIFT if stage == CLIMBING else LARGEST_DRIFT
    for draw in range(len(thetas)):
        for _ in range(sweeps):
            learning = 1 / math.sqrt(tally.sweeps[0] + 3) if adapts else 0.0
            draw_absorbed(problem.effects, prior, at, rng, work)
            draw_covariances(problem.effects, prior, at, rng, work)
            here = move_subjects(problem, tuning, at, subject_steps, learning / 2, streams, work)
            here += complete_posterior(prior, subjects, at, work)
            if adapts:
                _count(problem.effects, at, tally)
            step = min(1.5 * tuning.population_step[0] * (1 - rng.random()), 1.0)
            forth, moves = _propose(tuning.root, at, new, step, largest, rng, move), False
            if set_covariance(prior, new):
                gain = follow_population(problem, tuning, new, work) - here
                gain += complete_posterior(prior, subjects, new, work)
                back = _log_density_back(tuning.root, new, step, largest, move)
                moves = math.log(1 - rng.random()) < gain + back - forth < math.inf
                moves = moves or (
                    stage == CLIMBING and len(at.theta) < gain and math.isfinite(gain + back)
                )
            if moves:
                at, new, is_traded = new, at, not is_traded
            usual = tuning.population_step[0] * (1 + learning * (moves - ACCEPTANCE))
            tuning.population_step[0] = min(usual, LARGEST_USUAL_STEP)
        for k in range(len(at.theta)):
            thetas[draw, k] = at.theta[k]
        if not adapts:
            _add_effects(problem.effects, at, effects[draw])
    return is_traded


def evaluate(
    problem: Problem,
    tuning: Tuning,
    at: Point,
    new: Point,
    work: Scratch,
    streams: Buffer,
    subject_steps: int,
    thetas: Buffer,
    results: Buffer,
) -> None:
    """The gradient, and last the log posterior, at each of `thetas` with the z of `at`.

    `new` is left at the last of them. With no `subject_steps`, `at` stays where it is.
    """
    set_covariance(problem.prior, at)
    move_subjects(problem, tuning, at, subject_steps, 0.0, streams, work)
    for row in range(len(thetas)):
        for k in range(len(at.theta)):
            new.theta[k] = thetas[row, k]
        value = math.nan
        if set_covariance(problem.prior, new):
            value = follow_population(problem, tuning, new, work)
            value += complete_posterior(problem.prior, problem.effects.subjects, new, work)
        for k in range(len(at.theta)):
            results[row, k] = new.gradient[k]
        results[row, len(at.theta)] = value
