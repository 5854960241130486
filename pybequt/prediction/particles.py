"""Tempered sequential Monte Carlo, for the few effects of each of several subjects.

Effects are arrays of particles × subjects × effects. The subjects are independent, and are taken
together only for speed.
"""

from collections.abc import Callable

import numpy as np

from pybequt.errors import PyBeQutError
from pybequt.support.arrays import Array, matrix_root

# From effects to the log prior and the log-likelihood, each as particles × subjects.
Density = Callable[[Array], tuple[Array, Array]]
_STEPS_EACH_TEMPERATURE = 6
_MOST_TEMPERATURES = 300
_PROPOSAL_DEGREES = 6
_BISECTIONS = 12


def _times(matrices: Array, effects: Array) -> Array:
    """Each subject's matrix times each of its particles."""
    return np.asarray((effects.swapaxes(0, 1) @ matrices.swapaxes(1, 2)).swapaxes(0, 1))


def metropolis(
    density: Density,
    effects: Array,
    centre: Array,
    root: Array,
    temperature: Array | float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Alternate independent proposals from a t distribution with random-walk steps."""
    size = effects.shape[-1]
    whiten = np.linalg.inv(root)

    def log_proposal(points: Array) -> Array:
        standard = _times(whiten, points - centre)
        distance = np.einsum("sia,sia->si", standard, standard)
        return np.asarray(-(_PROPOSAL_DEGREES + size) / 2 * np.log1p(distance / _PROPOSAL_DEGREES))

    prior, likelihood = density(effects)
    for step in range(steps):
        noise = _times(root, rng.standard_normal(effects.shape))
        if step % 2:
            proposed = effects + noise * (1.7 / np.sqrt(size))
            log_q_ratio = np.zeros_like(prior)
        else:
            variance = rng.chisquare(_PROPOSAL_DEGREES, prior.shape) / _PROPOSAL_DEGREES
            proposed = centre + noise / np.sqrt(variance)[..., None]
            log_q_ratio = log_proposal(effects) - log_proposal(proposed)
        new_prior, new_likelihood = density(proposed)
        log_ratio = new_prior - prior + temperature * (new_likelihood - likelihood) + log_q_ratio
        accepted = -rng.exponential(size=prior.shape) < log_ratio
        effects = np.where(accepted[..., None], proposed, effects)
        prior = np.where(accepted, new_prior, prior)
        likelihood = np.where(accepted, new_likelihood, likelihood)
    return effects, likelihood


def _heating(relative: Array, room: Array) -> Array:
    """About the largest rise in temperature that leaves half of the particles effective."""

    def leaves_half(rise: Array) -> Array:
        weights = np.exp(np.maximum(rise * relative, -50))
        return np.asarray(weights.mean(axis=0) ** 2 >= (weights**2).mean(axis=0) / 2)

    # At this rise, three quarters of the particles keep a weight above exp(−1).
    low = -np.log(np.maximum(-np.quantile(relative, 0.25, axis=0), 1))
    high = np.zeros_like(low)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_low = leaves_half(np.exp(middle))
        low = np.where(is_low, middle, low)
        high = np.where(is_low, high, middle)
    return np.asarray(np.where(leaves_half(room), room, np.minimum(np.exp(low), room)))


def _resampled(effects: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Systematic resampling, of each subject's particles."""
    count, subjects = weights.shape
    shares = np.cumsum(weights, axis=0)
    reached = np.floor(count * (shares / shares[-1]) + rng.random(subjects)).astype(int)
    copies = np.diff(reached, axis=0, prepend=0)
    chosen = np.repeat(np.tile(np.arange(count), subjects), copies.T.ravel())
    return np.asarray(effects[chosen.reshape(subjects, count).T, np.arange(subjects)])


def temper(
    density: Density, effects: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """From draws of the prior to draws of the posterior, with their mean and covariance."""
    count, subjects, size = effects.shape
    temperature = np.zeros(subjects)
    likelihood = density(effects)[1]
    steps = max(_STEPS_EACH_TEMPERATURE, size if size > 10 else 0)
    for _ in range(_MOST_TEMPERATURES):
        relative = np.maximum(likelihood - likelihood.max(axis=0), -1e200)
        rise = _heating(relative, 1 - temperature)
        temperature = temperature + rise
        effects = _resampled(effects, np.exp(rise * relative), rng)
        centre = effects.mean(axis=0)
        deviations = (effects - centre).swapaxes(0, 1)
        covariance = deviations.swapaxes(1, 2) @ deviations / (count - 1)
        root = matrix_root(covariance)
        effects, likelihood = metropolis(density, effects, centre, root, temperature, steps, rng)
        if (temperature >= 1 - 1e-12).all():
            return rng.permutation(effects), centre, covariance
    raise PyBeQutError("A history lies far outside what the fit allows. Check its units.")
