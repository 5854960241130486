"""Small matrices, in the first `size` rows and columns of a buffer."""

import math

import numpy as np

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.lanes import kernel


@kernel
def cholesky(matrix: Buffer, size: int) -> None:
    """In place, in the lower triangle."""
    for c in range(size):
        for r in range(c, size):
            value = matrix[r, c]
            for k in range(c):
                value -= matrix[r, k] * matrix[c, k]
            matrix[r, c] = math.sqrt(value) if r == c else value / matrix[c, c]


@kernel
def invert_from_root(root: Buffer, size: int, out: Buffer) -> None:
    """`out` becomes (root·rootᵀ)⁻¹, for a lower-triangular root."""
    for c in range(size):
        for r in range(c, size):
            value = 1.0 if r == c else 0.0
            for k in range(c, r):
                value -= root[r, k] * out[k, c]
            out[r, c] = value / root[r, r]
    # The lower triangle now holds root⁻¹, and each entry is overwritten after its last use.
    for r in range(size):
        for c in range(r + 1):
            value = 0.0
            for k in range(r, size):
                value += out[k, r] * out[k, c]
            out[r, c] = out[c, r] = value


@kernel
def keep_sets(matrix: Buffer, sets: Buffer) -> None:
    """Zero between the sets of correlated effects, and the identity for the set −1."""
    for r in range(len(sets)):
        for c in range(r + 1):
            if sets[r] != sets[c] or sets[r] < 0:
                matrix[r, c] = 1.0 if r == c else 0.0


@kernel
def draw_inverse_wishart(
    scale: Buffer, sets: Buffer, chi_df: Buffer, rng: np.random.Generator, bartlett: Buffer
) -> None:
    """`scale` becomes the lower root of each set's draw: chol(scale)·T⁻¹, for Bartlett's T."""
    keep_sets(scale, sets)
    cholesky(scale, len(sets))
    for r in range(len(sets)):
        bartlett[r, r] = math.sqrt(2 * rng.standard_gamma(chi_df[r] / 2)) if sets[r] >= 0 else 1.0
        for c in range(r):
            bartlett[r, c] = rng.standard_normal() if 0 <= sets[r] == sets[c] else 0.0
        for c in range(r, -1, -1):
            for k in range(c + 1, r + 1):
                scale[r, c] -= scale[r, k] * bartlett[k, c]
            scale[r, c] /= bartlett[c, c]


@kernel
def multiply(left: Buffer, right: Buffer, size: int, out: Buffer) -> None:
    for r in range(size):
        for c in range(size):
            value = 0.0
            for k in range(size):
                value += left[r, k] * right[k, c]
            out[r, c] = value
