"""`Struct`: named buffers and whole numbers, which a kernel reaches through one address.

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


class StructType(types.Type):
    """`fields` gives each name its type, and the place of its first word in the struct."""

    def __init__(self, title: str, fields: dict[str, tuple[Any, int]]) -> None:
        self.fields = fields
        super().__init__(title)


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, struct_type: StructType) -> None:
        super().__init__(manager, struct_type, _WORD)


class Struct:
    """The base of frozen dataclasses. A field must have the same type in all of a class's."""

    layout: tuple[int]
    _numba_type_: StructType

    def __post_init__(self) -> None:
        fields = {}
        words = list[int]()
        for name, value in self.items():
            is_number = not isinstance(value, Buffer | Struct)
            fields[name] = (types.int64 if is_number else value._numba_type_, len(words))
            words += [value] if is_number else value.layout
        memory = Buffer(np.array(words, dtype=np.int64))
        kind = StructType(type(self).__name__, fields)
        # Numba has one type for each name, and would misread a struct with other fields.
        if kind.fields != fields:
            raise TypeError(f"The types of a {kind.name}'s fields have changed.")
        vars(self).update(_memory=memory, layout=memory.layout[:1], _numba_type_=kind)

    def items(self) -> list[tuple[str, Any]]:
        return [(name, getattr(self, name)) for name in type(self).__annotations__]


class Structs(Buffer):
    """A buffer of structs. An empty one takes its type from `like`."""

    def __init__(self, structs: Sequence[Struct], like: Struct | None = None) -> None:
        super().__init__(np.array([struct.layout[0] for struct in structs], dtype=np.int64))
        self.structs: list[Any] = list(structs)
        self._numba_type_ = BufferType((like or structs[0])._numba_type_, 1)


@unbox(StructType)
def _unbox(struct_type: StructType, struct: Any, unboxing: Any) -> Any:
    layout = unboxing.pyapi.object_getattr_string(struct, "layout")
    native = unboxing.unbox(types.UniTuple(types.int64, 1), layout)
    unboxing.pyapi.decref(layout)
    return NativeValue(unboxing.builder.extract_value(native.value, 0), is_error=native.is_error)


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct_type: StructType, name: str) -> Any:
        return struct_type.fields[name][0] if name in struct_type.fields else None


@lower_getattr_generic(StructType)
def _field(context: Any, builder: Any, struct_type: StructType, address: Any, name: str) -> Any:
    def word(place: int) -> Any:
        start = builder.inttoptr(address, _WORD.as_pointer())
        loaded = builder.load(builder.gep(start, [_WORD(place)]))
        # A struct never changes, so a loop need not read it again.
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    kind, first = struct_type.fields[name]
    if not isinstance(kind, BufferType):
        return word(first)
    layout = [word(first + k) for k in range(1 + kind.ndim)]
    return context.make_tuple(builder, types.UniTuple(types.intp, len(layout)), layout)
