"""The smooths' prior, and the coordinates in which θ moves when it has smooths.

A nearly straight smooth is a funnel: the smaller its sd, the less room its coefficients have. Given
the sd, a coefficient c is about normal, with a mean m and an sd s. So a proposal moves
u = usual_mean + usual_sd·(c − m)/s, whose spread is the same at every sd, and c follows the sd.
"""

import math

import numpy as np

from pybequt.engines.numba.kernels import sparse
from pybequt.engines.numba.kernels.arrays import SmoothArrays
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.lanes import kernel

_CHEAP_STEPS = 6
_LOG_SD_STEP = 1.5


@kernel
def _given_sd(smooths: SmoothArrays, j: int, log_sd: float) -> tuple[float, float]:
    """Coefficient j's mean m, and its s over the usual one."""
    precision = smooths.information[j] + math.exp(-2 * log_sd)
    return smooths.linear_term[j] / precision, 1 / (math.sqrt(precision) * smooths.usual_sd[j])


@kernel
def standardise(smooths: SmoothArrays, theta: Buffer, out: Buffer) -> None:
    """`out` becomes θ, with u in the place of each c."""
    for k in range(len(theta)):
        out[k] = theta[k]
    for curve in range(len(smooths.log_sd)):
        for j in range(smooths.starts[curve], smooths.stops[curve]):
            mean, stretch = _given_sd(smooths, j, theta[smooths.log_sd[curve]])
            c = sparse.dot(smooths.from_theta, j, theta)
            u = smooths.usual_mean[j] + (c - mean) / stretch
            sparse.add(u - c, smooths.direction, j, out)


@kernel
def restore(smooths: SmoothArrays, theta: Buffer) -> None:
    """The inverse of `standardise`, in place."""
    for curve in range(len(smooths.log_sd)):
        for j in range(smooths.starts[curve], smooths.stops[curve]):
            mean, stretch = _given_sd(smooths, j, theta[smooths.log_sd[curve]])
            u = sparse.dot(smooths.from_theta, j, theta)
            c = mean + (u - smooths.usual_mean[j]) * stretch
            sparse.add(c - u, smooths.direction, j, theta)


@kernel
def _sd_log_prior(smooths: SmoothArrays, curve: int, log_sd: float) -> tuple[float, float]:
    """The half-t, as a log density of the log sd, and its derivative."""
    df = smooths.prior_df
    ratio = math.exp(2 * log_sd) / (df * smooths.prior_scale[curve] ** 2)
    return log_sd - (df + 1) / 2 * math.log1p(ratio), 1 - (df + 1) * ratio / (1 + ratio)


@kernel
def _approximate_marginal(smooths: SmoothArrays, curve: int, log_sd: float) -> float:
    """The log posterior of a log sd, if the likelihood of its coefficients were that normal one."""
    result = _sd_log_prior(smooths, curve, log_sd)[0]
    penalty = math.exp(-2 * log_sd)
    for j in range(smooths.starts[curve], smooths.stops[curve]):
        precision = smooths.information[j] + penalty
        result += 0.5 * (smooths.linear_term[j] ** 2 / precision - math.log(precision)) - log_sd
    return float(result)


@kernel
def propose_sds(smooths: SmoothArrays, theta: Buffer, rng: np.random.Generator) -> float:
    """A few Metropolis steps on each approximate marginal, which need no pass over the rows.

    Returns the log ratio of the densities of the way back and the way there.
    """
    log_ratio = 0.0
    for curve in range(len(smooths.log_sd)):
        place = smooths.log_sd[curve]
        first = present = _approximate_marginal(smooths, curve, theta[place])
        for _ in range(_CHEAP_STEPS):
            log_sd = (
                theta[place] + _LOG_SD_STEP * rng.standard_exponential() * rng.standard_normal()
            )
            proposed = _approximate_marginal(smooths, curve, log_sd)
            if proposed - present > -rng.standard_exponential():
                theta[place] = log_sd
                present = proposed
        log_ratio += first - present
    return log_ratio


@kernel
def log_prior(smooths: SmoothArrays, theta: Buffer, gradient: Buffer, scores: Buffer) -> float:
    """Of the log sds and of u, with its Jacobian.

    `gradient` holds that of the rest of the log posterior by θ, and becomes that of the whole, in
    the coordinates of `standardise`. `scores` is working memory.
    """
    for j in range(len(smooths.information)):
        scores[j] = sparse.dot(smooths.direction, j, gradient)
    result = 0.0
    for curve in range(len(smooths.log_sd)):
        log_sd = theta[smooths.log_sd[curve]]
        penalty = math.exp(-2 * log_sd)
        log_density, d_log_sd = _sd_log_prior(smooths, curve, log_sd)
        result += log_density
        for j in range(smooths.starts[curve], smooths.stops[curve]):
            mean, stretch = _given_sd(smooths, j, log_sd)
            c = sparse.dot(smooths.from_theta, j, theta)
            result += math.log(stretch) - log_sd - 0.5 * penalty * c * c
            d_c = scores[j] - penalty * c
            sparse.add(stretch * d_c - scores[j], smooths.from_theta, j, gradient)
            # By log sd, log s changes at this rate, and m at twice it.
            shrinkage = penalty / (smooths.information[j] + penalty)
            d_log_sd += shrinkage * (1 + d_c * (c + mean)) - 1 + penalty * c * c
        gradient[smooths.log_sd[curve]] += d_log_sd
    return result
