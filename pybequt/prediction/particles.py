"""Tempered sequential Monte Carlo, for the few effects of one subject."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from pybequt.errors import PyBeQutError
from pybequt.support.arrays import Array, matrix_root

# From particles × effects to each particle's log prior and log-likelihood.
Density = Callable[[Array], tuple[Array, Array]]
_STEPS_EACH_TEMPERATURE = 6


def metropolis(
    density: Density,
    effects: Array,
    centre: Array,
    root: Array,
    temperature: float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Alternate random-walk steps with independent proposals from a t distribution."""
    count, size = effects.shape
    whiten = np.linalg.inv(root)
    degrees = 6

    def log_proposal(points: Array) -> Array:
        distance = (((points - centre) @ whiten.T) ** 2).sum(axis=1)
        return np.asarray(-(degrees + size) / 2 * np.log1p(distance / degrees))

    prior, likelihood = density(effects)
    for step in range(steps):
        noise = rng.standard_normal((count, size)) @ root.T
        if step % 2:
            proposed = effects + noise * 1.7 / np.sqrt(size)
            log_q_ratio = np.zeros(count)
        else:
            proposed = centre + noise / np.sqrt(rng.chisquare(degrees, (count, 1)) / degrees)
            log_q_ratio = log_proposal(effects) - log_proposal(proposed)
        new_prior, new_likelihood = density(proposed)
        log_ratio = new_prior - prior + temperature * (new_likelihood - likelihood) + log_q_ratio
        accepted = -rng.exponential(size=count) < log_ratio
        effects = np.where(accepted[:, None], proposed, effects)
        prior = np.where(accepted, new_prior, prior)
        likelihood = np.where(accepted, new_likelihood, likelihood)
    return effects, likelihood


def _heating(likelihood: Array, room: float) -> float:
    """The largest rise in temperature that leaves half of the particles effective."""
    relative = np.maximum(likelihood - likelihood.max(), -1e200)

    def spare(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * relative)
        return float(weights.mean() ** 2 / (weights**2).mean() - 0.5)

    return room if spare(np.log(room)) >= 0 else float(np.exp(brentq(spare, -500, np.log(room))))


def temper(
    density: Density, effects: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """From draws of the prior to draws of the posterior, with their mean and covariance."""
    count, size = effects.shape
    temperature = 0.0
    likelihood = density(effects)[1]
    steps = max(_STEPS_EACH_TEMPERATURE, size if size > 10 else 0)
    for _ in range(300):
        rise = _heating(likelihood, 1 - temperature)
        temperature += rise
        weights = np.exp(rise * (likelihood - likelihood.max()))
        effects = effects[rng.choice(count, count, p=weights / weights.sum())]
        centre = effects.mean(axis=0)
        covariance = np.atleast_2d(np.cov(effects.T))
        root = matrix_root(covariance)
        effects, likelihood = metropolis(density, effects, centre, root, temperature, steps, rng)
        if temperature >= 1 - 1e-12:
            return effects, centre, covariance
    raise PyBeQutError("A history lies far outside what the fit allows. Check its units.")
