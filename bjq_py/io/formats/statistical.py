"""The files of SAS, Stata and SPSS."""

import contextlib
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from bjq_py.checks.phrases import show
from bjq_py.checks.precision import SINGLE_BITS, typed_decimals
from bjq_py.io.cells import Texts
from bjq_py.io.formats import transport
from bjq_py.io.formats.encodings import Decoder, codec_named
from bjq_py.io.formats.naming import has_headings, pick_table
from bjq_py.io.formats.source import (
    Column,
    Source,
    durations,
    instants,
    labelled,
    library,
    numbered_rows,
    parsing,
)

READERS = {".xpt": "xport", ".sas7bdat": "sas7bdat", ".dta": "dta", ".sav": "sav", ".zsav": "sav"}
_DAY = 86400
_SAS_DATES = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MON(NAME|TH|YY)|QTRR?|WEEK(DATE|DATX|DAY|[UVW])|WORDDAT[EX]|"
    r"YEAR|YYMON|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|([BE]|IS)8601DA|NLDATE\w*?|"
    r"EURDF(D[DEN]|DWN|M[NY]|WDX|WKX)|MINGUO|NENGO"
)
_SAS_MOMENTS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)|"
    r"NLDATM\w*?|EURDFDT"
)
_SAS_TIMES = r"TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR|([BE]|IS)8601(T[MXZ]|LZ)|NLTIME"
# By reader: the pattern of a display format, what it shows, and the seconds in its unit.
_CLOCKS: dict[str, list[tuple[str, str, float]]] = {
    "sav": [
        (r"([AEJS]?DATE|[QW]K?YR|MOYR)[\d.]*", "date", 1),
        (r"(DATETIME|YMDHMS)[\d.]*", "moment", 1),
        (r"[DM]?TIME[\d.]*", "duration", 1),
    ],
    "dta": [
        (r"%-?t?d.*", "date", _DAY),
        (r"%-?tc[Hh][HMSsm:._aAp]*", "duration", 1e-3),
        (r"%-?tc.*", "moment", 1e-3),
    ],
    **{
        name: [
            (rf"({_SAS_MOMENTS})[\d.]*", "moment", 1),
            (rf"({_SAS_DATES})[\d.]*", "date", _DAY),
            (rf"({_SAS_TIMES})[\d.]*", "duration", 1),
        ]
        for name in ("xport", "sas7bdat")
    },
}
_MONTHS_IN_STATA_PERIOD = {"m": 1, "q": 3, "h": 6}
# It has a character for every byte, so pyreadstat hands over the bytes for Python to decode.
_RAW_BYTES = "ISO-8859-1"
# A double has this many bits of sign and exponent. SAS may drop the last bytes of the rest.
_SIGN_AND_EXPONENT = 12
# If a file does not state its number of rows, pyreadstat reserves 100,000 for each column.
_COLUMNS_PER_PASS = 500


@contextlib.contextmanager
def open_statistical(
    stream: IO[bytes],
    suffix: str,
    encoding: str | None,
    sheet: str | None,
    wanted: Sequence[Hashable],
) -> Iterator["StatisticalFile"]:
    """Open a file. In a transport file, take the data set that is named or has what is wanted."""
    if encoding is not None:
        codec_named(encoding)
    members = transport.list_members(stream) if suffix == ".xpt" else []
    with contextlib.ExitStack() as stack:
        tables: dict[str, StatisticalFile] = {}
        for member in members:
            alone = stream
            if len(members) > 1:
                alone = stack.enter_context(transport.copy_member(stream, member))
            name = member.name if member.name not in tables else f"{member.name} {len(tables) + 1}"
            tables[name] = StatisticalFile(alone, suffix, encoding)
        if not tables:
            yield StatisticalFile(stream, suffix, encoding)
            return
        fitting = [name for name, table in tables.items() if has_headings(table.names, wanted)]
        yield tables[pick_table(fitting if fitting and sheet is None else list(tables), sheet)]


class StatisticalFile(Source):
    """A table of SAS, Stata or SPSS. Its declared missing values are missing."""

    def __init__(self, stream: IO[bytes], suffix: str, encoding: str | None) -> None:
        self._stream = stream
        self._suffix = suffix
        self._reader = getattr(library("pyreadstat", suffix), f"read_{READERS[suffix]}")
        self._decoder = Decoder(encoding)
        # A transport file does not state its encoding.
        self._is_raw = encoding is not None or suffix == ".xpt"
        self._read_names()

    def read(self, positions: Sequence[int]) -> Iterator[Column]:
        """Read the columns at these positions, and convert their dates one column at a time."""
        if self._suffix == ".xpt":
            transport.check_rows(self._stream, self._row_length)
        step = len(positions) if self._states_rows else _COLUMNS_PER_PASS
        for first in range(0, len(positions), step):
            yield from self._columns(positions[first : first + step])
        self._decoder.warn_if_guessed()

    def _columns(self, positions: Sequence[int]) -> Iterator[Column]:
        table, meta = self._parse(positions)
        self.index = numbered_rows(len(table))
        for j in positions:
            name = self._stored_names[j]
            kind = meta.readstat_variable_types[name]
            if kind == "string":
                column = Column(self._texts(table[name], self.names[j]))
            else:
                values = pd.to_numeric(table[name]).to_numpy()
                if bits := self._short_precision(kind, meta.variable_storage_width[name]):
                    values = typed_decimals(values, bits)
                column = self._numbers(values, meta.original_variable_types[name] or "")
            place = f"A label of column {show(self.names[j])}"
            column.label = self._label(meta.column_names_to_labels.get(name), place)
            value_labels = meta.variable_value_labels.get(name, {}).items()
            yield labelled(
                column, {self._label(c): self._label(text, place) for c, text in value_labels}
            )

    def _read_names(self) -> None:
        _, meta = self._parse(None)
        self._stored_names = list(meta.column_names)
        self._states_rows = meta.number_rows is not None
        self._row_length = sum(meta.variable_storage_width.values())
        self.names = list(map(self._label, self._stored_names))

    def _parse(self, positions: Sequence[int] | None) -> tuple[pd.DataFrame, Any]:
        """Read columns and their metadata. With None, read only the metadata, of every column."""
        options: dict[str, Any] = {"metadataonly": True}
        if positions is not None:
            options = {"disable_datetime_conversion": True}
            if len(positions) < len(self.names):
                options["usecols"] = [self._stored_names[j] for j in positions]
        self._stream.seek(0)
        # By its name it is read faster, but what was unpacked has none.
        file = self._stream.name if isinstance(self._stream.name, str) else self._stream
        with parsing(self._suffix):
            try:
                return self._reader(file, encoding=_RAW_BYTES if self._is_raw else None, **options)
            except Exception as error:
                if self._is_raw or not re.search("encoding|codec|character set", str(error)):
                    raise
        # The text is not in the encoding that the file states.
        self._is_raw = True
        self._read_names()
        return self._parse(positions)

    def _texts(self, cells: pd.Series, name: str) -> Texts:
        codes, distinct = pd.factorize(cells)
        texts = list(distinct)
        if self._is_raw:

            def place_of(code: int) -> str:
                return f"Row {np.argmax(codes == code) + 1} of column {show(name)}"

            texts = self._decoder([text.encode(_RAW_BYTES) for text in texts], place_of)
        return Texts.of(np.array([*texts, None], dtype=object)[codes], words_are_missing=False)

    def _label(self, text: Any, place: str | None = None) -> Any:
        is_undecoded = self._is_raw and isinstance(text, str)
        return self._decoder.leniently(text.encode(_RAW_BYTES), place) if is_undecoded else text

    def _short_precision(self, kind: str, n_bytes: int) -> int | None:
        """The bits of Stata's float, or of a SAS number with a length below 8."""
        if kind == "float":
            return SINGLE_BITS
        is_sas = READERS[self._suffix] in ("xport", "sas7bdat")
        return 8 * n_bytes - _SIGN_AND_EXPONENT if is_sas and 2 < n_bytes < 8 else None

    def _numbers(self, values: np.ndarray, shown: str) -> Column:
        reader = READERS[self._suffix]
        epoch = "1582-10-14" if reader == "sav" else "1960-01-01"
        if reader == "dta" and (period := re.match("%-?t([mqh])", shown)):
            months = (values * _MONTHS_IN_STATA_PERIOD[period[1]]).astype("timedelta64[M]")
            return Column((np.datetime64(epoch, "M") + months).astype("datetime64[us]"))
        for pattern, kind, seconds in _CLOCKS[reader]:
            if re.fullmatch(pattern, shown, re.IGNORECASE):
                if kind == "duration":
                    return durations(values * float(seconds))
                # These files know no time zone. R's haven takes UTC, and writes so.
                return instants(values * float(seconds), epoch, "UTC" if kind == "moment" else None)
        return Column(values)
