"""Text files as a grid of cells: their encoding, their delimiter, and where the table begins."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

import pandas as pd

from bjq_py.checks.messages import counted, show, warn

MOST_COLUMNS = 100_000
_DELIMITERS = "\t;|,"
_LINES_SNIFFED = 100
_IDENTIFIER = re.compile("id|no|num|nr|pat|subj|obs|row|case", re.IGNORECASE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
Row = tuple[int, list[str]]


def decode(data: bytes, encoding: str | None) -> str:
    """Decode as told, as marked, as UTF-16 or UTF-8, or else as Windows-1252 with a warning."""
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if data.startswith(mark)), None
    )
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if (
        not encoding
        and max(even, odd) > len(data[:400]) / 4
        and min(even, odd) < max(even, odd) / 8
    ):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"There is no encoding {show(encoding)}. One is 'cp1252'.") from error
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        partly_utf8 = not data.decode("utf-8", "ignore").isascii()
        if encoding or partly_utf8 or re.search(b"[\0\x81\x8d\x8f\x90\x9d]", data):
            raise ValueError(
                f"Line {line} is not {encoding or 'UTF-8'} text. Name the file's encoding."
            ) from None
        text = data.decode("cp1252")
        warn(
            f"Line {line} is not UTF-8, so the file was read as Windows-1252 (Western European). "
            "If labels look wrong, name its encoding."
        )
    if "\0" in text:
        raise ValueError("This is not a text file. Check its extension.")
    return text.removeprefix("\ufeff").rstrip("\x1a")


def split(text: str, delimiter: str | None) -> tuple[Iterator[Row], str]:
    """Each row's line number and cells, and the delimiter."""
    if declared := re.match(r'"?sep=(.)"?\s*?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"The delimiter must be one character or 'tab', not {show(delimiter)}.")
    if delimiter is None:
        head = "".join(islice(io.StringIO(text, newline=""), _LINES_SNIFFED))
        evenness = {each: _evenness(head, each) for each in _DELIMITERS}
        delimiter = max(evenness, key=evenness.__getitem__) if any(evenness.values()) else " "
    return _rows(text, delimiter), delimiter


def tabulate(rows: Iterable[Row], may_be_rs: bool = False) -> pd.DataFrame:
    """The cells below the header, indexed by line. Titles and blank rows are passed over.

    ``may_be_rs`` allows for R's write.table, which gives the row names no heading.
    """
    rows = [(line, cells) for line, cells in rows if any(cell.strip() for cell in cells)]
    if len(rows) < 2:
        raise ValueError("The file needs a header row and at least one row of data.")
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows[:_LINES_SNIFFED]]
    top = next(i for i, count in enumerate(filled) if count > max(filled) / 2)
    # A title with commas has fewer fields than the row of words below it.
    while top + 2 < len(rows) and _is_title(*(cells for _, cells in rows[top : top + 3])):
        top += 1
    header, rows = [cell.strip() for cell in rows[top][1]], rows[top + 1 :]
    if len(header) > MOST_COLUMNS:
        raise ValueError(f"The file has {len(header)} columns, and the limit is {MOST_COLUMNS}.")
    if rows and all(len(cells) == len(header) + 1 for _, cells in rows):
        header = _with_extra_field(header, [cells for _, cells in rows], may_be_rs)
    while header and not header[-1]:
        header.pop()
    for line, cells in rows:
        if len(cells) < len(header) or any(cell.strip() for cell in cells[len(header) :]):
            raise ValueError(
                f"Line {line} has {counted(len(cells), 'field')}, but the header has "
                f"{len(header)}. Remove any notes below the table, and put quotes around text "
                "with a delimiter."
            )
    index = pd.Index([line for line, _ in rows], name="line")
    return pd.DataFrame([cells[: len(header)] for _, cells in rows], index, header, dtype=object)


def _is_title(cells: list[str], below: list[str], further: list[str]) -> bool:
    def has_number(row: list[str]) -> bool:
        return any(re.fullmatch(r"\s*-?[0-9.,]*[0-9]\s*", cell) for cell in row)

    return len(cells) < len(below) and not has_number(below) and has_number(further)


def _with_extra_field(header: list[str], rows: list[list[str]], may_be_rs: bool) -> list[str]:
    """The header of rows that are all one field longer: by R's row names, or a last delimiter."""
    first, last_is_empty = (
        [cells[0] for cells in rows],
        not any(cells[-1].strip() for cells in rows),
    )
    counts_up = first == [str(number + 1) for number in range(len(rows))]
    if last_is_empty and may_be_rs and counts_up and not _IDENTIFIER.search(header[0]):
        raise ValueError(
            "Every row has one more field than the header. If the first is R's row name, give it "
            "a heading. If the rows only end in a delimiter, end the header in one too."
        )
    has_names = may_be_rs and not last_is_empty and len(set(first)) == len(first)
    return ["", *header] if has_names else header


def _evenness(head: str, delimiter: str) -> int:
    """How many rows have the commonest number of fields, if that is above one."""
    widths: Counter[int] = Counter()
    try:
        for _, cells in _rows(head, delimiter):
            widths[len(cells)] += len(cells) > 1
    except ValueError:
        pass  # The head may end inside quotes.
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    return count and count + bool(widths[width - 1])


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether text of several lines has as many delimiters as that many rows would."""
    breaks = sum(bool(line.strip()) for line in cell.splitlines()) - 1
    return breaks > 0 and cell.count(delimiter) >= breaks * (width - 1)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text, newline="")
    if delimiter == " ":
        lines = (f"{line.strip()}\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_holds_rows(c, delimiter, len(cells)) for c in cells):
                raise csv.Error("a field takes in the rows below it")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {line} cannot be read ({error}). Is a quote left open?") from error
