"""The measurements' likelihood for NUTS, with our table of the t's tail and our Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy import special

from pybequt.model.families.student_tail import HEIGHT_TABLE, PIVOT, TAIL_TABLE
from pybequt.model.families.two_piece_t import NU_PRIOR


def two_piece_t(z, tau):
    """The log density of the standardised residuals, and their normal scores."""
    k = numpyro.sample("population_inverse_nu", dist.Uniform(1 / NU_PRIOR.high, 1 / NU_PRIOR.low))
    width = 2 * jnp.where(z < 0, tau, 1 - tau)
    distance = jnp.abs(z) / width
    log_base = jnp.log1p(k * distance**2)
    log_density = jnp.polyval(HEIGHT_TABLE, 4 * k - 1) - (1 + k) / (2 * k) * log_base
    s = (distance - PIVOT) / (distance + PIVOT)
    smooth = jnp.polyval(jnp.polyval(TAIL_TABLE.T, 4 * k - 1), s, unroll=32)
    tail = width * smooth / (distance + PIVOT) * jnp.exp((k - 1) / (2 * k) * log_base)
    return log_density, jnp.where(z < 0, 1, -1) * special.ndtri(tail)


def copula(response, priors, scores):
    """With a nugget. The filter steps through all series at once, each padded to the longest."""
    gamma = priors.gammas["ar_range"]
    ar_range = numpyro.sample("population_ar_range", dist.Gamma(gamma.shape, gamma.rate))
    nugget = numpyro.sample("population_ar_nugget", dist.Uniform())
    order, gaps = response.time_order
    series = response.series[order]
    step = np.arange(len(order)) - np.searchsorted(series, series)
    padded_gaps = np.full((step.max() + 1, series.max() + 1), 1e9)
    padded_gaps[step, series] = np.minimum(gaps, 1e9)
    padded_scores = jnp.zeros(padded_gaps.shape).at[step, series].set(scores[order])

    def advance(state, row):
        decay, score = row
        variance = 1 - decay**2 * state[1]
        surprise = score - decay * state[0]
        share = nugget / variance
        return (score - share * surprise, 1 - nugget * (2 - share)), (surprise, variance)

    start = (jnp.zeros(series.max() + 1),) * 2
    surprise, variance = jax.lax.scan(
        advance, start, (jnp.exp(-padded_gaps / ar_range), padded_scores)
    )[1]
    return jnp.sum(padded_scores**2 - surprise**2 / variance - jnp.log(variance)) / 2


def log_likelihood(design, priors, linear):
    z = (design.y - linear["location"]) * jnp.exp(-linear["scale"])
    if design.specification.family_name == "t":
        density, scores = two_piece_t(z, jax.nn.sigmoid(linear["skewness"]))
        # The t's case is an autocorrelated one.
        return jnp.sum(density - linear["scale"]) + copula(design.response, priors, scores)
    if "skewness" in linear:
        tau = jax.nn.sigmoid(linear["skewness"])
        density = jnp.log(tau * (1 - tau)) - z * (tau - (z < 0)) - linear["scale"]
    else:
        density = -(z**2) / 2 - linear["scale"]
    if design.response.has_censored_rows:
        # The censored case is a normal one.
        rows = np.flatnonzero(design.response.side)
        density = density.at[rows].set(special.log_ndtr(-design.response.side[rows] * z[rows]))
    return jnp.sum(density)
