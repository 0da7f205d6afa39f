"""Lines of text into cells, and which delimiter does that."""

import csv
import io
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import IO

import pyarrow as pa
import pyarrow.csv

from bjq_py.checks.phrases import show
from bjq_py.io.formats.layout import Row

_DELIMITERS = "\t;|,"
# The csv module stops at 131,072 characters, which a column of notes may exceed.
_LONGEST_CELL = 2**24


def lines_of(stream: IO[bytes], start: int) -> Generator[str, None, None]:
    """Read lines from a byte on. What is not UTF-8 is kept, as it may be in an unwanted column."""
    stream.seek(start)
    text = io.TextIOWrapper(stream, "utf-8", "surrogateescape", newline="")
    try:
        # DOS marked the end of a file with this character.
        yield from (line.rstrip("\x1a") for line in text)
    finally:
        if not stream.closed:
            text.detach()


def choose_delimiter(first_lines: Sequence[str], given: str | None) -> str:
    """The delimiter that gives the most rows of one length, or a space if none divides them."""
    given = "\t" if given in ("tab", r"\t") else given
    if given is not None and len(given) != 1:
        raise ValueError(f"The delimiter must be one character or 'tab', not {show(given)}.")
    evenness = {each: _evenness(first_lines, each) for each in _DELIMITERS}
    return given or (max(evenness, key=evenness.__getitem__) if any(evenness.values()) else " ")


def split(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Each row's line number and cells."""
    if delimiter == " ":
        lines = (f"{line.strip()}\n" for line in lines)
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            spans_lines = reader.line_num > done + 1
            if spans_lines and any(_holds_rows(cell, delimiter, len(cells)) for cell in cells):
                raise csv.Error("a field takes in the rows below it")
            yield first_line + done, cells
            done = reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"Line {first_line + done} cannot be read ({error}). Is a quote left open?"
        ) from error


def split_plain(
    block: bytes, delimiter: str, width: int, positions: Sequence[int]
) -> pa.Table | None:
    """Split a block into cells of bytes, by Arrow. None unless each line is a plain row.

    It gives the cells that ``split`` gives, several times as fast.
    """
    if delimiter == " " or not delimiter.isascii() or b"\x1a" in block[-4:]:
        return None
    if b'"' in block and (block.count(b'"') % 2 or _has_space_before_quote(block, delimiter)):
        return None
    names = list(map(str, range(width)))
    wanted = [names[j] for j in positions]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(block) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.binary()), include_columns=wanted
            ),
        )
    except pa.ArrowInvalid:
        return None
    body = block.rstrip(b"\r\n")
    has_bare_return = b"\r" in body and body.count(b"\r") != body.count(b"\r\n")
    return table if len(table) == body.count(b"\n") + 1 and not has_bare_return else None


def _has_space_before_quote(block: bytes, delimiter: str) -> bool:
    starts = (f"{delimiter} ".encode(), b"\n ")
    return b' "' in block and (block.startswith(b" ") or any(each in block for each in starts))


def _evenness(lines: Sequence[str], delimiter: str) -> int:
    """How many rows have the commonest number of fields, if that is above one."""
    widths: Counter[int] = Counter()
    try:
        for _, cells in split(lines, delimiter):
            widths[len(cells)] += len(cells) > 1
    except ValueError:
        pass  # The lines may end inside quotes.
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    if not count:
        return 0
    # A row with one field fewer may be a header that leaves R's row names unnamed.
    return count + 1 if widths[width - 1] else count


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether text of several lines has as many delimiters as that many rows would."""
    breaks = sum(bool(line.strip()) for line in cell.splitlines()) - 1
    return breaks > 0 and cell.count(delimiter) >= breaks * (width - 1)
