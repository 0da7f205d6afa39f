"""The numbers and the texts of R's serialization, in its binary and its ASCII form."""

import codecs
import contextlib
import mmap
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy

import numpy as np

# The bits of a string's flags that name its encoding.
_LATIN_1 = 1 << 14
_UTF_8 = 1 << 15


class RInput(ABC):
    """A place in the data. Text that names no encoding is in the writer's ``native`` one."""

    def __init__(self, data: mmap.mmap | bytes, position: int) -> None:
        self._data = data
        self._position = position
        self.native = "utf-8"

    @abstractmethod
    def integer(self) -> int:
        """Read the next integer."""

    @abstractmethod
    def chars(self) -> bytes | None:
        """Read the bytes of the next string, or None for NA."""

    @abstractmethod
    def _array(self, kind: str, length: int) -> np.ndarray: ...

    def _skip_array(self, kind: str, length: int) -> None:
        self._array(kind, length)

    def _skip_texts(self, length: int) -> None:
        for _ in range(length):
            self.integer()
            self.chars()

    def length(self) -> int:
        """Read a vector's length, which takes three integers if it is very long."""
        if (length := self.integer()) == -1:
            length = (self.integer() << 32) + self.integer() % 2**32
        if not 0 <= length <= len(self._data) - self._position:
            raise ValueError("it ends too soon")
        return length

    def texts(self, length: int) -> list[str | None]:
        """Read this many strings. Equal ones are decoded once, and are one object."""
        texts: list[str | None] = []
        known: dict[tuple[int, bytes | None], str | None] = {}
        for _ in range(length):
            flags = self.integer()
            raw = self.chars()
            if (flags, raw) not in known:
                known[flags, raw] = self._decoded(flags, raw)
            texts.append(known[flags, raw])
        return texts

    def deferred_array(self, kind: str, length: int) -> Callable[[], np.ndarray]:
        """Step over numbers, and give the function that reads them."""
        here = copy(self)
        self._skip_array(kind, length)
        return lambda: copy(here)._array(kind, length)

    def deferred_texts(self, length: int) -> Callable[[], list[str | None]]:
        """Step over strings, and give the function that reads them."""
        here = copy(self)
        self._skip_texts(length)
        return lambda: copy(here).texts(length)

    def _decoded(self, flags: int, raw: bytes | None) -> str | None:
        if raw is None:
            return None
        encoding = self.native
        if flags & _LATIN_1:
            encoding = "cp1252"
        elif flags & _UTF_8:
            encoding = "utf-8"
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            # As R shows such bytes, so that no two labels become one.
            return raw.decode("utf-8", "backslashreplace")


class _Binary(RInput):
    def __init__(self, data: mmap.mmap | bytes, position: int, order: str) -> None:
        super().__init__(data, position)
        self._order = order
        self._unpack = struct.Struct(f"{order}i").unpack_from

    def integer(self) -> int:
        self._position += 4
        return self._unpack(self._data, self._position - 4)[0]

    def chars(self) -> bytes | None:
        length = self.integer()
        return None if length < 0 else self._take(length)

    def _array(self, kind: str, length: int) -> np.ndarray:
        raw = self._take(length * np.dtype(kind).itemsize)
        return np.frombuffer(raw, self._order + kind).astype(kind)

    def _skip_array(self, kind: str, length: int) -> None:
        self._advance(length * np.dtype(kind).itemsize)

    def _skip_texts(self, length: int) -> None:
        position = self._position
        data = self._data
        unpack = self._unpack
        for _ in range(length):
            position += 8 + max(unpack(data, position + 4)[0], 0)
        self._advance(position - self._position)

    def _take(self, size: int) -> bytes:
        self._advance(size)
        return self._data[self._position - size : self._position]

    def _advance(self, size: int) -> None:
        self._position += size
        if self._position > len(self._data):
            raise ValueError("it ends too soon")


class _Ascii(RInput):
    def integer(self) -> int:
        line = self._line()
        return np.iinfo(np.int32).min if line == b"NA" else int(line)

    def chars(self) -> bytes | None:
        if self.integer() < 0:
            return None
        return self._line().replace(b"\\?", b"?").decode("unicode_escape").encode("latin-1")

    def _array(self, kind: str, length: int) -> np.ndarray:
        if kind == "i4":
            return np.array([self.integer() for _ in range(length)], kind)
        if kind == "u1":
            return np.array([int(self._line(), 16) for _ in range(length)], kind)
        n_doubles = length * np.dtype(kind).itemsize // 8
        return np.array([self._double() for _ in range(n_doubles)], "f8").view(kind)

    def _double(self) -> float:
        text = self._line().decode()
        if text == "NA":
            return np.nan
        return float.fromhex(text) if "x" in text else float(text)

    def _line(self) -> bytes:
        start = self._position
        self._position = self._data.find(b"\n", self._position) + 1
        if not self._position:
            raise ValueError("it ends too soon")
        return self._data[start : self._position].rstrip(b"\r\n")


def open_input(data: mmap.mmap | bytes, start: int) -> RInput:
    """Read the header that begins at this byte."""
    form = data[start : start + 1]
    body = data.find(b"\n", start, start + 3) + 1
    if form not in (b"X", b"B", b"A") or not body:
        raise ValueError("it does not begin as R's files do")
    source: RInput
    if form == b"A":
        source = _Ascii(data, body)
    else:
        source = _Binary(data, body, order=">" if form == b"X" else "<")
    version = source.integer()
    for _ in ("the version of R that wrote it", "the oldest that reads it"):
        source.integer()
    if version not in (2, 3):
        raise ValueError(f"it is in version {version} of R's format")
    if version == 3:
        with contextlib.suppress(LookupError):
            source.native = codecs.lookup((source.chars() or b"").decode()).name
    return source
