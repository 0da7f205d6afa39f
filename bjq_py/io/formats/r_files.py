"""The data frames of R's files."""

import mmap
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import IO, Any

import numpy as np

from bjq_py.checks.phrases import show
from bjq_py.checks.warning import located
from bjq_py.io.cells import Texts
from bjq_py.io.formats.naming import pick_table
from bjq_py.io.formats.r_stream import NA_INTEGER, RObject, Type, unserialize
from bjq_py.io.formats.r_vectors import ATTRIBUTES, read_vector, unknown_kind
from bjq_py.io.formats.source import Column, Source, instants, numbered_rows, parsing
from bjq_py.io.formats.time_zones import zone_of_r

SUFFIXES = {".rds", ".rda", ".rdata"}
_KINDS = {
    Type.LOGICAL: "logical",
    Type.INTEGER: "integer",
    Type.DOUBLE: "double",
    Type.CHARACTER: "character",
}
_PLAIN_LISTS = {"AsIs", "list", "vctrs_list_of", "vctrs_vctr"}
_Part = tuple[str, Callable[[], Column]]


class RFile(Source):
    """A data frame in an uncompressed file of R. A matrix column becomes several, as R prints."""

    def __init__(self, stream: IO[bytes], suffix: str, sheet: str | None, stem: str) -> None:
        self._suffix = suffix
        with parsing(suffix):
            objects = _objects(stream, stem)
            tables = [name for name, each in objects.items() if _is_table(each)]
        if not tables:
            held = ", ".join(f"{name} ({_kind_of(each)})" for name, each in objects.items())
            raise ValueError(
                f"The file holds no table, but {held or 'nothing'}. In R, save a data frame, such "
                "as as.data.frame gives."
            )
        table = objects[pick_table(tables, sheet)]
        with parsing(suffix):
            self.index = numbered_rows(_n_rows(table))
            self._parts = list(_parts_of(table, "", len(self.index)))
        self.names = [name for name, _ in self._parts]

    def read(self, positions: Sequence[int]) -> Iterator[Column]:
        """Read the columns at these positions, one at a time."""
        for j in positions:
            name, read = self._parts[j]
            with located(f"Column {show(name)}"), parsing(self._suffix):
                column = read()
            yield column


def _objects(stream: IO[bytes], stem: str) -> dict[str, RObject]:
    data = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    if workspace := re.match(rb"RD[ABX][23]\r?\n", data[:6]):
        return unserialize(data, workspace.end()).by_tag
    return {stem: unserialize(data, 0)}


def _is_table(found: RObject) -> bool:
    return found.type == Type.LIST and "row.names" in found.attributes


def _n_rows(table: RObject) -> int:
    """The number of rows. R saves its automatic row names as NA and their count."""
    names = table.attributes["row.names"]
    if names.type == Type.ALTREP:
        names.load()
    if names.type == Type.INTEGER and names.length == 2 and names.load()[0] == NA_INTEGER:
        return abs(int(names.load()[1]))
    return names.length


def _parts_of(table: RObject, prefix: str, n_rows: int) -> Iterator[_Part]:
    """Each column's name, and the function that reads it."""
    for stored_name, column in zip(table.attribute("names"), table.items, strict=False):
        name = f"{prefix}{stored_name or ''}"
        shape = column.attribute("dim")
        if _is_table(column):
            yield from _parts_of(column, f"{name}.", n_rows)
        elif "POSIXlt" in column.attribute("class"):
            yield name, partial(_clock_times, column)
        elif column.type in _KINDS and len(shape) == 2:
            dimnames = column.attributes.get("dimnames")
            headings = dimnames.items[1].load() if dimnames else ()
            for j, heading in enumerate(headings or range(1, shape[1] + 1)):
                rows = slice(j * n_rows, (j + 1) * n_rows)
                yield f"{name}.{heading}" if shape[1] > 1 else name, partial(_vector, column, rows)
        elif column.type in _KINDS and column.length == n_rows:
            yield name, partial(_vector, column, slice(None))
        else:
            yield name, partial(_nested, column, n_rows)


def _values(vector: RObject, rows: slice = slice(None)) -> np.ndarray:
    values = vector.load()[rows]
    if vector.type == Type.CHARACTER:
        return np.array(values, dtype=object)
    if vector.type in (Type.LOGICAL, Type.INTEGER):
        return np.where(values == NA_INTEGER, np.nan, values)
    # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
    is_double = vector.type == Type.DOUBLE and "integer64" not in vector.attribute("class")
    return np.where(np.isnan(values), np.nan, values) if is_double else np.asarray(values)


def _vector(vector: RObject, rows: slice) -> Column:
    found = vector.attributes
    attributes: dict[str, Any] = {
        name: _values(found[name]) for name in ATTRIBUTES if name in found
    }
    if "labels" in found:
        attributes["label_names"] = found["labels"].attribute("names")
    column = read_vector(_KINDS[Type(vector.type)], _values(vector, rows), attributes)
    if vector.type == Type.CHARACTER:
        column.values = Texts.of(column.values, words_are_missing=False)
    return column


def _clock_times(times: RObject) -> Column:
    """Read R's POSIXlt, which is a list of the calendar's and the clock's fields."""
    part = dict(zip(times.attribute("names"), map(_values, times.items), strict=False))
    months = (12 * (part["year"] - 70) + part["mon"]).astype("datetime64[M]")
    days = (months.astype("datetime64[D]") - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    hours = 24 * (days + part["mday"] - 1) + part["hour"]
    column = instants(60 * (60 * hours + part["min"]) + part["sec"])
    zone = zone_of_r(next(iter(times.attribute("tzone")), None))
    is_summer = np.broadcast_to(part["isdst"] > 0, len(days))
    column.values = column.values.tz_localize(
        zone, ambiguous=is_summer, nonexistent="shift_forward"
    )
    return column


def _nested(column: RObject, n_rows: int) -> Column:
    """A list of plain values for each row. Anything else is refused."""
    is_list = column.type == Type.LIST and set(column.attribute("class")) <= _PLAIN_LISTS
    if not is_list or len(column.items) != n_rows:
        column.load()  # An unknown ALTREP class names itself.
        raise unknown_kind(_kind_of(column))
    cells = np.empty(n_rows, dtype=object)
    for row, item in enumerate(column.items):
        if item.type not in (*_KINDS, Type.NULL) or item.attribute("class"):
            raise unknown_kind(f"list of {_kind_of(item)}")
        cells[row] = [] if item.type == Type.NULL else _values(item).tolist()
    return Column(cells)


def _kind_of(found: RObject) -> str:
    """An object's class, or else its type."""
    if classes := found.attribute("class"):
        return str(classes[0])
    if shape := found.attribute("dim"):
        return "matrix" if len(shape) == 2 else "array"
    return Type(found.type).name.lower()
