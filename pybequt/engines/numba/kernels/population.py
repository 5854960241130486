"""The prior of θ, and the gradient of the log posterior by θ."""

import math

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.lanes import kernel, total
from pybequt.engines.numba.kernels.matrices import cholesky, invert_from_root, keep_groups, multiply
from pybequt.engines.numba.kernels.structures import Point, Prior, Scratch


@kernel
def set_covariance(prior: Prior, at: Point) -> bool:
    """Set C and Σ⁻¹ from θ. False if a diagonal entry of C is not positive."""
    first = len(at.theta) - len(prior.entries)
    for k in range(len(prior.entries)):
        r, c = prior.entries[k, 0], prior.entries[k, 1]
        at.root[r, c] = at.theta[first + k]
        if r == c and not at.root[r, c] > 0:
            return False
    invert_from_root(at.root, len(at.root), at.precision)
    return True


@kernel
def coefficient_prior(prior: Prior, theta: Buffer, gradient: Buffer) -> float:
    """The log density of all but C. It overwrites their entries of `gradient`."""
    result = 0.0
    for k in range(len(prior.gammas)):
        gradient[k] = 0.0
        if prior.gammas[k, 0] > 0:
            pull = prior.gammas[k, 1] * math.exp(theta[k])
            result += prior.gammas[k, 0] * theta[k] - pull
            gradient[k] = prior.gammas[k, 0] - pull
    for r in range(len(prior.centre)):
        shape = math.exp(theta[prior.log_shape[r]]) if prior.log_shape[r] >= 0 else 0.0
        distance = -prior.centre[r] - prior.per_shape[r] * shape
        for k in range(len(prior.gammas)):
            distance += prior.whiten[r, k] * theta[k]
        result -= 0.5 * distance * distance
        for k in range(len(prior.gammas)):
            gradient[k] -= prior.whiten[r, k] * distance
        if prior.log_shape[r] >= 0:
            gradient[prior.log_shape[r]] += prior.per_shape[r] * shape * distance
    return result


@kernel
def _wishart_prior(
    prior: Prior, precision: Buffer, by_precision: Buffer, matrices: Buffer
) -> float:
    """Σ's log density but for its determinant, with any uncertain scale integrated out.

    Their derivative by Σ⁻¹ is added to `by_precision`.
    """
    result, rate, inverse = 0.0, matrices[1], matrices[2]
    for r in range(len(precision)):
        for c in range(len(precision)):
            result -= 0.5 * prior.scale[r, c] * precision[r, c]
            by_precision[r, c] -= 0.5 * prior.scale[r, c]
            rate[r, c] = prior.uncertain_rate[r, c] + precision[r, c]
    keep_groups(rate, prior.uncertain)
    cholesky(rate, len(precision))
    invert_from_root(rate, len(precision), inverse)
    for r in range(len(precision)):
        result -= prior.uncertain_df[r] * math.log(rate[r, r])
        for c in range(len(precision)):
            by_precision[r, c] -= 0.5 * prior.uncertain_df[r] * inverse[r, c]
    return result


@kernel
def complete_posterior(prior: Prior, at: Point, work: Scratch) -> float:
    """After a pass over the subjects: set the gradient, and return the log posterior's rest."""
    result = coefficient_prior(prior, at.theta, at.gradient)
    for k in range(len(work.by_coefficient)):
        at.gradient[k] += total(work.by_coefficient[k])
    by_precision, product, by_covariance = work.matrices[0], work.matrices[1], work.matrices[2]
    for r in range(len(at.root)):
        for c in range(r + 1):
            by_precision[r, c] = by_precision[c, r] = total(work.by_precision[r, c])
    result += _wishart_prior(prior, at.precision, by_precision, work.matrices)
    # If G is the derivative by Σ⁻¹, that by C is −2·Σ⁻¹·G·Σ⁻¹·C.
    multiply(by_precision, at.precision, len(at.root), product)
    multiply(at.precision, product, len(at.root), by_covariance)
    multiply(by_covariance, at.root, len(at.root), product)
    for k in range(len(prior.entries)):
        r, c, entry = prior.entries[k, 0], prior.entries[k, 1], len(work.by_coefficient) + k
        at.gradient[entry] = -2 * product[r, c]
        if r == c:
            result -= prior.power[r] * math.log(at.root[r, r])
            at.gradient[entry] -= prior.power[r] / at.root[r, r]
    return result
