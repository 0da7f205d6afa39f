"""Parquet files."""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from bjq_py.checks.phrases import show
from bjq_py.checks.precision import short_float_bits, typed_decimals
from bjq_py.checks.warning import located
from bjq_py.io.cells import Texts
from bjq_py.io.formats.source import (
    MOST_MICROSECONDS,
    Column,
    Source,
    Unreadable,
    numbered_rows,
    parsing,
)
from bjq_py.io.unpacking import check_size

# A convention: what a cell counts for against the limit on a file's size.
_BYTES_PER_CELL = 4
# Types whose stored numbers are not their values.
_NOT_AS_STORED = ("pandas.period", "pandas.interval")


class ParquetFile(Source):
    """A Parquet file. An index that pandas saved is a column if it has a name."""

    def __init__(self, stream: IO[bytes]) -> None:
        with parsing(".parquet"):
            # In nanoseconds, a date of Spark's or Hive's beyond the year 2262 would wrap around.
            self._file = pyarrow.parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us")
            schema = self._file.schema_arrow
            indexes = (schema.pandas_metadata or {}).get("index_columns", [])
            attrs = json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
            groups = map(self._file.metadata.row_group, range(self._file.num_row_groups))
            # Some writers leave the footer's total at 0.
            self.index = numbered_rows(sum(group.num_rows for group in groups))
        ranges = {
            each["name"]: range(each["start"], each["stop"], each["step"])
            for each in indexes
            if isinstance(each, dict) and each.get("name")
        }
        # A program that drops rows may pass on pandas's note of an index that no longer fits.
        self._ranges = {name: span for name, span in ranges.items() if len(span) == len(self.index)}
        self._labels = attrs["labels"] if isinstance(attrs.get("labels"), dict) else {}
        named = [name for name in schema.names if not name.startswith("__index_level_")]
        self.names = [*self._ranges, *sorted(named, key=lambda name: name not in indexes)]

    def read(self, positions: Sequence[int]) -> Iterator[Column]:
        """Read the columns at these positions, one at a time."""
        # A column of one value takes no room on disk, however long it is.
        check_size(len(self.index) * len(positions) * _BYTES_PER_CELL, "unpacks to")
        for name in (self.names[j] for j in positions):
            if name in self._ranges:
                yield Column(np.array(self._ranges[name]))
                continue
            with located(f"Column {show(name)}"), parsing(".parquet"):
                table = self._file.read([name], use_threads=False, use_pandas_metadata=False)
                metadata = table.schema.field(name).metadata or {}
                column = _column(table[name], metadata)
            label = metadata.get(b"label", b"").decode(errors="replace")
            column.label = self._labels.get(name) or label
            yield column


def _column(cells: pa.ChunkedArray, metadata: Mapping[bytes, bytes]) -> Column:
    kind = cells.type
    extension = getattr(kind, "extension_name", metadata.get(b"ARROW:extension:name", b"").decode())
    if extension in _NOT_AS_STORED:
        raise Unreadable(
            f"It is of the type {extension}, whose values cannot be told from how they are stored. "
            "Convert it to numbers, text or dates, or leave that column out."
        )
    if isinstance(kind, pa.BaseExtensionType):
        cells = cells.cast(kind.storage_type)
    if pa.types.is_date(cells.type) or pa.types.is_timestamp(cells.type):
        return _moments(cells)
    return Column(_values(cells))


def _moments(cells: pa.ChunkedArray) -> Column:
    """Dates and times, of which those beyond any calendar are lost."""
    zone = getattr(cells.type, "tz", None)
    unit: Any = getattr(cells.type, "unit", "ms")
    counts = cells.cast(pa.timestamp(unit, zone)).cast(pa.int64()).fill_null(0).to_numpy()
    lost = abs(counts * (np.timedelta64(1, unit) / np.timedelta64(1, "us"))) > MOST_MICROSECONDS
    cells = pc.if_else(lost, None, cells).cast(pa.timestamp("us", zone), safe=False)
    return Column(_as_array(cells.to_pandas()), lost=lost)


def _values(cells: pa.ChunkedArray) -> object:
    kind = cells.type
    types = pa.types
    if types.is_binary(kind) or types.is_large_binary(kind):
        # Hive and Impala do not mark their text as such.
        with contextlib.suppress(pa.ArrowInvalid):
            return _values(cells.cast(pa.large_string()))
    if types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        return Texts.of(cells.cast(pa.large_string()).combine_chunks(), words_are_missing=False)
    if types.is_floating(kind) and (bits := short_float_bits(np.dtype(kind.to_pandas_dtype()))):
        return typed_decimals(cells.to_numpy(), bits)
    if types.is_time(kind):
        cells = cells.cast(pa.time64("us"), safe=False).cast(pa.int64()).cast(pa.duration("us"))
    elif types.is_duration(kind):
        cells = cells.cast(pa.duration("us"), safe=False)
    elif types.is_decimal(kind):
        cells = cells.cast(pa.string()).cast(pa.float64())
    elif types.is_null(kind):
        cells = cells.cast(pa.float64())
    elif cells.null_count and (types.is_integer(kind) or types.is_boolean(kind)):
        # As floats, large whole numbers would lose their last digits.
        nullable = pd.BooleanDtype() if types.is_boolean(kind) else pd.Int64Dtype()
        return cells.to_pandas(
            types_mapper=lambda _: pd.UInt64Dtype() if kind == pa.uint64() else nullable
        ).array
    return _as_array(cells.to_pandas())


def _as_array(found: pd.Series) -> object:
    return found.to_numpy() if isinstance(found.dtype, np.dtype) else found.array
