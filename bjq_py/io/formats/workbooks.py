"""Excel's files. A cell keeps its type, and only the sheet that is chosen is read to its end."""

import datetime
import re
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import islice, pairwise
from typing import IO, Any

import numpy as np
import pandas as pd

from bjq_py.checks.messages import rows
from bjq_py.checks.phrases import show
from bjq_py.checks.warning import warn
from bjq_py.io.cells import Texts, whole_if_possible
from bjq_py.io.formats.layout import (
    ROWS_FOR_HEADER,
    ROWS_FOR_SUMMARY,
    Row,
    column_names,
    find_further_headings,
    find_header,
    has_number,
    refuse_summary,
    row_above,
)
from bjq_py.io.formats.naming import has_headings, pick_table
from bjq_py.io.formats.sheets import Block, Cell, NoValue, SheetRow, open_sheets
from bjq_py.io.formats.source import Column, Source, parsing

# A convention: the rows searched for the wanted names when choosing among sheets.
_ROWS_FOR_HEADINGS = 20


class Workbook(Source):
    """The sheet that is named, or else the one that has the ``wanted`` columns."""

    has_types = False

    def __init__(
        self, stream: IO[bytes], suffix: str, sheet: str | None, wanted: Sequence[Hashable]
    ) -> None:
        self._suffix = suffix
        self._wants_all = not wanted
        sheets = open_sheets(stream, suffix)
        with parsing(suffix):
            heads = {
                name: list(islice(each.rows(), ROWS_FOR_HEADER))
                for name, each in sheets.items()
                if sheet in (None, name) or sheet not in sheets
            }
        tables = {name: head for name, head in heads.items() if len(head) > 1} or heads
        fitting = [name for name, head in tables.items() if _has_headings(head, wanted)]
        name = pick_table(fitting if fitting and sheet is None else list(tables), sheet)
        self._sheet = sheets[name]
        with parsing(suffix):
            self._blocks = self._sheet.blocks()
        self._read_header(heads[name])

    def read(self, positions: Sequence[int]) -> Iterator[Column]:
        """Read the columns at these positions, in one pass over the sheet."""
        width = len(self.names)
        numbers: list[int] = []
        outside: list[int] = []
        # By column, each filled cell with its row's position.
        filled: dict[int, list[tuple[int, Cell]]] = {j: [] for j in positions}
        tail: deque[SheetRow] = deque(maxlen=ROWS_FOR_SUMMARY)
        with parsing(self._suffix):
            below = (row for row in self._sheet.rows() if row[0] > self._header_row)
            for number, cells in _unmerged(below, self._blocks, width):
                if max(cells) >= width:
                    outside.append(number)
                if min(cells) >= width:
                    continue
                for j in cells.keys() & filled.keys():
                    filled[j].append((len(numbers), cells[j]))
                numbers.append(number)
                tail.append((number, cells))
        refuse_summary(self._head, [_as_text(row, width) for row in tail], "Row")
        if outside and self._wants_all:
            where = rows(pd.Index(outside, name="row"), np.ones(len(outside), dtype=bool))
            warn(
                f"Cells to the right of the last heading are not read, in {where}.",
                kind="unread cells",
                size=len(outside),
            )
        self.index = pd.Index(numbers, name="row", dtype=int)
        for j in positions:
            yield self._column_of(filled.pop(j), self.names[j])

    def _read_header(self, first_rows: list[SheetRow]) -> None:
        width = max((max(cells) + 1 for _, cells in first_rows), default=0)
        # Spread sideways, a merged title would pass for a header.
        downward = [Block(block.rows, block.columns[:1]) for block in self._blocks]
        head = [_as_text(row, width) for row in _unmerged(first_rows, downward, width)]
        top = find_header(head)
        # A heading that is merged with the cell below it shows that the header goes on there.
        for (number, _), (below, cells) in pairwise(head[top:-1]):
            is_merged = any(number in block.rows and below in block.rows for block in downward)
            if not is_merged or has_number(cells):
                break
            top += 1
        self._header_row, header = head[top]
        self._head = head[top + 1 :]
        self.names = column_names(header, self._head, row_above(head, top))
        self.further_headings = find_further_headings(self._head, "Row")

    def _column_of(self, filled: list[tuple[int, Cell]], name: str) -> Column:
        n_rows = len(self.index)
        values: list[Any] = [None] * n_rows
        digits = [0] * n_rows
        unread = {kind: np.zeros(n_rows, dtype=bool) for kind in NoValue}
        for row, (value, number_format) in filled:
            if isinstance(value, NoValue):
                unread[value][row] = True
                continue
            values[row] = value
            digits[row] = _padded_digits(number_format) if _is_number(value) else 0
        if unread[NoValue.FORMULA].any():
            raise ValueError(
                f"Column {show(name)} has formulas whose values were never calculated, in "
                f"{rows(self.index, unread[NoValue.FORMULA])}. Open the workbook in a spreadsheet "
                "program, have it calculate, and save it."
            )
        column = _column(values, digits)
        column.lost = unread[NoValue.IMPOSSIBLE_DATE]
        return column


def _unmerged(sheet: Iterable[SheetRow], blocks: Sequence[Block], width: int) -> Iterator[SheetRow]:
    """Give every cell of a merged block, within the table's width, the value of its first."""
    to_come = sorted(blocks, key=lambda block: block.rows.start, reverse=True)
    current: list[tuple[Block, Cell]] = []
    for number, cells in sheet:
        while to_come and to_come[-1].rows.start <= number:
            block = to_come.pop()
            if block.rows.start == number and block.columns.start in cells:
                current.append((block, cells[block.columns.start]))
        current = [(block, first) for block, first in current if number in block.rows]
        spread = {
            j: first
            for block, first in current
            for j in range(block.columns.start, min(block.columns.stop, width))
        }
        yield number, cells | spread


def _column(values: list[Any], digits: list[int]) -> Column:
    texts = Texts.of((None if v is None or _is_number(v) else str(v) for v in values), True)
    numbers = np.array([v if _is_number(v) else np.nan for v in values], dtype=float)
    if not np.isnan(numbers).all():
        has_text = len(texts.texts) > 0
        column = Column(texts, numbers=numbers) if has_text else Column(whole_if_possible(numbers))
        if any(digits) and np.nanmax(numbers % 1) == 0:
            padded = (
                f"{value:0{width}.0f}" if _is_number(value) else text
                for value, width, text in zip(values, digits, texts.as_objects(), strict=True)
            )
            column.padded = Texts.of(padded, False)
        return column
    present = [value if there else None for value, there in zip(values, texts.present, strict=True)]
    kinds = {type(value) for value in present if value is not None}
    if kinds and kinds <= {datetime.datetime, datetime.date}:
        return Column(np.array(present, dtype="datetime64[us]"))
    if kinds and kinds <= {datetime.time, datetime.timedelta}:
        return Column(np.array(list(map(_as_duration, present)), dtype="timedelta64[us]"))
    return Column(texts)


def _as_duration(value: Any) -> datetime.timedelta | None:
    if isinstance(value, datetime.time):
        return datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    return value


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _padded_digits(number_format: str) -> int:
    return len(number_format) if re.fullmatch("00+", number_format) else 0


def _as_text(row: SheetRow, width: int) -> Row:
    number, cells = row
    texts = [""] * width
    for j, (value, _) in cells.items():
        if j < width:
            texts[j] = "#N/A" if isinstance(value, NoValue) else str(value)
    return number, texts


def _has_headings(head: Sequence[SheetRow], names: Sequence[Hashable]) -> bool:
    """Whether one of the first rows has these names, with any help from the row above it."""
    texts = [[cell.value for cell in cells.values()] for _, cells in head[:_ROWS_FOR_HEADINGS]]
    return any(
        has_headings([*row, *above], names) for row, above in zip(texts, [[], *texts], strict=False)
    )
