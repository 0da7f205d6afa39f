"""The data sets within a SAS transport file, and whether each is whole.

Such a file is a run of 80-byte records: three that head the library, and then each data set
("member") with its own headers and its rows, padded with blanks. pyreadstat takes all that follows
the first data set's headers for its rows, so it is given one data set at a time.
"""

import mmap
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from bjq_py.checks.messages import counted

_RECORD = 80
_LIBRARY_HEADER = 3 * _RECORD
# Each has a form for version 5 of the format and one for version 8.
_MEMBER = (
    b"HEADER RECORD*******MEMBER  HEADER RECORD",
    b"HEADER RECORD*******MEMBV8  HEADER RECORD",
)
_ROWS = (b"HEADER RECORD*******OBS     HEADER RECORD", b"HEADER RECORD*******OBSV8   HEADER RECORD")
# The bytes copied at a time, which bounds the memory.
_BLOCK = 2**22
_CUT_SHORT = "The file is cut short: {}. Copy or export it again."


@dataclass(frozen=True)
class Member:
    """One data set, from the byte at which it starts to that at which the next does."""

    name: str
    start: int
    end: int


def list_members(stream: IO[bytes]) -> list[Member]:
    """The file's data sets. There are none if it is no transport file."""
    size = stream.seek(0, 2)
    stream.seek(0)
    if stream.read(14) == b"**COMPRESSED**":
        raise ValueError(
            "This file is from PROC CPORT, which only SAS reads. Write it with LIBNAME XPORT."
        )
    if not size:
        return []
    with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        starts = sorted(start for header in _MEMBER for start in _records(data, header))
        if starts and size % _RECORD:
            raise ValueError(_CUT_SHORT.format("it ends within a record"))
        ends = [*starts[1:], size]
        return [
            Member(_name(data, start), start, end) for start, end in zip(starts, ends, strict=False)
        ]


def copy_member(stream: IO[bytes], member: Member) -> IO[bytes]:
    """A temporary transport file that holds this data set alone."""
    alone = tempfile.TemporaryFile()  # noqa: SIM115 (the caller closes it)
    stream.seek(0)
    alone.write(stream.read(_LIBRARY_HEADER))
    stream.seek(member.start)
    while block := stream.read(min(_BLOCK, member.end - stream.tell())):
        alone.write(block)
    alone.flush()
    return alone


def check_rows(stream: IO[bytes], row_length: int) -> None:
    """Refuse a file of one data set whose rows are not all there."""
    with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        header = min((start for form in _ROWS for start in _records(data, form)), default=None)
        if header is None:
            raise ValueError(_CUT_SHORT.format("it ends before its rows"))
        n_rows, n_left = divmod(len(data) - header - _RECORD, max(row_length, 1))
        if n_left >= _RECORD or data[len(data) - n_left :].strip(b" \0"):
            raise ValueError(_CUT_SHORT.format(f"it ends within row {n_rows + 1}"))
        # Only version 8 states the number of rows.
        stated = data[header + 48 : header + 63].strip()
        if stated.isdigit() and n_rows < int(stated):
            found = f"it has {counted(n_rows, 'row')} of {int(stated)}"
            raise ValueError(_CUT_SHORT.format(found))


def _records(data: mmap.mmap, beginning: bytes) -> Iterator[int]:
    """The positions of the records that start with these bytes."""
    position = data.find(beginning, 0)
    while position >= 0:
        if position % _RECORD == 0:
            yield position
        position = data.find(beginning, position + 1)


def _name(data: mmap.mmap, start: int) -> str:
    length = 8 if data[start : start + len(_MEMBER[0])] == _MEMBER[0] else 32
    first = start + 2 * _RECORD + 8
    return data[first : first + length].decode("latin-1").strip(" \0")
