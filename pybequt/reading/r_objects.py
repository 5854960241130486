"""The data frames in a file of R's, found without converting whatever else it holds."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rdata import parser
from rdata.parser import RObject, RObjectType

from pybequt.errors import PyBeQutError, ignoring

_DEEPEST_LIST = 5
_NA_INTEGER = np.iinfo(np.int32).min
# The header of an uncompressed file, and those of gzip, bzip2 and xz.
_STARTS = (b"RD", b"X\n", b"A\n", b"\x1f\x8b", b"BZh", b"\xfd7zXZ")


def _integer_sequence(state: RObject) -> tuple[Any, Any]:
    """R's compact `4:1`, which rdata cuts short."""
    info, _ = parser.DEFAULT_ALTREP_MAP[b"compact_intseq"](state)
    length, start, step = map(int, state.value)
    return info, (start + step * np.arange(length)).astype(np.int32)


def _numbers_as_text(state: RObject) -> tuple[Any, Any]:
    """R's deferred `as.character(x)`, in which rdata spells out an NA."""
    numbers = np.ma.masked_invalid(state.value[0].value)
    is_missing = np.ma.getmaskarray(numbers) & ~np.isinf(numbers.data)
    unmasked = (replace(state.value[0], value=numbers.data), *state.value[1:])
    info, texts = parser.DEFAULT_ALTREP_MAP[b"deferred_string"](replace(state, value=unmasked))
    pairs = zip(texts, is_missing | (numbers.data == _NA_INTEGER), strict=True)
    return info, [replace(text, value=None) if is_absent else text for text, is_absent in pairs]


def parse(file: Path) -> Any:
    constructors = dict(parser.DEFAULT_ALTREP_MAP)
    constructors |= {b"compact_intseq": _integer_sequence, b"deferred_string": _numbers_as_text}
    content = file.read_bytes()
    try:
        with ignoring(UserWarning, "Wrong extension|Unknown file type|Tag not implemented"):
            return parser.parse_data(content, altrep_constructor_dict=constructors)
    except (NotImplementedError, AssertionError, RecursionError) as error:
        if not content.startswith(_STARTS):
            raise
        raise PyBeQutError(
            "it holds an R object that cannot be read here, such as a function or a raw vector, "
            f"or it is damaged ({error}). In R, save the table alone, with saveRDS(data, file)."
        ) from None


def _resolved(item: RObject) -> RObject:
    while item.info.type == RObjectType.REF:
        item = item.referenced_object
    return item


def _pairs(pairlist: RObject | None) -> Iterator[tuple[RObject, RObject]]:
    """Each tag's text, with its value."""
    while pairlist is not None and pairlist.info.type == RObjectType.LIST:
        value, rest = pairlist.value
        if pairlist.tag is not None:
            yield _resolved(pairlist.tag).value, _resolved(value)
        pairlist = rest


def attribute(item: RObject, name: bytes) -> list[RObject]:
    """The texts of an attribute such as `names`; none if it is absent."""
    return next((value.value for tag, value in _pairs(item.attributes) if tag.value == name), [])


def _text(item: RObject) -> str:
    return str((item.value or b"").decode(errors="replace"))


def _frames_in(item: RObject, name: str, depth: int) -> Iterator[tuple[str, RObject]]:
    if item.info.type != RObjectType.VEC:
        return
    classes = list(map(_text, attribute(item, b"class")))
    if "data.frame" in classes:
        yield name, item
    elif depth < _DEEPEST_LIST:
        names = list(map(_text, attribute(item, b"names")))
        for position, element in enumerate(item.value):
            inner = (names[position] if names else "") or str(position + 1)
            yield from _frames_in(_resolved(element), f"{name}${inner}".lstrip("$"), depth + 1)


def data_frames(root: RObject, sheet: str | None) -> dict[str, RObject]:
    """By name, as in "study$visits". Those inside lists count only if asked for, or if alone."""
    objects = [(_text(tag), value) for tag, value in _pairs(root)] or [("", root)]
    frames = dict(frame for name, item in objects for frame in _frames_in(item, name, 0))
    if "" in frames:
        return {sheet or "": frames[""]}
    outermost = {name: frames[name] for name, _ in objects if name in frames}
    if sheet is None or sheet in frames:
        return outermost if outermost and sheet is None else frames
    by_last_name = [frame for name, frame in frames.items() if name.endswith(f"${sheet}")]
    return {sheet: by_last_name[0]} if len(by_last_name) == 1 else frames
