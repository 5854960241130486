"""The prior of θ, and the gradient of the log posterior by θ."""

import math

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.lanes import kernel, total
from pybequt.engines.numba.kernels.matrices import cholesky, invert_from_root, multiply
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
    for group in range(len(prior.groups)):
        invert_from_root(at.root, prior.groups[group, 0], prior.groups[group, 1], at.precision)
    return True


@kernel
def coefficient_prior(prior: Prior, theta: Buffer, gradient: Buffer) -> float:
    """The log density of all but C. It overwrites their entries of `gradient`."""
    result, shape = 0.0, math.exp(theta[prior.log_shape]) if prior.log_shape >= 0 else 0.0
    for k in range(len(prior.gammas)):
        gradient[k] = 0.0
        if prior.gammas[k, 0] > 0:
            pull = prior.gammas[k, 1] * math.exp(theta[k])
            result += prior.gammas[k, 0] * theta[k] - pull
            gradient[k] = prior.gammas[k, 0] - pull
    for r in range(len(prior.centre)):
        distance = -prior.centre[r] - prior.per_shape[r] * shape
        for k in range(len(prior.gammas)):
            distance += prior.whiten[r, k] * theta[k]
        result -= 0.5 * distance * distance
        for k in range(len(prior.gammas)):
            gradient[k] -= prior.whiten[r, k] * distance
        if prior.log_shape >= 0:
            gradient[prior.log_shape] += prior.per_shape[r] * shape * distance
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
    for block in range(len(prior.uncertain)):
        start, stop = prior.uncertain[block, 0], prior.uncertain[block, 1]
        cholesky(rate, start, stop)
        invert_from_root(rate, start, stop, inverse)
        for r in range(start, stop):
            result -= prior.uncertain_df[r] * math.log(rate[r, r])
            for c in range(start, stop):
                by_precision[r, c] -= 0.5 * prior.uncertain_df[r] * inverse[r, c]
    return result


@kernel
def complete_posterior(prior: Prior, subjects: int, at: Point, work: Scratch) -> float:
    """After a pass over the subjects: set the gradient, and return the log posterior's rest."""
    result = coefficient_prior(prior, at.theta, at.gradient)
    for k in range(len(work.by_coefficient)):
        at.gradient[k] += total(work.by_coefficient[k])
    by_precision, product, by_covariance = work.matrices[0], work.matrices[1], work.matrices[2]
    for r in range(len(at.root)):
        for c in range(r + 1):
            by_precision[r, c] = by_precision[c, r] = total(work.by_precision[r, c])
    result += _wishart_prior(prior, at.precision, by_precision, work.matrices)
    entry = len(work.by_coefficient)
    for group in range(len(prior.groups)):
        start, stop = prior.groups[group, 0], prior.groups[group, 1]
        # If G is the derivative by Σ⁻¹, that by C is −2·Σ⁻¹·G·Σ⁻¹·C.
        multiply(by_precision, at.precision, start, stop, product)
        multiply(at.precision, product, start, stop, by_covariance)
        multiply(by_covariance, at.root, start, stop, product)
        for r in range(start, stop):
            for c in range(start, r + 1):
                at.gradient[entry] = -2 * product[r, c]
                entry += 1
            # The determinants of the effects' densities and of Σ's, less the Jacobian of Σ by C.
            power = subjects + prior.df[r] + 1 + (r - start)
            result -= power * math.log(at.root[r, r])
            at.gradient[entry - 1] -= power / at.root[r, r]
    return result
