"""The encoding of a text file."""

import codecs
import contextlib
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import IO

from bjq_py.checks.phrases import either, show
from bjq_py.checks.warning import warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The bytes converted at a time, which bounds the memory.
_BLOCK = 2**22
# In UTF-16 every other byte of Latin text is 0, so a line or two shows it.
_BYTES_SNIFFED = 400
_NAME_ENCODING = either("Name the file's encoding", "Give --encoding")


def decode(data: bytes) -> str:
    """Decode the whole of a small file, such as a configuration."""
    if wide := _wide_encoding(data):
        return data.decode(wide)
    lines = data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
    return "".join(Decoder(None)(lines, lambda position: f"Line {position + 1}"))


@contextlib.contextmanager
def as_utf8(stream: IO[bytes], encoding: str | None) -> Iterator[IO[bytes]]:
    """The bytes of a file that is told or seen to be in another encoding, as UTF-8."""
    start = stream.read(_BYTES_SNIFFED)
    stream.seek(0)
    encoding = encoding or _wide_encoding(start)
    if not encoding and b"\0" in start.partition(b"\n")[0]:
        raise ValueError("This is not UTF-8 text. " + _NAME_ENCODING + ", or check its extension.")
    codec = codec_named(encoding or "utf-8")
    if codec.name.startswith("utf-8"):
        yield stream
        return
    decoder = codec.incrementaldecoder()
    line = 1
    with tempfile.TemporaryFile() as converted:
        while True:
            block = stream.read(_BLOCK)
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeError as error:
                line += block[: getattr(error, "start", 0)].count(b"\n")
                raise ValueError(
                    f"Line {line} is not {encoding} text. " + _NAME_ENCODING + "."
                ) from None
            if not block:
                break
            line += text.count("\n")
            converted.write(text.encode())
        converted.seek(0)
        yield converted


def codec_named(encoding: str) -> codecs.CodecInfo:
    """Look up any of Python's names for an encoding of text."""
    try:
        "".encode(encoding)
    except LookupError as error:
        raise ValueError(f"There is no encoding {show(encoding)}. One is 'cp1252'.") from error
    return codecs.lookup(encoding)


class Decoder:
    """Reads the cells that are asked for in the encoding that it is told.

    If it is told none, it reads them as UTF-8, or else as Windows-1252 with one warning.
    """

    def __init__(self, encoding: str | None) -> None:
        self._encoding = encoding
        self._has_utf8 = False
        self._first_other: str | None = None
        self._first_label: str | None = None

    def __call__(self, cells: Sequence[bytes], place_of: Callable[[int], str]) -> list[str]:
        """Decode cells. For a message, ``place_of`` words a cell's position, as in "Line 7"."""
        texts = []
        for position, cell in enumerate(cells):
            try:
                texts.append(cell.decode(self._encoding or "utf-8"))
                self._has_utf8 |= not cell.isascii()
                is_clear = True
            except UnicodeError:
                texts.append(cell.decode("cp1252", "replace"))
                is_clear = not (self._encoding or re.search(b"[\x81\x8d\x8f\x90\x9d]", cell))
                self._first_other = self._first_other or place_of(position)
            if self._first_other and (self._has_utf8 or not is_clear):
                problem = f"{self._first_other} is not {self._encoding or 'UTF-8'} text. "
                raise ValueError(problem + _NAME_ENCODING + ".")
        return texts

    def leniently(self, text: bytes, place: str | None = None) -> str:
        """Read a name or a label, which never blocks a file. With its ``place``, it may warn."""
        try:
            return text.decode(self._encoding or "utf-8")
        except UnicodeDecodeError as error:
            # SAS cuts a long label at a byte, and so perhaps within a character.
            before = text[: error.start]
            if error.reason == "unexpected end of data" and not before.isascii():
                return before.decode()
        if self._encoding is None:
            self._first_label = self._first_label or place
        return text.decode(self._encoding or "cp1252", "replace")

    def warn_if_guessed(self) -> None:
        """Warn, once all the cells are read, if some were not UTF-8."""
        if place := self._first_other or self._first_label:
            warn(
                f"{place} is not UTF-8, so the file was read as Windows-1252 (Western European).",
                kind="guessed encoding",
                remedy="If labels look wrong, " + either("name its encoding.", "give --encoding."),
            )


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32, by its mark or by its zeros. None for any other encoding."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    start = data[:_BYTES_SNIFFED]
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
