"""Small matrices. Each function works on the diagonal block from `start` up to `stop`."""

import math

import numpy as np

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.lanes import kernel


@kernel
def cholesky(matrix: Buffer, start: int, stop: int) -> None:
    """In place, in the lower triangle."""
    for c in range(start, stop):
        for r in range(c, stop):
            value = matrix[r, c]
            for k in range(start, c):
                value -= matrix[r, k] * matrix[c, k]
            matrix[r, c] = math.sqrt(value) if r == c else value / matrix[c, c]


@kernel
def invert_from_root(root: Buffer, start: int, stop: int, out: Buffer) -> None:
    """`out` becomes (root·rootᵀ)⁻¹, for a lower-triangular root."""
    for c in range(start, stop):
        for r in range(c, stop):
            value = 1.0 if r == c else 0.0
            for k in range(c, r):
                value -= root[r, k] * out[k, c]
            out[r, c] = value / root[r, r]
    # The lower triangle now holds root⁻¹, and each entry is overwritten after its last use.
    for r in range(start, stop):
        for c in range(start, r + 1):
            value = 0.0
            for k in range(r, stop):
                value += out[k, r] * out[k, c]
            out[r, c] = out[c, r] = value


@kernel
def draw_inverse_wishart(
    scale: Buffer, df: float, start: int, stop: int, rng: np.random.Generator, bartlett: Buffer
) -> None:
    """`scale` becomes the lower root of a draw: chol(scale)·T⁻¹, with Bartlett's T."""
    cholesky(scale, start, stop)
    for r in range(start, stop):
        bartlett[r, r] = math.sqrt(2 * rng.standard_gamma((df - (stop - 1 - r)) / 2))
        for c in range(start, r):
            bartlett[r, c] = rng.standard_normal()
        for c in range(r, start - 1, -1):
            for k in range(c + 1, r + 1):
                scale[r, c] -= scale[r, k] * bartlett[k, c]
            scale[r, c] /= bartlett[c, c]


@kernel
def multiply(left: Buffer, right: Buffer, start: int, stop: int, out: Buffer) -> None:
    for r in range(start, stop):
        for c in range(start, stop):
            value = 0.0
            for k in range(start, stop):
                value += left[r, k] * right[k, c]
            out[r, c] = value
