"""R's serialization ("R Internals", section 1.8), read without R and without running anything.

A vector's values stay in the file until they are asked for. Functions, environments and the like
are only stepped over.
"""

import mmap
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import Any, NoReturn, cast

import numpy as np

from bjq_py.io.formats.r_input import RInput, open_input
from bjq_py.io.formats.source import Unreadable


class Type(IntEnum):
    """The format's code for each type of object."""

    SYMBOL = 1
    PAIRS = 2
    CLOSURE = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    CHARS = 9
    LOGICAL = 10
    INTEGER = 13
    DOUBLE = 14
    COMPLEX = 15
    CHARACTER = 16
    DOTS = 17
    LIST = 19
    EXPRESSION = 20
    BYTECODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW = 24
    S4 = 25
    ALTREP = 238
    PAIRS_WITH_ATTRIBUTES = 239
    CALL_WITH_ATTRIBUTES = 240
    BASE = 241
    EMPTY = 242
    SHARED = 243
    SHARING = 244
    PERSISTENT = 247
    PACKAGE = 248
    NAMESPACE = 249
    BASE_NAMESPACE = 250
    ABSENT = 251
    UNBOUND = 252
    GLOBAL = 253
    NULL = 254
    REFERENCE = 255


_LINKED = {Type.PAIRS, Type.CLOSURE, Type.PROMISE, Type.CALL, Type.DOTS}
_BARE = {
    Type.BASE,
    Type.EMPTY,
    Type.BASE_NAMESPACE,
    Type.ABSENT,
    Type.UNBOUND,
    Type.GLOBAL,
    Type.NULL,
}
_CODE = {
    Type.CALL,
    Type.PAIRS,
    Type.CALL_WITH_ATTRIBUTES,
    Type.PAIRS_WITH_ATTRIBUTES,
    Type.SHARED,
    Type.SHARING,
}
_ARRAYS = {
    Type.LOGICAL: "i4",
    Type.INTEGER: "i4",
    Type.DOUBLE: "f8",
    Type.COMPLEX: "c16",
    Type.RAW: "u1",
}
# The state of these ALTREP classes of the package arrow is the plain vector itself.
_OF_ARROW = {
    "arrow::array_dbl_vector",
    "arrow::array_int_vector",
    "arrow::array_string_vector",
    "arrow::array_large_string_vector",
    "arrow::array_factor",
}
# Bits of an object's flags, whose lowest byte is its type.
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
NA_INTEGER = np.iinfo(np.int32).min


@dataclass
class RObject:
    """An object of R.

    A vector has a ``length`` and can ``load`` its values. A list has ``items`` and ``tags``.
    """

    type: int
    length: int = 0
    load: Callable[[], Any] = tuple
    items: list["RObject"] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def attribute(self, name: str) -> list[Any]:
        """The values of an attribute, or an empty list if the object lacks it."""
        return list(self.attributes[name].load()) if name in self.attributes else []

    @property
    def by_tag(self) -> dict[str, "RObject"]:
        """The items of a list of pairs."""
        return dict(zip(self.tags, self.items, strict=True))


# Each step yields the steps that it needs the results of, so that no depth of nesting overflows.
_Step = Generator[Any, Any, Any]


def unserialize(data: mmap.mmap | bytes, start: int) -> RObject:
    """The object that begins at this byte."""
    stack = [_Reader(open_input(data, start)).item()]
    result = None
    while stack:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as done:
            stack.pop()
            result = done.value
    return cast(RObject, result)


class _Reader:
    def __init__(self, source: RInput) -> None:
        self._in = source
        # The objects that a later reference may point to.
        self._seen: list[RObject] = []

    def item(self, flags: int | None = None) -> _Step:
        flags = self._in.integer() if flags is None else flags
        kind = Type(flags & 0xFF)
        found = RObject(kind)
        if kind in _BARE:
            return found
        if kind == Type.REFERENCE:
            return self._seen[(flags >> 8 or self._in.integer()) - 1]
        if kind in _LINKED:
            return (yield self._linked(found, flags))
        if kind == Type.ALTREP:
            info = yield self.item()
            state = yield self.item()
            attributes = yield self.item()
            vector = _expanded(info.items[0].load(), info.items[1].load(), state)
            return replace(vector, attributes=attributes.by_tag)
        if kind == Type.SYMBOL:
            found.load = partial(str, self._in.texts(1)[0])
            self._seen.append(found)
        elif kind in (Type.PERSISTENT, Type.PACKAGE, Type.NAMESPACE):
            self._in.integer()
            self._in.texts(self._in.length())
            self._seen.append(found)
        elif kind == Type.ENVIRONMENT:
            self._in.integer()
            self._seen.append(found)
            for _ in ("enclosure", "frame", "table", "attributes"):
                yield self.item()
        else:
            yield self._content(found)
            if flags & _HAS_ATTRIBUTES:
                found.attributes = (yield self.item()).by_tag
        return found

    def _content(self, found: RObject) -> _Step:
        kind = found.type
        source = self._in
        if kind in _ARRAYS:
            found.length = source.length()
            found.load = source.deferred_array(_ARRAYS[Type(kind)], found.length)
        elif kind == Type.CHARACTER:
            found.length = source.length()
            found.load = source.deferred_texts(found.length)
        elif kind in (Type.LIST, Type.EXPRESSION):
            found.length = source.length()
            for _ in range(found.length):
                found.items.append((yield self.item()))
        elif kind in (Type.SPECIAL, Type.BUILTIN, Type.CHARS):
            source.chars()
        elif kind in (Type.POINTER, Type.WEAK_REFERENCE):
            self._seen.append(found)
            for _ in ("protected", "tag") if kind == Type.POINTER else ():
                yield self.item()
        elif kind == Type.BYTECODE:
            source.integer()
            yield self._bytecode()
        elif kind != Type.S4:
            raise ValueError(f"type {kind} is out of place")

    def _linked(self, found: RObject, flags: int) -> _Step:
        while flags & 0xFF in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                yield self.item()
            tag = (yield self.item()) if flags & _HAS_TAG else None
            found.tags.append(tag.load() if tag and tag.type == Type.SYMBOL else "")
            found.items.append((yield self.item()))
            flags = self._in.integer()
        # A pair may end in something other than NULL.
        last = yield self.item(flags)
        if last.type != Type.NULL:
            found.tags.append("")
            found.items.append(last)
        return found

    def _bytecode(self) -> _Step:
        yield self.item()
        for _ in range(self._in.integer()):
            kind = self._in.integer()
            yield self._bytecode() if kind == Type.BYTECODE else self._code(kind)

    def _code(self, kind: int) -> _Step:
        if kind not in _CODE:
            yield self.item()
        elif kind == Type.SHARED:
            self._in.integer()
        else:
            if kind == Type.SHARING:
                self._in.integer()  # Its place among the shared objects.
                kind = self._in.integer()
            if kind in (Type.CALL_WITH_ATTRIBUTES, Type.PAIRS_WITH_ATTRIBUTES):
                yield self.item()
            yield self.item()
            for _ in ("head", "rest"):
                yield self._code(self._in.integer())


def _expanded(name: str, package: str, state: RObject) -> RObject:
    """A vector that R keeps in a form of its own (ALTREP). An unknown form cannot be loaded."""
    if name in ("compact_intseq", "compact_realseq"):
        length, first, step = state.load()
        kind = Type.INTEGER if name == "compact_intseq" else Type.DOUBLE
        return RObject(
            kind, int(length), lambda: (first + step * np.arange(length)).astype(_ARRAYS[kind])
        )
    if name.startswith("wrap_") and package == "base":
        return state.items[0]
    if name in _OF_ARROW:
        return state
    if name == "deferred_string":
        numbers = state.items[0]
        (penalty,) = state.items[1].load()
        return RObject(Type.CHARACTER, numbers.length, lambda: _as_character(numbers, penalty))

    def refuse() -> NoReturn:
        raise Unreadable(
            f"It is stored as the ALTREP class {name!r}, which only the R package {package} reads. "
            "In R, copy its values into a plain vector, as by x[seq_along(x)], and save it again."
        )

    return RObject(Type.ALTREP, load=refuse)


def _as_character(numbers: RObject, penalty: int) -> list[str | None]:
    """Write numbers as R's as.character does.

    That is with 15 digits, and with an exponent if that is shorter by more than the ``penalty``.
    """

    def written(value: float) -> str | None:
        if np.isnan(value):
            return None
        if np.isinf(value):
            return "Inf" if value > 0 else "-Inf"
        value = float(f"{value:z.15g}")
        fixed = np.format_float_positional(value, trim="-")
        short = np.format_float_scientific(value, trim="-")
        return fixed if len(fixed) <= len(short) + penalty else short

    if numbers.type == Type.DOUBLE:
        return list(map(written, numbers.load()))
    return [None if value == NA_INTEGER else str(value) for value in numbers.load()]
