"""The passes over the subjects: moving their effects, and summing what they say about θ."""

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.elementary import clip, log
from pybequt.engines.numba.kernels.lanes import Lanes, inlined, kernel, same, sqrt, total, where
from pybequt.engines.numba.kernels.likelihood import log_likelihood, set_population_inputs
from pybequt.engines.numba.kernels.noise import fill_normal, uniform
from pybequt.engines.numba.kernels.standardising import (
    absorbed_part,
    factorise,
    log_prior_and_slope,
    solve_upper,
    standardise,
)
from pybequt.engines.numba.kernels.structures import Effects, Point, Problem, Scratch, Tuning

# A gradient is followed for at most this many sds, so that a steep wall cannot trap a chain.
LARGEST_DRIFT = 4.0
# The warm-up sets each usual step so that this share of the proposals is accepted.
ACCEPTANCE = 0.55
# A step is drawn between 0 and 1.5 times the usual one, and cut off at 1.
LARGEST_USUAL_STEP = 4.0


@inlined
def _log_likelihood_at(
    problem: Problem,
    batch: int,
    theta: Buffer,
    z: Buffer,
    effects: Buffer,
    scores: Buffer,
    work: Scratch,
    to_fetch: Buffer,
) -> Lanes:
    """Set the effects and the inputs from z, and evaluate the likelihood there."""
    for k in range(len(effects)):
        effects[k] = work.mean[k] + z[k]
    solve_upper(work.factor, effects)
    for k in range(len(effects)):
        work.inputs[k] = effects[k] + absorbed_part(problem.effects, batch, k, theta)
    return log_likelihood(problem, batch, scores, work, to_fetch)


@inlined
def _move_effects(
    problem: Problem,
    batch: int,
    at: Point,
    log_prior: Lanes,
    step: Lanes,
    streams: Buffer,
    work: Scratch,
    to_fetch: Buffer,
) -> tuple[Lanes, Lanes]:
    """One Langevin step of each subject's z, which is exact if z is standard normal.

    Returns the new log prior, and which subjects moved.
    """
    z, new_z, variance = work.standardised[batch], work.new_standardised, step * (2 - step)
    fill_normal(streams, work.noise)
    sd, gain = sqrt(variance), same(0.0)
    for k in range(len(z)):
        new_z[k] = z[k] + step * clip(work.slope[k], LARGEST_DRIFT) + sd * work.noise[k]
        gain += 0.5 * work.noise[k] * work.noise[k]
    new_likelihood = _log_likelihood_at(
        problem, batch, at.theta, new_z, work.new_effects, work.new_scores, work, to_fetch
    )
    new_prior = log_prior_and_slope(
        at.precision, work.factor, work.new_effects, work.new_scores, work.new_slope
    )
    back = same(0.0)
    for k in range(len(z)):
        gap = z[k] - new_z[k] - step * clip(work.new_slope[k], LARGEST_DRIFT)
        back += gap * gap
    gain += (
        new_likelihood - at.log_likelihood[batch] + new_prior - log_prior - 0.5 * back / variance
    )
    moves = log(uniform(streams)) < gain
    for k in range(len(z)):
        z[k] = where(moves, new_z[k], z[k])
        work.effects[k] = where(moves, work.new_effects[k], work.effects[k])
        work.slope[k] = where(moves, work.new_slope[k], work.slope[k])
        at.centred[batch, k] = where(moves, work.inputs[k], at.centred[batch, k])
    for k in range(len(work.new_scores)):
        at.scores[batch, k] = where(moves, work.new_scores[k], at.scores[batch, k])
    at.log_likelihood[batch] = where(moves, new_likelihood, at.log_likelihood[batch])
    return where(moves, new_prior, log_prior), where(moves, 1.0, 0.0)


@kernel
def _add_gradient(
    effects: Effects, response: Buffer, batch: int, scores: Buffer, work: Scratch
) -> None:
    """The batch's derivatives by the coefficients and by Σ⁻¹, as e moves with them at a fixed z."""
    count, counts, factor = len(work.factor), effects.is_subject[batch] > 0, work.factor
    z, slope, mean, square = work.standardised[batch], work.slope, work.mean, work.square
    for k in range(count, len(scores)):
        work.by_coefficient[k - count] += where(counts, scores[k], 0.0)
    shift = work.new_slope
    for r in range(count):
        shift[r] = slope[r]
    solve_upper(factor, shift)
    # A lane without a subject has no response and absorbs nothing.
    for r in range(count):
        start = effects.absorbed[r, 0]
        for k in range(start, effects.absorbed[r, 1]):
            work.by_coefficient[k] += effects.absorbs[batch, r, k - start] * scores[r]
        for k in range(len(work.by_coefficient)):
            work.by_coefficient[k] -= response[r, k] * shift[r]
    # Differentiating Cholesky's factor gives −(e·eᵀ + L⁻ᵀ·S·L⁻¹)/2, with this symmetric S.
    for r in range(count):
        for c in range(r + 1):
            entry = (z[r] + mean[r]) * slope[c] + slope[r] * mean[c]
            square[r, c] = square[c, r] = entry + 1 if r == c else entry
    for r in range(count - 1, -1, -1):
        for c in range(count):
            entry = square[r, c]
            for k in range(r + 1, count):
                entry -= factor[k, r] * square[k, c]
            square[r, c] = entry * factor[r, r]
    for r in range(count):
        solve_upper(factor, square[r])
        for c in range(r + 1):
            entry = work.effects[r] * work.effects[c] + square[r, c]
            work.by_precision[r, c] -= where(counts, 0.5 * entry, 0.0)


@kernel
def _begin_pass(problem: Problem, theta: Buffer, work: Scratch) -> None:
    set_population_inputs(problem, theta, work)
    for k in range(len(work.by_coefficient)):
        work.by_coefficient[k] = 0.0
    for r in range(len(work.factor)):
        for c in range(r + 1):
            work.by_precision[r, c] = 0.0


@kernel
def move_subjects(
    problem: Problem,
    tuning: Tuning,
    at: Point,
    steps: int,
    learning: float,
    streams: Buffer,
    work: Scratch,
) -> float:
    """Move every subject's effects with θ fixed. Returns the subjects' share of the log posterior.

    Their share of its gradient is left in `work`. `learning` is the rate at which steps adapt.
    """
    _begin_pass(problem, at.theta, work)
    result = same(0.0)
    for batch in range(len(at.centred)):
        log_jacobian = factorise(tuning, batch, at.theta, at.precision, work.factor, work.mean)
        for k in range(len(work.effects)):
            work.effects[k] = at.centred[batch, k] - absorbed_part(
                problem.effects, batch, k, at.theta
            )
        standardise(work.factor, work.mean, work.effects, work.standardised[batch])
        scores = at.scores[batch]
        log_prior = log_prior_and_slope(at.precision, work.factor, work.effects, scores, work.slope)
        for number in range(steps if len(work.effects) else 0):
            # Steps of random length get through narrow places that the usual one would not.
            usual = tuning.subject_steps[batch]
            step = 1.5 * usual * uniform(streams)
            step = where(step > 1, 1.0, step)
            to_fetch = work.nothing_to_fetch if number else at.to_fetch
            log_prior, moved = _move_effects(
                problem, batch, at, log_prior, step, streams, work, to_fetch
            )
            usual *= 1 + learning * (moved - ACCEPTANCE)
            tuning.subject_steps[batch] = where(
                usual > LARGEST_USUAL_STEP, LARGEST_USUAL_STEP, usual
            )
        share = at.log_likelihood[batch] + log_prior + log_jacobian
        result += where(problem.effects.is_subject[batch] > 0, share, 0.0)
        _add_gradient(problem.effects, tuning.response[batch], batch, scores, work)
    return float(total(result))


@kernel
def follow_population(problem: Problem, tuning: Tuning, at: Point, work: Scratch) -> float:
    """Set the effects at another θ from the same z. Returns what `move_subjects` does."""
    _begin_pass(problem, at.theta, work)
    result = same(0.0)
    for batch in range(len(at.centred)):
        log_jacobian = factorise(tuning, batch, at.theta, at.precision, work.factor, work.mean)
        z, scores = work.standardised[batch], at.scores[batch]
        likelihood = _log_likelihood_at(
            problem, batch, at.theta, z, work.effects, scores, work, at.to_fetch
        )
        log_prior = log_prior_and_slope(at.precision, work.factor, work.effects, scores, work.slope)
        at.log_likelihood[batch] = likelihood
        for k in range(len(z)):
            at.centred[batch, k] = work.inputs[k]
        share = likelihood + log_prior + log_jacobian
        result += where(problem.effects.is_subject[batch] > 0, share, 0.0)
        _add_gradient(problem.effects, tuning.response[batch], batch, scores, work)
    return float(total(result))
