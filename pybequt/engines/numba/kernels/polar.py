"""The coordinates in which C moves, where the prior is flat in the effects' sds.

In C's own entries that prior is a funnel: the smaller an effect's sd s, which is the length of its
row of C, the less room the row has. So a proposal moves the row's *polar* coordinates. They are s,
in the place of the diagonal entry, and an angle asinh(C[r, c] / C[r, r]) in each other place. For
two effects, that angle is Fisher's z of their correlation.

An s may cross 0, so that no wall stands where its posterior is highest. Beyond 0 lies a mirror
image of the posterior, with the signs of that effect and its correlations changed. The chain is
*folded* back from there.
"""

import math

from pybequt.engines.numba.kernels.arrays import PriorArrays, Scratch
from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.lanes import kernel


@kernel
def _length(theta: Buffer, first: int, diagonal: int) -> float:
    squares = 0.0
    for k in range(first, diagonal + 1):
        squares += theta[k] * theta[k]
    return math.sqrt(squares)


@kernel
def from_cholesky(prior: PriorArrays, theta: Buffer) -> None:
    """Replace the entries of C in θ by their polar coordinates."""
    for row in range(len(prior.polar_rows)):
        first = prior.polar_rows[row, 0]
        diagonal = prior.polar_rows[row, 1]
        sd = _length(theta, first, diagonal)
        for k in range(first, diagonal):
            theta[k] = math.asinh(theta[k] / theta[diagonal])
        theta[diagonal] = sd


@kernel
def to_cholesky(prior: PriorArrays, theta: Buffer) -> None:
    """The inverse of `from_cholesky`."""
    for row in range(len(prior.polar_rows)):
        first = prior.polar_rows[row, 0]
        diagonal = prior.polar_rows[row, 1]
        sd = theta[diagonal]
        for k in range(first, diagonal):
            theta[k] = math.sinh(theta[k])
        theta[diagonal] = 1.0
        factor = sd / _length(theta, first, diagonal)
        for k in range(first, diagonal + 1):
            theta[k] *= factor


@kernel
def find_crossings(prior: PriorArrays, theta: Buffer, signs: Buffer) -> bool:
    """Whether any s is negative. Each effect's entry of `signs` becomes −1 if its s is, or 1."""
    first_entry = len(theta) - len(prior.root_entries)
    for effect in range(len(signs)):
        signs[effect] = 1.0
    has_crossed = False
    for row in range(len(prior.polar_rows)):
        diagonal = prior.polar_rows[row, 1]
        if theta[diagonal] < 0:
            signs[prior.root_entries[diagonal - first_entry, 0]] = -1.0
            has_crossed = True
    return has_crossed


@kernel
def fold(prior: PriorArrays, signs: Buffer, vector: Buffer) -> None:
    """Mirror a point in polar coordinates, or a step or gradient. It is its own inverse."""
    first_entry = len(vector) - len(prior.root_entries)
    for k in range(len(prior.root_entries)):
        r = prior.root_entries[k, 0]
        c = prior.root_entries[k, 1]
        vector[first_entry + k] *= signs[r] if r == c else signs[r] * signs[c]


@kernel
def fold_effects(work: Scratch) -> None:
    """Mirror the standardised effects too, so that a small effect passes smoothly through 0."""
    for effect in range(len(work.signs)):
        if work.signs[effect] < 0:
            for batch in range(len(work.standardised)):
                work.standardised[batch, effect] = -work.standardised[batch, effect]


@kernel
def fold_move(prior: PriorArrays, root: Buffer, move: Buffer, work: Scratch) -> None:
    """`move` becomes that whose step, root·move, is the mirror image of the one it had.

    The way back from a folded point undoes that step. C comes last, and only its entries change.
    """
    first_entry = len(move) - len(prior.root_entries)
    step = work.vectors[1]
    for r in range(first_entry, len(move)):
        step[r] = 0.0
        for c in range(r + 1):
            step[r] += root[r, c] * move[c]
    fold(prior, work.signs, step)
    for r in range(first_entry, len(move)):
        left = step[r]
        for c in range(r):
            left -= root[r, c] * move[c]
        move[r] = left / root[r, r]


@kernel
def log_jacobian(prior: PriorArrays, theta: Buffer, gradient: Buffer) -> float:
    """Of C by its polar coordinates: for a row, log(C[r, r] / s) + Σ log hypot(C[r, c], C[r, r]).

    `gradient` holds that of the log posterior by C, and becomes that of the sum by the coordinates.
    """
    result = 0.0
    for row in range(len(prior.polar_rows)):
        first = prior.polar_rows[row, 0]
        diagonal = prior.polar_rows[row, 1]
        pivot = theta[diagonal]
        sd = _length(theta, first, diagonal)
        result += math.log(pivot / sd)
        # The Jacobian grows as s to the number of angles.
        by_log_sd = float(diagonal - first)
        for k in range(first, diagonal + 1):
            by_log_sd += gradient[k] * theta[k]
        for k in range(first, diagonal):
            radius = math.hypot(theta[k], pivot)
            result += math.log(radius)
            through_length = theta[k] * (by_log_sd + 1) / (sd * sd)
            gradient[k] = radius * (gradient[k] - through_length) + theta[k] / radius
        gradient[diagonal] = by_log_sd / sd
    return result
