"""The cells that hold something, from the sheets of .xlsx and .xls files."""

import enum
import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import IO, Any, NamedTuple

from bjq_py.io.formats.source import library, parsing
from bjq_py.io.unpacking import check_size

_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z$\d]+:[A-Z$\d]+)["']""")
# A formula's end tag, or an empty one as a shared formula has, and then a result other than 0.
_NONZERO_RESULT = re.compile(rb"(?:f>|/>)\s*<(?:\w+:)?v>(?!0?<)")
# The bytes of XML searched at a time, which bounds the memory.
_BLOCK = 2**22
# Longer than a merged cell's tag or a formula's result, so none is lost between two blocks.
_OVERLAP = 200


class NoValue(enum.Enum):
    """A cell that is not empty, but has no value to read."""

    FORMULA = "formula"
    IMPOSSIBLE_DATE = "impossible date"


class Cell(NamedTuple):
    """A value, and the format that it is shown in."""

    value: Any
    number_format: str


class Block(NamedTuple):
    """Merged cells, by the sheet's own row numbers and by their columns' positions."""

    rows: range
    columns: range


# A row's number, and its cells by their columns' positions.
SheetRow = tuple[int, dict[int, Cell]]


@dataclass(frozen=True)
class Sheet:
    """Functions that read the rows that are not blank, and the blocks of merged cells."""

    rows: Callable[[], Iterator[SheetRow]]
    blocks: Callable[[], Sequence[Block]]


def open_sheets(stream: IO[bytes], suffix: str) -> dict[str, Sheet]:
    """A workbook's sheets, by name."""
    return _xls_sheets(stream, suffix) if suffix == ".xls" else _xlsx_sheets(stream, suffix)


def _is_filled(value: Any) -> bool:
    return value is not None and not (isinstance(value, str) and not value.strip())


def _xlsx_sheets(stream: IO[bytes], suffix: str) -> dict[str, Sheet]:
    library("openpyxl", suffix)
    from openpyxl.reader.excel import ExcelReader

    with parsing(suffix):
        size = sum(entry.file_size for entry in zipfile.ZipFile(stream).infolist())
    check_size(size, "unpacks to")
    with parsing(suffix):
        reader = ExcelReader(stream, read_only=True, data_only=True, keep_links=False)
        reader.read()
        parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}
    sheets = {
        each.title: _XlsxSheet(reader, each, parts[each.title]) for each in reader.wb.worksheets
    }
    return {name: Sheet(sheet.rows, sheet.blocks) for name, sheet in sheets.items()}


@dataclass(frozen=True)
class _XlsxSheet:
    """openpyxl's reader of the workbook and its sheet, and the name of the sheet's XML file."""

    reader: Any
    sheet: Any
    part: str

    def rows(self) -> Iterator[SheetRow]:
        """Read the rows that are not blank, by openpyxl's own parser.

        Its ``iter_rows`` makes a cell for every gap in a row, and cannot tell a formula with no
        stored result from an empty cell.
        """
        from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

        has_results = self._has_results()

        class Parser(WorkSheetParser):
            def parse_cell(self, element: Any) -> dict[str, Any]:
                cell = super().parse_cell(element)
                kind = element.get("t")
                if element.find(FORMULA_TAG) is not None and kind != "inlineStr":
                    stored = element.findtext(VALUE_TAG)
                    # Only a formula that gives text can give an empty result.
                    is_absent = stored is None or (not stored and kind != "str")
                    if is_absent or (stored == "0" and not has_results):
                        return cell | {"value": NoValue.FORMULA}
                return cell | {"value": None} if kind == "e" else cell

        format_of = cache(self._format_of)
        with self.reader.archive.open(self.part) as source:
            for number, cells in Parser(source, self.reader.shared_strings, data_only=True).parse():
                filled = {
                    cell["column"] - 1: self._cell(cell["value"], *format_of(cell["style_id"]))
                    for cell in cells
                    if _is_filled(cell["value"])
                }
                if filled:
                    yield number, filled

    def blocks(self) -> list[Block]:
        """List the merged cells. They stand after the rows, so a search finds them soonest."""
        from openpyxl.utils import range_boundaries

        blocks = []
        for reference in {match[1] for match in self._search(_MERGED)}:
            left, top, right, bottom = range_boundaries(reference.decode())
            blocks.append(Block(range(top, bottom + 1), range(left - 1, right)))
        return blocks

    def _has_results(self) -> bool:
        """Whether formulas were calculated. A program such as XlsxWriter stores 0 for every one."""
        settings = self.reader.archive.read(self.reader.parser.workbook_part_name)
        awaits_calculation = re.search(rb"""fullCalcOnLoad=["'](1|true)""", settings)
        return not awaits_calculation or any(self._search(_NONZERO_RESULT))

    def _format_of(self, style: int | None) -> tuple[str, str]:
        """A style's number format, and whether that shows a "date", a "duration" or a "number"."""
        from openpyxl.cell.read_only import ReadOnlyCell
        from openpyxl.styles.numbers import is_date_format, is_timedelta_format

        shown = ReadOnlyCell(self.sheet, 1, 1, None, style_id=style or 0).number_format or ""
        if not is_date_format(shown):
            return shown, "number"
        return shown, "duration" if is_timedelta_format(shown) else "date"

    def _cell(self, value: Any, number_format: str, kind: str) -> Cell:
        if kind != "number" and type(value) in (int, float):
            from openpyxl.utils.datetime import from_excel

            try:
                value = from_excel(value, self.reader.wb.epoch, timedelta=kind == "duration")
            except (OverflowError, ValueError):
                value = NoValue.IMPOSSIBLE_DATE
        return Cell(value, number_format)

    def _search(self, pattern: re.Pattern[bytes]) -> Iterator[re.Match[bytes]]:
        """Search the XML piece by piece. A match where two pieces overlap comes twice."""
        with self.reader.archive.open(self.part) as source:
            text = b""
            while piece := source.read(_BLOCK):
                text = text[-_OVERLAP:] + piece
                yield from pattern.finditer(text)


def _xls_sheets(stream: IO[bytes], suffix: str) -> dict[str, Sheet]:
    xlrd = library("xlrd", suffix)
    with parsing(suffix):
        book = xlrd.open_workbook(
            file_contents=stream.read(),
            logfile=io.StringIO(),
            formatting_info=True,
            on_demand=True,
            ragged_rows=True,
        )

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            try:
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            except OverflowError:
                return NoValue.IMPOSSIBLE_DATE
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def format_of(cell: Any) -> str:
        found = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return (found and found.format_str) or ""

    def rows_of(name: str) -> Iterator[SheetRow]:
        for number, row in enumerate(book.sheet_by_name(name).get_rows(), start=1):
            filled = {}
            for j, cell in enumerate(row):
                value = value_of(cell)
                if _is_filled(value):
                    filled[j] = Cell(value, format_of(cell))
            if filled:
                yield number, filled

    def blocks_of(name: str) -> list[Block]:
        return [
            Block(range(top + 1, below + 1), range(left, beyond))
            for top, below, left, beyond in book.sheet_by_name(name).merged_cells
        ]

    return {
        name: Sheet(partial(rows_of, name), partial(blocks_of, name)) for name in book.sheet_names()
    }
