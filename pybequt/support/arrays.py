"""Array types and the few array helpers that several layers share."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Parameter values by name, on the user's scale. Draws have one more axis, in front.
Values: TypeAlias = dict[str, Array]

CHUNK_CELLS = 1_000_000
_RIDGE = 1e-4


def chunks(length: int, cells_each: int) -> Iterator[slice]:
    """Cut a range so that no piece, at `cells_each` numbers an item, outgrows `CHUNK_CELLS`."""
    step = max(1, CHUNK_CELLS // max(1, cells_each))
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def evenly_spaced(length: int, most: int | None) -> Array:
    """At most `most` positions spread over a range."""
    count = length if most is None else min(length, most)
    return np.arange(count) * length // count


def thinned(values: Values, most: int) -> Values:
    """At most `most` evenly spaced draws."""
    count = len(next(iter(values.values())))
    if count <= most:
        return values
    return {name: draws[evenly_spaced(count, most)] for name, draws in values.items()}


def without_repeats(values: Array) -> Array:
    """With a last axis of length 1 if it only repeats one value, so that less is computed."""
    return values[..., :1] if values.ndim and (values == values[..., :1]).all() else values


@functools.cache
def normal_rule(count: int) -> tuple[Array, Array]:
    """Gauss and Hermite's nodes and weights, for a mean over a standard normal."""
    nodes, weights = hermegauss(count)
    weights /= weights.sum()
    # Every caller gets these same arrays.
    nodes.flags.writeable = weights.flags.writeable = False
    return nodes, weights


def rows_by_subject(subject: Array) -> list[Array]:
    """The positions of each subject's rows, for subjects numbered from 0."""
    return np.split(np.argsort(subject, kind="stable"), np.cumsum(np.bincount(subject))[:-1])


def products_by_level(level: Array, left: Array, right: Array) -> Array:
    """leftᵀ·right over the rows of each level, for levels numbered from 0."""
    sums = [[np.bincount(level, one * other) for other in right.T] for one in left.T]
    return np.moveaxis(np.array(sums), -1, 0)


def orthonormaliser(columns: Array, n_penalised: int = 0) -> Array:
    """The upper-triangular T for which `columns @ T` is orthogonal with a mean square of 1.

    This is Gram-Schmidt in column order, so `columns @ T` ignores the units of each column
    and, after an intercept, its origin. The last `n_penalised` columns may be collinear, and get a
    slight ridge.
    """
    if columns.shape[1] == 0:
        return np.zeros((0, 0))
    triangle = np.linalg.qr(columns, mode="r") / np.sqrt(len(columns))
    if n_penalised:
        ridge = _RIDGE * np.eye(columns.shape[1])[-n_penalised:]
        triangle = np.linalg.qr(np.vstack([triangle, ridge]), mode="r")
    return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])


def block_slices(sizes: tuple[int, ...]) -> list[slice]:
    bounds = itertools.accumulate(map(int, sizes), initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(bounds)]


def block_pairs(sizes: tuple[int, ...]) -> list[tuple[int, int]]:
    """The positions below the diagonal of a block-diagonal matrix."""
    spans = [range(block.start, block.stop) for block in block_slices(sizes)]
    return [(k, j) for span in spans for k in span for j in span if j < k]


def block_orthonormaliser(columns: Array, sizes: tuple[int, ...]) -> Array:
    """`orthonormaliser` within each block of columns, so independent effects stay apart."""
    basis = np.zeros((columns.shape[1],) * 2)
    for block in block_slices(sizes):
        basis[block, block] = orthonormaliser(columns[:, block])
    return basis


def collinearity(columns: Array, sizes: tuple[int, ...]) -> float:
    """The largest ratio of a column's length to that of what its block's earlier ones leave."""
    lengths = np.sqrt((columns**2).mean(axis=0))
    return float((lengths * np.diag(block_orthonormaliser(columns, sizes))).max(initial=1))


def matrix_root(covariance: Array) -> Array:
    """Cholesky factors of stacked matrices, also where rounding has made one singular."""
    sd = np.sqrt(np.einsum("...kk->...k", covariance))
    correlation = covariance / sd[..., :, None] / sd[..., None, :]
    root: Array = np.linalg.cholesky(correlation + 1e-14 * np.eye(sd.shape[-1])) * sd[..., :, None]
    return root


def lower_root(root: Array) -> Array:
    """A lower-triangular root of the covariance root·rootᵀ, without forming it."""
    return np.transpose(np.linalg.qr(root.T, mode="r"))


def equal_bands(values: Array, least_rows: int, most: int = 20) -> Array:
    """Each value's band, from 0. The bands have about equal counts, and ties stay together."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    rank = (np.cumsum(counts) - counts / 2) / len(values)
    band = (rank * np.clip(len(values) // least_rows, 1, most)).astype(int)
    return np.asarray(np.unique(band, return_inverse=True)[1][place])
