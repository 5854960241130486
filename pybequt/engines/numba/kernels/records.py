"""`Record`: named buffers and whole numbers, which a kernel reaches through one address.

Numba would pass a named tuple field by field, which is slow to call and slower to compile.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from pybequt.engines.numba.kernels.buffers import Buffer, BufferType

_WORD = ir.IntType(64)


class RecordType(types.Type):
    """`fields` gives each name its type, and the place of its first word in the record."""

    def __init__(self, title: str, fields: dict[str, tuple[Any, int]]) -> None:
        self.fields = fields
        super().__init__(title)


@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, own: RecordType) -> None:
        super().__init__(manager, own, _WORD)


class Record:
    """The base of frozen dataclasses. A field must have the same type in all of a class's."""

    layout: tuple[int]
    _numba_type_: RecordType

    def __post_init__(self) -> None:
        fields, words = {}, list[int]()
        for name, value in self.items():
            is_number = not isinstance(value, Buffer | Record)
            fields[name] = (types.int64 if is_number else value._numba_type_, len(words))
            words += [value] if is_number else value.layout
        memory = Buffer(np.array(words, dtype=np.int64))
        kind = RecordType(type(self).__name__, fields)
        # Numba has one type for each name, and would misread a record with other fields.
        if kind.fields != fields:
            raise TypeError(f"The types of a {kind.name}'s fields have changed.")
        vars(self).update(_memory=memory, layout=memory.layout[:1], _numba_type_=kind)

    def items(self) -> list[tuple[str, Any]]:
        return [(name, getattr(self, name)) for name in type(self).__annotations__]


class Records(Buffer):
    """A buffer of records. An empty one takes its type from `like`."""

    def __init__(self, records: Sequence[Record], like: Record | None = None) -> None:
        super().__init__(np.array([own.layout[0] for own in records], dtype=np.int64))
        self.records: list[Any] = list(records)
        self._numba_type_ = BufferType((like or records[0])._numba_type_, 1)


@unbox(RecordType)
def _unbox(own: RecordType, record: Any, unboxing: Any) -> Any:
    layout = unboxing.pyapi.object_getattr_string(record, "layout")
    native = unboxing.unbox(types.UniTuple(types.int64, 1), layout)
    unboxing.pyapi.decref(layout)
    return NativeValue(unboxing.builder.extract_value(native.value, 0), is_error=native.is_error)


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, own: RecordType, name: str) -> Any:
        return own.fields[name][0] if name in own.fields else None


@lower_getattr_generic(RecordType)
def _field(context: Any, builder: Any, own: RecordType, address: Any, name: str) -> Any:
    def word(place: int) -> Any:
        start = builder.inttoptr(address, _WORD.as_pointer())
        loaded = builder.load(builder.gep(start, [_WORD(place)]))
        # A record never changes, so a loop need not read it again.
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    kind, first = own.fields[name]
    if not isinstance(kind, BufferType):
        return word(first)
    layout = [word(first + k) for k in range(1 + kind.ndim)]
    return context.make_tuple(builder, types.UniTuple(types.intp, len(layout)), layout)
