"""Matrices that are mostly zeros."""

from dataclasses import dataclass

from scipy.sparse import csr_array

from pybequt.engines.numba.kernels.buffers import Buffer
from pybequt.engines.numba.kernels.lanes import kernel
from pybequt.engines.numba.kernels.structs import Struct
from pybequt.support.arrays import Array


@dataclass(frozen=True)
class SparseRows(Struct):
    """A matrix, as the columns and the values of the entries of each row that are not 0."""

    starts: Buffer
    columns: Buffer
    values: Buffer


def sparse_rows(matrix: Array) -> SparseRows:
    rows = csr_array(matrix)
    return SparseRows(Buffer(rows.indptr), Buffer(rows.indices), Buffer(rows.data))


@kernel
def dot(matrix: SparseRows, row: int, vector: Buffer) -> float:
    result = 0.0
    for k in range(matrix.starts[row], matrix.starts[row + 1]):
        result += matrix.values[k] * vector[matrix.columns[k]]
    return result


@kernel
def add(multiple: float, matrix: SparseRows, row: int, out: Buffer) -> None:
    for k in range(matrix.starts[row], matrix.starts[row + 1]):
        out[matrix.columns[k]] += multiple * matrix.values[k]
