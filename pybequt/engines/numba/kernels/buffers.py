"""`Buffer`: a NumPy array as a kernel sees it, whose elements may be `Lanes`.

Numba's own arrays cannot hold `Lanes`, and count their references at every call. A buffer is only
an address and a shape. Kernels index it and take its `len`, with no check of the bounds.
"""

import functools
import operator
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numba.core import types
from numba.extending import NativeValue, lower_builtin, models, register_model, type_callable, unbox

from pybequt.engines.numba.kernels.lanes import BITS, REAL, WIDTH, LanesType, broadcast
from pybequt.support.arrays import Array

CACHE_LINE = 64


class BufferType(types.Type):
    def __init__(self, element: Any, ndim: int) -> None:
        self.element = element
        self.ndim = ndim
        super().__init__(f"Buffer({element}, {ndim})")


# Numba looks each new type up among the earlier ones, which takes longer than making a buffer.
_buffer_type = functools.cache(BufferType)


def _layout_type(buffer_type: BufferType) -> Any:
    return types.UniTuple(types.intp, 1 + buffer_type.ndim)


@register_model(BufferType)
class _BufferModel(models.UniTupleModel):
    def __init__(self, manager: Any, buffer_type: BufferType) -> None:
        super().__init__(manager, _layout_type(buffer_type))


class Buffer:
    """A copy of `values`. With `lanes`, their last axis, of length `WIDTH`, makes one element.

    A buffer of plain numbers can also be indexed by `Bits`, with a position for each lane.
    """

    def __init__(self, values: Any, lanes: bool = False) -> None:
        given = np.asarray(values)
        dtype, element = {
            "f": (np.float64, REAL if lanes else types.float64),
            "u": (np.uint64, BITS),
        }.get(given.dtype.kind, (np.int64, types.int64))
        # A vector that straddles two cache lines costs two loads.
        memory = np.zeros(8 * given.size + CACHE_LINE, dtype=np.uint8)
        address = memory.ctypes.data
        start = -address % CACHE_LINE
        self.values: Array = memory[start : start + 8 * given.size].view(dtype).reshape(given.shape)
        self.values[...] = given
        shape = given.shape[:-1] if lanes else given.shape
        self.layout: tuple[int, ...] = (address + start, *shape)
        self._numba_type_ = _buffer_type(element, len(shape))

    if TYPE_CHECKING:

        def __getitem__(self, index: Any) -> Any: ...
        def __setitem__(self, index: Any, value: Any) -> None: ...
        def __len__(self) -> int: ...


def zeros(*shape: int) -> Buffer:
    return Buffer(np.broadcast_to(0.0, shape))


def zero_lanes(*shape: int) -> Buffer:
    return Buffer(np.broadcast_to(0.0, (*shape, WIDTH)), lanes=True)


@unbox(BufferType)
def _unbox(buffer_type: BufferType, buffer: Any, unboxing: Any) -> Any:
    layout = unboxing.pyapi.object_getattr_string(buffer, "layout")
    native = unboxing.unbox(_layout_type(buffer_type), layout)
    unboxing.pyapi.decref(layout)
    return NativeValue(native.value, is_error=native.is_error)


def _indexed_type(buffer_type: Any, index: Any) -> Any:
    """An element, or with fewer indices than axes the buffer of the remaining ones."""
    if not isinstance(buffer_type, BufferType):
        return None
    if index == BITS:
        return REAL
    axes_left = buffer_type.ndim - (len(index) if isinstance(index, types.BaseTuple) else 1)
    return BufferType(buffer_type.element, axes_left) if axes_left else buffer_type.element


def _address(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any]]:
    """Where the indexed part starts, and the lengths of its axes."""
    # Loops over buffers are short and already work on vectors. This stops LLVM from unrolling and
    # vectorising them, which would multiply the time to compile.
    builder.function.attributes.add("optsize")
    buffer_type, index_type = signature.args[:2]
    address, *shape = (builder.extract_value(values[0], k) for k in range(1 + buffer_type.ndim))
    indices = [(values[1], index_type)]
    if isinstance(index_type, types.BaseTuple):
        indices = [(builder.extract_value(values[1], k), kind) for k, kind in enumerate(index_type)]
    offset = address.type(0)
    for axis, length in enumerate(shape):
        offset = builder.mul(offset, length)
        if axis < len(indices):
            offset = builder.add(offset, context.cast(builder, *indices[axis], types.intp))
    start = builder.inttoptr(address, context.get_value_type(buffer_type.element).as_pointer())
    return builder.gep(start, [offset]), shape[len(indices) :]


def _each_lane(context: Any, builder: Any, values: Any) -> Iterator[tuple[Any, Any]]:
    """Each lane's number, and the address of the element that it indexes."""
    kind = context.get_value_type(types.float64).as_pointer()
    start = builder.inttoptr(builder.extract_value(values[0], 0), kind)
    for lane in (context.get_constant(types.int32, k) for k in range(WIDTH)):
        yield lane, builder.gep(start, [builder.extract_element(values[1], lane)])


@lower_builtin(operator.getitem, BufferType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if signature.args[1] == BITS:
        gathered = context.get_constant_null(REAL)
        for lane, pointer in _each_lane(context, builder, values):
            gathered = builder.insert_element(gathered, builder.load(pointer), lane)
        return gathered
    pointer, shape = _address(context, builder, signature, values)
    if not shape:
        return builder.load(pointer, align=8)
    layout = [builder.ptrtoint(pointer, shape[0].type), *shape]
    return context.make_tuple(builder, _layout_type(signature.return_type), layout)


@lower_builtin(operator.setitem, BufferType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    element = signature.args[0].element
    given = signature.args[2]
    if signature.args[1] == BITS:
        for lane, pointer in _each_lane(context, builder, values):
            builder.store(builder.extract_element(values[2], lane), pointer)
        return context.get_dummy_value()
    if isinstance(element, LanesType):
        value = broadcast(context, builder, values[2], given, element)
    else:
        value = context.cast(builder, values[2], given, element)
    builder.store(value, _address(context, builder, signature, values)[0], align=8)
    return context.get_dummy_value()


@lower_builtin(len, BufferType)
def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_value(values[0], 1)


type_callable(operator.getitem)(lambda context: _indexed_type)
type_callable(operator.setitem)(
    lambda context: (
        lambda buffer_type, index, value: (
            types.none if isinstance(buffer_type, BufferType) else None
        )
    )
)
type_callable(len)(
    lambda context: lambda buffer_type: types.intp if isinstance(buffer_type, BufferType) else None
)
