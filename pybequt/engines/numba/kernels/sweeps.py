"""A sweep of the sampler, and the one function that Python calls. See docs/sampler.md."""

import math

import numpy as np

from pybequt.engines.numba.kernels import polar, smooths
from pybequt.engines.numba.kernels.arrays import (
    CLIMBING,
    EVALUATING,
    SAMPLING,
    EffectArrays,
    FactorArrays,
    Output,
    Point,
    WindowSums,
)
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.conjugate import draw_absorbed, draw_covariances
from pybequt.engines.numba.kernels.lanes import kernel, pasted
from pybequt.engines.numba.kernels.population import log_prior_and_gradient, set_covariance
from pybequt.engines.numba.kernels.standardising import absorbed_part
from pybequt.engines.numba.kernels.structs import Structs
from pybequt.engines.numba.kernels.subjects import (
    LARGEST_DRIFT,
    LARGEST_USUAL_STEP,
    TARGET_ACCEPTANCE,
    follow_population,
    move_subjects,
)
from pybequt.engines.numba.kernels.truncation import set_entry_term
from pybequt.engines.numba.kernels.turns import begin_turn, end_turn


@kernel
def _set_drift(root: Buffer, gradient: Buffer, largest: float, drift: Buffer) -> None:
    """`drift` becomes rootᵀ·gradient, with each entry within ±largest."""
    for r in range(len(gradient)):
        drift[r] = 0.0
        slope = gradient[r]
        for k in range(r + 1):
            drift[k] += root[r, k] * slope
    for k in range(len(gradient)):
        if abs(drift[k]) > largest:
            drift[k] = math.copysign(largest, drift[k])


@kernel
def _propose(
    root: Buffer, drift: Buffer, theta: Buffer, step: float, rng: np.random.Generator, move: Buffer
) -> float:
    """A Langevin step, which adds root·move to `theta`. Returns its log density."""
    sd = math.sqrt(step * (2 - step))
    log_density = 0.0
    for r in range(len(theta)):
        noise = rng.standard_normal()
        move[r] = step * drift[r] + sd * noise
        log_density -= 0.5 * noise * noise
        value = theta[r]
        for k in range(r + 1):
            value += root[r, k] * move[k]
        theta[r] = value
    return log_density


@kernel
def _log_density_back(new: Point, drift: Buffer, step: float, move: Buffer) -> float:
    squares = 0.0
    for k in range(len(new.theta)):
        noise_back = move[k] + step * drift[k]
        squares += noise_back * noise_back
    return -0.5 * squares / (step * (2 - step))


@kernel
def _add_effects(effects: EffectArrays, at: Point, out: Buffer) -> None:
    for batch in range(len(at.centred)):
        for k in range(len(at.precision)):
            out[batch, k] += at.centred[batch, k] - absorbed_part(effects, batch, k, at.theta)


@kernel
def _add_to_window(effects: EffectArrays, at: Point, sums: WindowSums) -> None:
    sums.sweeps[0] += 1
    _add_effects(effects, at, sums.effects)
    for batch in range(len(at.centred)):
        for k in range(len(at.precision)):
            sums.scores[batch, k] += at.scores[batch, k]
    for r in range(len(at.theta)):
        sums.gradient[r] += at.gradient[r]
        for c in range(r + 1):
            sums.gradient_products[r, c] += at.gradient[r] * at.gradient[c]


@pasted
def _move_population(
    factor: FactorArrays,
    log_posterior: float,
    is_langevin: bool,
    stage: int,
    rng: np.random.Generator,
) -> tuple[bool, float]:
    """A Langevin step of θ, or else a move of the smooths' sds, with z fixed.

    Returns whether it was accepted, and the log posterior after it.
    """
    problem = factor.problem
    tuning = factor.tuning
    work = factor.work
    at = factor.points[0]
    new = factor.points[1]
    move = work.vectors[0]
    drift = work.vectors[1]
    largest_drift = 100 * LARGEST_DRIFT if stage == CLIMBING else LARGEST_DRIFT
    step = min(1.5 * tuning.population_step[0] * (1 - rng.random()), 1.0)

    root = tuning.proposal_root
    smooths.standardise(problem.smooths, at.theta, new.theta)
    if is_langevin:
        polar.from_cholesky(problem.prior, new.theta)
        _set_drift(root, at.gradient, largest_drift, drift)
        log_q_ratio = -_propose(root, drift, new.theta, step, rng, move)
        if polar.find_crossings(problem.prior, new.theta, work.signs):
            polar.fold(problem.prior, work.signs, new.theta)
            polar.fold_move(problem.prior, root, move, work)
            # The next sweep finds z anew from the effects, so a rejection need not undo this.
            polar.fold_effects(work)
        polar.to_cholesky(problem.prior, new.theta)
    else:
        log_q_ratio = smooths.propose_sds(problem.smooths, new.theta, rng)
    smooths.restore(problem.smooths, new.theta)
    if not set_covariance(problem.prior, new):
        return False, log_posterior
    if len(problem.truncation.enters_late):
        set_entry_term(problem, new, work)
    log_posterior_ratio = follow_population(problem, tuning, new, work) - log_posterior
    log_posterior_ratio += log_prior_and_gradient(problem, new, work)
    if is_langevin:
        _set_drift(root, new.gradient, largest_drift, drift)
        log_q_ratio += _log_density_back(new, drift, step, move)
    log_ratio = log_posterior_ratio + log_q_ratio
    log_u = math.log(1 - rng.random())
    is_far_uphill = stage == CLIMBING and log_posterior_ratio > len(new.theta)
    if not (math.isfinite(log_ratio) and (log_u < log_ratio or is_far_uphill)):
        return False, log_posterior
    factor.points[0] = new
    factor.points[1] = at
    return True, log_posterior + log_posterior_ratio


@pasted
def _sweep(factor: FactorArrays, stage: int, rng: np.random.Generator, streams: Buffer) -> None:
    problem = factor.problem
    tuning = factor.tuning
    work = factor.work
    at = factor.points[0]
    adapts = stage != SAMPLING
    learning_rate = 1 / math.sqrt(factor.sums.sweeps[0] + 3) if adapts else 0.0

    # Under marginal truncation nothing is conjugate, since the chance of entry depends on all of θ.
    if not len(problem.truncation.enters_late):
        draw_absorbed(problem.effects, problem.prior, at, rng, work)
        draw_covariances(problem.effects, problem.prior, at, rng, work)

    moves = problem.effects.moves_per_sweep
    log_posterior = move_subjects(factor, moves, learning_rate / 2, streams)
    log_posterior += log_prior_and_gradient(problem, at, work)
    if adapts:
        _add_to_window(problem.effects, at, factor.sums)

    n_moves = 2 if problem.smooths.moves_sds else 1
    accepted = False
    for number in range(n_moves):
        is_langevin = number == n_moves - 1
        accepted, log_posterior = _move_population(factor, log_posterior, is_langevin, stage, rng)
    usual_step = tuning.population_step[0] * (1 + learning_rate * (accepted - TARGET_ACCEPTANCE))
    tuning.population_step[0] = min(usual_step, LARGEST_USUAL_STEP)


@pasted
def _evaluate(factor: FactorArrays, output: Output, streams: Buffer) -> None:
    """The gradient, and last the log posterior, at each θ with the z of the chain's position.

    Each is reached as a proposal would reach it. The proposal is left at the last.
    """
    problem = factor.problem
    work = factor.work
    new = factor.points[1]
    set_covariance(problem.prior, factor.points[0])
    # With a literal 0, Numba would compile the pass over the subjects a second time.
    no_moves = 0 * problem.effects.moves_per_sweep
    move_subjects(factor, no_moves, 0.0, streams)
    for row in range(len(output.thetas)):
        theta = factor.points[0].theta
        smooths.standardise(problem.smooths, theta, new.theta)
        polar.from_cholesky(problem.prior, new.theta)
        for k in range(len(theta)):
            new.theta[k] = output.thetas[row, k] + (new.theta[k] - theta[k])
        polar.find_crossings(problem.prior, new.theta, work.signs)
        polar.fold(problem.prior, work.signs, new.theta)
        polar.fold_effects(work)
        polar.to_cholesky(problem.prior, new.theta)
        smooths.restore(problem.smooths, new.theta)
        log_posterior = math.nan
        if set_covariance(problem.prior, new):
            if len(problem.truncation.enters_late):
                set_entry_term(problem, new, work)
            log_posterior = follow_population(problem, factor.tuning, new, work)
            log_posterior += log_prior_and_gradient(problem, new, work)
        polar.fold(problem.prior, work.signs, new.gradient)
        polar.fold_effects(work)
        for k in range(len(new.theta)):
            output.evaluations[row, k] = new.gradient[k]
        output.evaluations[row, len(new.theta)] = log_posterior


@pasted
def _store_draw(factor: FactorArrays, output: Output, draw: int, with_effects: bool) -> None:
    at = factor.points[0]
    link = factor.link
    for k in range(len(at.theta)):
        output.thetas[draw, k] = at.theta[k]
    if with_effects and len(link.state):
        # Other factors' turns have moved these effects since this factor's own.
        for batch in range(len(at.centred)):
            for k in range(len(at.precision)):
                output.effects[draw, batch, k] = link.state[link.effect_places[batch, k]]
    elif with_effects:
        _add_effects(factor.problem.effects, at, output.effects[draw])


def run(
    factors: Structs,
    outputs: Structs,
    stage: int,
    sweeps: int,
    state_sums: Buffer,
    rng: np.random.Generator,
    streams: Buffer,
) -> None:
    """Fill each factor's output with a draw after every `sweeps` sweeps through all factors.

    The warm-up adds the common state, and its square, to `state_sums`. When sampling, the effects
    are stored too.
    """
    state = factors[0].link.state
    takes_turns = len(state) > 0
    if stage == EVALUATING:
        if takes_turns:
            begin_turn(factors[0])
        _evaluate(factors[0], outputs[0], streams)
        return
    for draw in range(len(outputs[0].thetas)):
        for _ in range(sweeps):
            # The subject comes last, so that its θ holds the latest coefficients.
            for number in range(len(factors) - 1, -1, -1):
                if takes_turns:
                    begin_turn(factors[number])
                _sweep(factors[number], stage, rng, streams)
                if takes_turns:
                    end_turn(factors[number])
            if stage != SAMPLING:
                for k in range(len(state)):
                    state_sums[0, k] += state[k]
                    state_sums[1, k] += state[k] * state[k]
        for number in range(len(factors)):
            _store_draw(factors[number], outputs[number], draw, stage == SAMPLING)
