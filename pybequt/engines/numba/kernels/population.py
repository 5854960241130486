"""The prior of θ, and the gradient of the log posterior by θ."""

import math

from pybequt.engines.numba.kernels import polar, smooths, sparse
from pybequt.engines.numba.kernels.arrays import Point, PriorArrays, Problem, Scratch
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.lanes import kernel, total
from pybequt.engines.numba.kernels.matrices import cholesky, invert_from_root, keep_sets, multiply


@kernel
def set_covariance(prior: PriorArrays, at: Point) -> bool:
    """Set C and Σ⁻¹ from θ. False if a diagonal entry of C is not positive."""
    root = at.covariance_root
    first_entry = len(at.theta) - len(prior.root_entries)
    for k in range(len(prior.root_entries)):
        r = prior.root_entries[k, 0]
        c = prior.root_entries[k, 1]
        root[r, c] = at.theta[first_entry + k]
        if r == c and not root[r, c] > 0:
            return False
    invert_from_root(root, len(root), at.precision)
    return True


@kernel
def coefficient_log_prior(prior: PriorArrays, theta: Buffer, gradient: Buffer) -> float:
    """The log density of all of θ but C. It overwrites their entries of `gradient`."""
    n_coefficients = len(prior.gamma_shape)
    result = 0.0
    for k in range(n_coefficients):
        gradient[k] = 0.0
        if prior.gamma_shape[k] > 0:
            rate_term = prior.gamma_rate[k] * math.exp(theta[k])
            result += prior.gamma_shape[k] * theta[k] - rate_term
            gradient[k] = prior.gamma_shape[k] - rate_term
    for number in range(len(prior.logistic)):
        k = prior.logistic[number]
        a = prior.logistic_shape[number]
        result -= a * (abs(theta[k]) + 2 * math.log1p(math.exp(-abs(theta[k]))))
        gradient[k] = -a * math.tanh(theta[k] / 2)
    if len(prior.ordered):
        below = prior.ordered_ends[0]
        for number in range(len(prior.ordered)):
            cutpoint = theta[prior.ordered[number]]
            if not below < cutpoint < prior.ordered_ends[1]:
                result = -math.inf
            below = cutpoint
    for r in range(len(prior.centre)):
        log_shape = prior.log_shape[r]
        shape = math.exp(theta[log_shape]) if log_shape >= 0 else 0.0
        distance = sparse.dot(prior.whiten, r, theta) - prior.centre[r] - prior.per_shape[r] * shape
        result -= 0.5 * distance * distance
        sparse.add(-distance, prior.whiten, r, gradient)
        if log_shape >= 0:
            gradient[log_shape] += prior.per_shape[r] * shape * distance
    return result


@kernel
def _wishart_log_prior(
    prior: PriorArrays, precision: Buffer, d_precision: Buffer, matrices: Buffer
) -> float:
    """Σ's log density but for its determinant, with any uncertain scale integrated out.

    Its derivative by Σ⁻¹ is added to `d_precision`.
    """
    n_effects = len(precision)
    rate = matrices[1]
    inverse_rate = matrices[2]
    result = 0.0
    for r in range(n_effects):
        for c in range(n_effects):
            result -= 0.5 * prior.scale[r, c] * precision[r, c]
            d_precision[r, c] -= 0.5 * prior.scale[r, c]
            rate[r, c] = prior.hyper_rate[r, c] + precision[r, c]
    keep_sets(rate, prior.hyper_sets)
    cholesky(rate, n_effects)
    invert_from_root(rate, n_effects, inverse_rate)
    for r in range(n_effects):
        result -= prior.hyper_df[r] * math.log(rate[r, r])
        for c in range(n_effects):
            d_precision[r, c] -= 0.5 * prior.hyper_df[r] * inverse_rate[r, c]
    return result


@kernel
def log_prior_and_gradient(problem: Problem, at: Point, work: Scratch) -> float:
    """After a pass over the subjects: set the whole gradient, and return θ's log prior.

    The determinant of the effects' density is counted here too, and the point's entry term.
    """
    prior = problem.prior
    n_coefficients = len(work.d_coefficients)
    result = coefficient_log_prior(prior, at.theta, at.gradient)
    for k in range(n_coefficients):
        at.gradient[k] += total(work.d_coefficients[k])

    root = at.covariance_root
    n_effects = len(root)
    d_precision = work.matrices[0]
    for r in range(n_effects):
        for c in range(r + 1):
            d_precision[r, c] = d_precision[c, r] = total(work.d_precision[r, c])
    result += _wishart_log_prior(prior, at.precision, d_precision, work.matrices)

    # If G is the derivative by Σ⁻¹, that by C is −2·Σ⁻¹·G·Σ⁻¹·C.
    product = work.matrices[1]
    sandwich = work.matrices[2]
    multiply(d_precision, at.precision, n_effects, product)
    multiply(at.precision, product, n_effects, sandwich)
    multiply(sandwich, root, n_effects, product)
    for k in range(len(prior.root_entries)):
        r = prior.root_entries[k, 0]
        c = prior.root_entries[k, 1]
        at.gradient[n_coefficients + k] = -2 * product[r, c]
        if r == c:
            result -= prior.diagonal_power[r] * math.log(root[r, r])
            at.gradient[n_coefficients + k] -= prior.diagonal_power[r] / root[r, r]

    for k in range(len(at.entry_gradient)):
        at.gradient[k] += at.entry_gradient[k]
    result += polar.log_jacobian(prior, at.theta, at.gradient)
    result += smooths.log_prior(problem.smooths, at.theta, at.gradient, work.vectors[1])
    return float(result + at.entry_term[0])
