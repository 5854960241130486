"""A subject's effects e, as z = Lᵀe − M, which is nearly standard normal whatever θ is.

L·Lᵀ = information + Σ⁻¹ is the precision of e under the Gaussian approximation of the subject's
likelihood, and M = L⁻¹(pull − response·β). L's diagonal is stored inverted.
"""

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.elementary import log
from pybequt.engines.numba.kernels.lanes import Lanes, inlined, kernel, same, sqrt
from pybequt.engines.numba.kernels.structures import Effects, Tuning


@inlined
def solve_lower(factor: Buffer, x: Buffer) -> None:
    """x becomes L⁻¹x."""
    for r in range(len(factor)):
        value = x[r]
        for c in range(r):
            value -= factor[r, c] * x[c]
        x[r] = value * factor[r, r]


@inlined
def solve_upper(factor: Buffer, x: Buffer) -> None:
    """x becomes L⁻ᵀx."""
    for r in range(len(factor) - 1, -1, -1):
        value = x[r]
        for c in range(len(factor) - 1, r, -1):
            value -= factor[c, r] * x[c]
        x[r] = value * factor[r, r]


@kernel
def factorise(
    tuning: Tuning, batch: int, theta: Buffer, precision: Buffer, factor: Buffer, mean: Buffer
) -> Lanes:
    """Set L and M. Returns the log Jacobian of e by z, which is −log det L."""
    information, response = tuning.information[batch], tuning.response[batch]
    log_jacobian, product = same(0.0), same(1.0)
    for c in range(len(factor)):
        for r in range(c, len(factor)):
            value = information[r, c] + precision[r, c]
            for k in range(c):
                value -= factor[r, k] * factor[c, k]
            factor[r, c] = 1 / sqrt(value) if r == c else value * factor[c, c]
        product *= factor[c, c]
        if c % 8 == 7 or c + 1 == len(factor):
            log_jacobian, product = log_jacobian + log(product), same(1.0)
        value = tuning.pull[batch, c]
        for k in range(len(response[c])):
            value -= response[c, k] * theta[k]
        mean[c] = value
    solve_lower(factor, mean)
    return log_jacobian


@inlined
def absorbed_part(effects: Effects, batch: int, effect: int, theta: Buffer) -> Lanes:
    """One entry of A·β, by which the centred effects exceed the effects."""
    start, result = effects.absorbed[effect, 0], same(0.0)
    for k in range(start, effects.absorbed[effect, 1]):
        result += effects.absorbs[batch, effect, k - start] * theta[k]
    return result


@inlined
def standardise(factor: Buffer, mean: Buffer, effects: Buffer, out: Buffer) -> None:
    for r in range(len(factor)):
        value = effects[r] / factor[r, r] - mean[r]
        for c in range(r + 1, len(factor)):
            value += factor[c, r] * effects[c]
        out[r] = value


@kernel
def log_prior_and_slope(
    precision: Buffer, factor: Buffer, effects: Buffer, scores: Buffer, slope: Buffer
) -> Lanes:
    """The effects' log prior; `slope` gets the gradient by z of it plus the log-likelihood."""
    log_prior = same(0.0)
    for r in range(len(factor)):
        value = same(0.0)
        for c in range(len(factor)):
            value += precision[r, c] * effects[c]
        log_prior -= 0.5 * value * effects[r]
        slope[r] = scores[r] - value
    solve_lower(factor, slope)
    return log_prior
