"""Ask the memory for the next batch while this one is computed.

Without it, a subject takes up to twice as long once a cohort has outgrown the processor's cache.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from pybequt.engines.numba.kernels.arrays import RowArrays
from pybequt.engines.numba.kernels.buffers import CACHE_LINE, Buffer
from pybequt.engines.numba.kernels.lanes import WIDTH, inlined, kernel

# Smaller problems stay in the cache of any processor, and asking would only cost time.
_CACHED_BYTES = 4e6
_LANES_BYTES = 8 * WIDTH


def to_fetch(rows: RowArrays, by_batch: Sequence[Buffer]) -> Buffer:
    """The address of each buffer, and the cache lines that one row or one batch of it takes."""
    buffers = [buffer for buffer in (rows.values, *by_batch) if buffer.values.size]
    is_large = sum(buffer.values.nbytes for buffer in buffers) > _CACHED_BYTES
    # A row with curves by level reads few of its columns, and fetching them all would cost more.
    pays = is_large and not rows.lists_by_row
    table = [
        (buffer.layout[0], buffer.values[0].nbytes // CACHE_LINE) for buffer in buffers if pays
    ]
    return Buffer(np.array(table, dtype=int).reshape(-1, 2))


@intrinsic
def _prefetch(context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into the second-level cache, as data.
        builder.call(function, [builder.inttoptr(values[0], byte), flag(0), flag(2), flag(1)])
        return context.get_dummy_value()

    return types.none(types.int64), emit


@intrinsic
def _start_of(context: Any, buffer: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_value(values[0], 0)

    return types.int64(buffer), emit


@inlined
def fetch_lanes(buffer: Buffer, index: int) -> None:
    """Ask for `buffer[index]`. Nothing is read, so the index may lie beyond the buffer's end."""
    start = _start_of(buffer) + _LANES_BYTES * index
    for line in range(_LANES_BYTES // CACHE_LINE):
        _prefetch(start + CACHE_LINE * line)


@kernel
def fetch_share(table: Buffer, batch: int, row: int, start: int, stop: int) -> None:
    """While a batch works on one of its rows: as large a share of the next batch."""
    n_rows = stop - start
    lines_per_row = table[0, 1]
    for line in range(lines_per_row * (row + n_rows), lines_per_row * (row + n_rows + 1)):
        _prefetch(table[0, 0] + CACHE_LINE * line)
    share_before = (row - start) / n_rows
    share_after = (row - start + 1) / n_rows
    for k in range(1, len(table)):
        lines_per_batch = table[k, 1]
        next_batch = table[k, 0] + CACHE_LINE * lines_per_batch * (batch + 1)
        for line in range(int(lines_per_batch * share_before), int(lines_per_batch * share_after)):
            _prefetch(next_batch + CACHE_LINE * line)
