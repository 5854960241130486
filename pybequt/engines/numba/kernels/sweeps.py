"""A sweep of the sampler, and the one function that Python calls."""

import math

import numpy as np

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.conjugate import draw_absorbed, draw_covariances
from pybequt.engines.numba.kernels.lanes import kernel, pasted
from pybequt.engines.numba.kernels.population import complete_posterior, set_covariance
from pybequt.engines.numba.kernels.records import Records
from pybequt.engines.numba.kernels.standardising import absorbed_part
from pybequt.engines.numba.kernels.structures import (
    CLIMBING,
    EVALUATING,
    SAMPLING,
    Effects,
    Factor,
    Output,
    Point,
    Tally,
)
from pybequt.engines.numba.kernels.subjects import (
    ACCEPTANCE,
    LARGEST_DRIFT,
    LARGEST_USUAL_STEP,
    follow_population,
    move_subjects,
)
from pybequt.engines.numba.kernels.turns import begin_turn, end_turn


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


@pasted
def _sweep(factor: Factor, stage: int, rng: np.random.Generator, streams: Buffer) -> None:
    problem, tuning, work, tally = factor.problem, factor.tuning, factor.work, factor.tally
    at, new, prior, move = factor.points[0], factor.points[1], problem.prior, work.vectors[0]
    adapts, largest = stage != SAMPLING, 100 * LARGEST_DRIFT if stage == CLIMBING else LARGEST_DRIFT
    learning = 1 / math.sqrt(tally.sweeps[0] + 3) if adapts else 0.0
    draw_absorbed(problem.effects, prior, at, rng, work)
    draw_covariances(problem.effects, prior, at, rng, work)
    here = move_subjects(problem, tuning, at, problem.effects.moves, learning / 2, streams, work)
    here += complete_posterior(prior, at, work)
    if adapts:
        _count(problem.effects, at, tally)
    step = min(1.5 * tuning.population_step[0] * (1 - rng.random()), 1.0)
    forth, moves = _propose(tuning.root, at, new, step, largest, rng, move), False
    if set_covariance(prior, new):
        gain = follow_population(problem, tuning, new, work) - here
        gain += complete_posterior(prior, new, work)
        back = _log_density_back(tuning.root, new, step, largest, move)
        moves = math.log(1 - rng.random()) < gain + back - forth < math.inf
        moves = moves or (stage == CLIMBING and len(at.theta) < gain and math.isfinite(gain + back))
    if moves:
        factor.points[0], factor.points[1] = new, at
    usual = tuning.population_step[0] * (1 + learning * (moves - ACCEPTANCE))
    tuning.population_step[0] = min(usual, LARGEST_USUAL_STEP)


@pasted
def _evaluate(factor: Factor, output: Output, streams: Buffer) -> None:
    """The gradient, and last the log posterior, at each θ with the z of the chain's position.

    The proposal is left at the last of them.
    """
    problem, tuning, work, new = factor.problem, factor.tuning, factor.work, factor.points[1]
    set_covariance(problem.prior, factor.points[0])
    # With a literal 0, Numba would compile the pass over the subjects a second time.
    no_moves = 0 * problem.effects.moves
    move_subjects(problem, tuning, factor.points[0], no_moves, 0.0, streams, work)
    for row in range(len(output.thetas)):
        for k in range(len(new.theta)):
            new.theta[k] = output.thetas[row, k]
        value = math.nan
        if set_covariance(problem.prior, new):
            value = follow_population(problem, tuning, new, work)
            value += complete_posterior(problem.prior, new, work)
        for k in range(len(new.theta)):
            output.results[row, k] = new.gradient[k]
        output.results[row, len(new.theta)] = value


def run(
    factors: Records,
    outputs: Records,
    stage: int,
    sweeps: int,
    state_sums: Buffer,
    rng: np.random.Generator,
    streams: Buffer,
) -> None:
    """Fill each factor's output with a draw after every `sweeps` sweeps through all factors.

    The warm-up adds the common state, and its square, to `state_sums`. When sampling, the effects
    are drawn too.
    """
    state = factors[0].link.state
    for draw in range(1 if stage == EVALUATING else len(outputs[0].thetas)):
        for _ in range(sweeps):
            # The subject comes last, so that its θ holds the latest coefficients.
            for number in range(len(factors) - 1, -1, -1):
                if len(state):
                    begin_turn(factors[number])
                if stage == EVALUATING:
                    _evaluate(factors[number], outputs[number], streams)
                    return
                _sweep(factors[number], stage, rng, streams)
                if len(state):
                    end_turn(factors[number])
            for k in range(len(state) if stage != SAMPLING else 0):
                state_sums[0, k] += state[k]
                state_sums[1, k] += state[k] * state[k]
        for number in range(len(factors)):
            factor, output, at = factors[number], outputs[number], factors[number].points[0]
            for k in range(len(at.theta)):
                output.thetas[draw, k] = at.theta[k]
            if stage == SAMPLING and not len(state):
                _add_effects(factor.problem.effects, at, output.effects[draw])
            for batch in range(len(factor.link.effects) if stage == SAMPLING else 0):
                for k in range(len(at.root)):
                    output.effects[draw, batch, k] = state[factor.link.effects[batch, k]]
