"""Open a file that may be compressed, within the limit on its size."""

import bz2
import contextlib
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from bjq_py.checks.messages import listing
from bjq_py.io.formats.source import parsing

# The documented limit (docs/command-line.md), so that a small archive cannot fill the disk.
MOST_BYTES = 2**30
# The bytes unpacked at a time, which bounds the memory.
_BLOCK = 2**22
_OPENERS: dict[str, Any] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_SIGNATURES = {
    b"\x1f\x8b": ".gz",
    b"BZh": ".bz2",
    b"\xfd7zXZ\0": ".xz",
    b"\x28\xb5\x2f\xfd": ".zst",
}
COMPRESSED = {*_OPENERS, ".zip"}


@contextlib.contextmanager
def opened(file: Path) -> Iterator[tuple[IO[bytes], str]]:
    """The unpacked bytes, and the extension of what they are."""
    check_size(file.stat().st_size, "is")
    suffix = file.suffix.lower()
    with contextlib.ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(file.open("rb"))
        if suffix == ".zip":
            with parsing(suffix):
                archive = zipfile.ZipFile(stream)
            entry = _only_file(archive)
            check_size(entry.file_size, "unpacks to")
            with parsing(suffix):
                packed = archive.open(entry)
            stream = stack.enter_context(_unpacked(packed, suffix))
            suffix = PurePosixPath(entry.filename).suffix.lower()
        elif suffix in _OPENERS:
            stream = stack.enter_context(_decompressed(stream, suffix))
            suffix = Path(file.stem).suffix.lower()
        yield stream, suffix


def uncompressed(stream: IO[bytes]) -> contextlib.AbstractContextManager[IO[bytes]]:
    """Unpack a stream by its first bytes, since R's extensions do not show the compression."""
    start = stream.read(6)
    stream.seek(0)
    for signature, suffix in _SIGNATURES.items():
        if start.startswith(signature):
            return _decompressed(stream, suffix)
    return contextlib.nullcontext(stream)


def check_size(n_bytes: int, verb: str) -> None:
    """Refuse a file that "is", or "unpacks to", more bytes than the limit."""
    if n_bytes > MOST_BYTES:
        raise ValueError(
            f"The file {verb} more than the limit of 1 GB. Keep only the columns you need."
        )


def _only_file(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """The one file in an archive, apart from the hidden ones that a Mac adds."""
    entries = [
        each
        for each in archive.infolist()
        if not (each.is_dir() or PurePosixPath(each.filename).name.startswith("."))
    ]
    if len(entries) != 1:
        names = listing(each.filename for each in entries) or "nothing"
        raise ValueError(f"A .zip file must hold one file, and this holds {names}. Unpack it.")
    if entries[0].flag_bits & 1:
        raise ValueError("The .zip file has a password. Unpack it.")
    return entries[0]


def _decompressed(stream: IO[bytes], suffix: str) -> contextlib.AbstractContextManager[IO[bytes]]:
    return _unpacked(_OPENERS[suffix](stream), suffix)


@contextlib.contextmanager
def _unpacked(packed: IO[bytes], suffix: str) -> Iterator[IO[bytes]]:
    """Unpack into a file with no name, which goes with the process however that ends."""
    with tempfile.TemporaryFile() as plain:
        while True:
            with parsing(suffix):
                block = packed.read(_BLOCK)
            if not block:
                break
            check_size(plain.tell() + len(block), "unpacks to")
            plain.write(block)
        plain.seek(0)
        yield plain
