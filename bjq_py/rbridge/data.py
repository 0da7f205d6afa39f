"""R's data sets and files as DataFrames."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.checks.warning import located
from bjq_py.io.formats.r_vectors import read_vector
from bjq_py.io.formats.source import Column
from bjq_py.io.raw_columns import as_frame
from bjq_py.rbridge.session import call_r, require_packages

_SCRIPT = Path(__file__).with_name("data.R")


def load_r_data(name: str, package: str) -> pd.DataFrame:
    """Load a data set of an installed R package.

    Parameters
    ----------
    name, package : str

    Returns
    -------
    DataFrame
        Factors are categoricals with their levels in order. Integers and logicals use pandas'
        nullable types where any is missing. Dates, times and time differences keep their meaning.
        A matrix column ``m`` becomes ``m.1``, ``m.2`` and so on, or stays ``m`` if it has one
        column. Row names become the index, unless they are R's automatic ones. haven's declared
        missing codes are missing, and labels are in ``attrs``, as from ``read_table``.

    Raises
    ------
    ImportError
        If R, rpy2 or the package is missing.
    RError
        If there is no such data set, or it is not a table.

    Examples
    --------
    >>> from bjq_py import rbridge
    >>> lung = rbridge.load_r_data("lung", "survival")  # doctest: +SKIP
    """
    require_packages(package)
    return _frame(call_r(_SCRIPT, "from_package", {"name": name, "package": package}))


def read_r_file(path: str | os.PathLike[str], name: str | None = None) -> pd.DataFrame:
    """Read a table from an ``.rds``, ``.rda`` or ``.RData`` file with R.

    R can run code while it loads a file, so read only files that you trust.

    Parameters
    ----------
    path : path
    name : str, optional
        Which object to read, from an ``.rda`` file that holds several.

    Returns
    -------
    DataFrame
        As from ``load_r_data``.

    Examples
    --------
    >>> from bjq_py import rbridge
    >>> frame = rbridge.read_r_file("trial.rds")  # doctest: +SKIP
    """
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}.")
    if file.suffix.lower() != ".rds":
        return _frame(call_r(_SCRIPT, "from_rda", {"path": str(file), "name": name}))
    if name is not None:
        raise ValueError("An .rds file holds one object with no name. Leave out name=.")
    return _frame(call_r(_SCRIPT, "from_rds", {"path": str(file)}))


def _frame(table: dict[str, Any]) -> pd.DataFrame:
    names = [column["name"][0] for column in table["columns"]]
    columns = dict(enumerate(map(_column, table["columns"])))
    frame = as_frame(columns, pd.RangeIndex(int(table["n"][0])))
    frame.columns = names
    frame.attrs = {
        key: {names[j]: value for j, value in by_position.items()}
        for key, by_position in frame.attrs.items()
    }
    return frame if table["index"] is None else frame.set_axis(_column(table["index"]).values)


def _column(vector: dict[str, Any]) -> Column:
    values = vector["values"]
    values = np.frombuffer(values) if isinstance(values, bytes) else values
    with located(f"Column {vector['name'][0]!r}"):
        column = read_vector(vector["kind"][0], values, vector["attributes"] or {})
    if column.lost is not None and column.lost.any():
        raise ValueError(f"Column {vector['name'][0]!r} holds an infinite date or duration.")
    return column
