"""Read a user's table, whatever program wrote it."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import pandas as pd
import pyarrow as pa

from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show
from bjq_py.checks.settings import check_choice
from bjq_py.checks.warning import located
from bjq_py.io.cells import Guess
from bjq_py.io.formats import r_files, statistical
from bjq_py.io.formats.delimited import DelimitedFile
from bjq_py.io.formats.encodings import as_utf8
from bjq_py.io.formats.naming import has_headings, select
from bjq_py.io.formats.parquet import ParquetFile
from bjq_py.io.formats.source import MOST_COLUMNS, Source
from bjq_py.io.formats.workbooks import Workbook
from bjq_py.io.raw_columns import RawColumn, as_frame
from bjq_py.io.unpacking import COMPRESSED, opened, uncompressed
from bjq_py.trial.stage import as_names

_TEXT = {".csv", ".tsv", ".tab", ".txt", ".dat", ""}
_EXCEL = {".xlsx", ".xlsm", ".xls"}
_KNOWN = {*_TEXT, *_EXCEL, *statistical.READERS, *r_files.SUFFIXES, ".parquet"}
_Finished = TypeVar("_Finished")


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[Hashable] | None = None,
    *,
    optional: Sequence[Hashable] = (),
    labels: Sequence[Hashable] = (),
    numbers: Sequence[Hashable] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    r"""Read a table from CSV, TSV, Excel, Parquet, SAS, Stata, SPSS or R.

    The extension tells the format, and may be followed by .gz, .bz2, .xz or .zst, or be in a
    .zip. A format that has types keeps them. Whatever cannot be read with certainty is an error
    that names the cause.

    Parameters
    ----------
    path : path
    columns : list of column names, optional
        Read only these, so that the others need no memory and cause no error. They match whatever
        their case, and come back spelled as given here.
    optional : list of column names, optional
        Read these too, if the file has them.
    labels : list of column names, optional
        Keep these as typed, as arms and identifiers need. Zero-padded numbers such as ``007`` are
        kept in any column that is not among ``numbers``.
    numbers : list of column names, optional
    sheet : str, optional
        Which sheet of a workbook, object of an ``.rda`` file or data set of an ``.xpt`` file, if
        there are several.
    encoding, delimiter, decimal : str, optional
        For text that does not show them.

    Returns
    -------
    DataFrame
        Indexed by the line of a text file or the row of any other, so that messages name it. By
        column, its ``attrs`` have any "labels", "value_labels", and "units" of R's durations.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> from bjq_py import read_table
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (file := Path(folder, "trial.csv")).write_text("months;died\n1,5;yes\n20,25;no")
    ...     frame = read_table(file)
    >>> frame
          months   died
    line
    2       1.50   True
    3      20.25  False
    """
    typed, index, _ = read_columns(
        path,
        columns=columns,
        optional=optional,
        labels=labels,
        numbers=numbers,
        finish=RawColumn.typed,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
    )
    return as_frame(typed, index)


def read_columns(
    path: str | os.PathLike[str],
    columns: Sequence[Hashable] | None,
    optional: Sequence[Hashable],
    labels: Sequence[Hashable],
    numbers: Sequence[Hashable],
    finish: Callable[[RawColumn], _Finished],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    keep_headings: bool = False,
) -> tuple[dict[Hashable, _Finished], pd.Index, Mapping[int, str]]:
    """Read a file's columns by name, its index, and the errors for any further rows of headings.

    Each column goes through ``finish`` before the next is read, so that its text can go.
    Further rows of headings are an error. With ``keep_headings`` they are read, and the last result
    has the error for each, to be given unless the caller leaves that row out.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    asked = None if columns is None else as_names(columns)
    optional = as_names(optional)
    as_typed = set(as_names(labels))
    declared = set(as_names(numbers))
    opening = _source(file, sheet=sheet, encoding=encoding, delimiter=delimiter, wanted=asked or ())
    with located(file.name), opening as source:
        has_names = has_headings(source.names, asked or ())
        for problem in source.further_headings.values():
            if not (keep_headings and has_names):
                raise ValueError(problem)
        positions = select(source.names, asked, optional)
        names_at = defaultdict(list)
        for name, j in positions.items():
            names_at[j].append(name)
        # Only a column that is read shows how many rows there are.
        distinct = sorted(names_at) or [0]
        finished = {}
        for column, j in zip(source.read(distinct), distinct, strict=True):
            for name in names_at[j]:
                guess = Guess(
                    name=name,
                    index=source.index,
                    is_declared_number=name in declared,
                    decimal=decimal,
                    delimiter=source.delimiter,
                    marks_of_file=source.decimal_marks,
                )
                is_asked_for = asked is not None or name in optional
                # What a typed format calls text may stay so, unless the user expects more of it.
                may_stay_text = source.has_types and not (is_asked_for or name in declared)
                raw = RawColumn(
                    column, guess, is_label=name in as_typed, may_stay_text=may_stay_text
                )
                raw.check(is_asked_for)
                finished[name] = finish(raw)
        return {name: finished[name] for name in positions}, source.index, source.further_headings


def read_headings(
    path: str | os.PathLike[str],
    wanted: Sequence[Hashable],
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> list[str]:
    """The names of a file's columns. Of several sheets, it takes that with the ``wanted`` ones."""
    file = Path(path).expanduser()
    with _source(
        file, sheet=sheet, encoding=encoding, delimiter=delimiter, wanted=wanted
    ) as source:
        return source.names


@contextlib.contextmanager
def _source(
    file: Path,
    sheet: str | None,
    encoding: str | None,
    delimiter: str | None,
    wanted: Sequence[Hashable],
) -> Iterator[Source]:
    with contextlib.ExitStack() as stack:
        # Arrow's own pool reserves gigabytes of address space, which a cluster may have capped.
        stack.callback(pa.set_memory_pool, pa.default_memory_pool())
        pa.set_memory_pool(pa.system_memory_pool())
        stream, suffix = stack.enter_context(opened(file))
        if suffix not in _KNOWN:
            raise ValueError(
                f"The extension {show(suffix)} is not one of {listing(sorted(_KNOWN - {''}), 20)}, "
                f"which may be in a {listing(sorted(COMPRESSED))} file."
            )
        if sheet is not None and suffix not in {*_EXCEL, *r_files.SUFFIXES, ".xpt"}:
            raise ValueError("Only a workbook, an .rda or an .xpt file has sheets to choose from.")
        if suffix not in _TEXT and (delimiter or (encoding and suffix not in statistical.READERS)):
            raise ValueError(f"A {suffix} file has no delimiter or encoding to name.")
        source: Source
        if suffix in _TEXT:
            text = stack.enter_context(as_utf8(stream, encoding))
            source = DelimitedFile(text, delimiter, is_told=bool(encoding))
        elif suffix in _EXCEL:
            source = Workbook(stream, suffix, sheet=sheet, wanted=wanted)
        elif suffix in r_files.SUFFIXES:
            plain = stack.enter_context(uncompressed(stream))
            source = r_files.RFile(plain, suffix, sheet=sheet, stem=file.stem)
        elif suffix == ".parquet":
            source = ParquetFile(stream)
        else:
            source = stack.enter_context(
                statistical.open_statistical(
                    stream, suffix, encoding=encoding, sheet=sheet, wanted=wanted
                )
            )
        if len(source.names) > MOST_COLUMNS:
            raise ValueError(f"The file has more than the limit of {MOST_COLUMNS} columns.")
        yield source
