"""A subject's effects e, as z = Lᵀe − M, which is nearly standard normal whatever θ is.

L·Lᵀ = information + Σ⁻¹ is the precision of e under the Gaussian approximation of the subject's
likelihood, and M = L⁻¹(linear_term − cross_information·β). In the code L is `root`, with its
diagonal stored inverted, and M is `shift`.
"""

from pybequt.engines.numba.kernels.arrays import EffectArrays, Tuning
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.elementary import log
from pybequt.engines.numba.kernels.lanes import Lanes, inlined, kernel, same, sqrt

# A product of this many entries of L's diagonal stays within a double.
_ENTRIES_TO_A_LOG = 8


@inlined
def solve_lower(root: Buffer, x: Buffer) -> None:
    """x becomes L⁻¹x."""
    for r in range(len(root)):
        value = x[r]
        for c in range(r):
            value -= root[r, c] * x[c]
        x[r] = value * root[r, r]


@inlined
def solve_upper(root: Buffer, x: Buffer) -> None:
    """x becomes L⁻ᵀx."""
    for r in range(len(root) - 1, -1, -1):
        value = x[r]
        for c in range(len(root) - 1, r, -1):
            value -= root[c, r] * x[c]
        x[r] = value * root[r, r]


@kernel
def set_root_and_shift(
    tuning: Tuning, batch: int, theta: Buffer, precision: Buffer, root: Buffer, shift: Buffer
) -> Lanes:
    """Set L and M. Returns the log Jacobian of e by z, which is −log det L."""
    information = tuning.information[batch]
    cross_information = tuning.cross_information[batch]
    log_jacobian = same(0.0)
    product = same(1.0)
    for c in range(len(root)):
        for r in range(c, len(root)):
            value = information[r, c] + precision[r, c]
            for k in range(c):
                value -= root[r, k] * root[c, k]
            root[r, c] = 1 / sqrt(value) if r == c else value * root[c, c]
        product *= root[c, c]
        if (c + 1) % _ENTRIES_TO_A_LOG == 0 or c + 1 == len(root):
            log_jacobian += log(product)
            product = same(1.0)
        value = tuning.linear_term[batch, c]
        for k in range(len(cross_information[c])):
            value -= cross_information[c, k] * theta[k]
        shift[c] = value
    solve_lower(root, shift)
    return log_jacobian


@inlined
def absorbed_part(effects: EffectArrays, batch: int, effect: int, theta: Buffer) -> Lanes:
    """One entry of A·β, by which the centred effects exceed the effects."""
    start = effects.absorbed[effect, 0]
    result = same(0.0)
    for k in range(start, effects.absorbed[effect, 1]):
        result += effects.centring[batch, effect, k - start] * theta[k]
    return result


@inlined
def standardise(root: Buffer, shift: Buffer, effects: Buffer, z: Buffer) -> None:
    for r in range(len(root)):
        value = effects[r] / root[r, r] - shift[r]
        for c in range(r + 1, len(root)):
            value += root[c, r] * effects[c]
        z[r] = value


@kernel
def effect_log_prior(
    precision: Buffer, root: Buffer, effects: Buffer, scores: Buffer, d_z: Buffer
) -> Lanes:
    """−eᵀΣ⁻¹e/2. `d_z` gets the gradient by z of that plus the log-likelihood."""
    log_prior = same(0.0)
    for r in range(len(root)):
        weighted = same(0.0)
        for c in range(len(root)):
            weighted += precision[r, c] * effects[c]
        log_prior -= 0.5 * weighted * effects[r]
        d_z[r] = scores[r] - weighted
    solve_lower(root, d_z)
    return log_prior
