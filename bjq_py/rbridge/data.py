"""R's data sets and files as DataFrames."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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
        column. Row names become the index, unless they are R's automatic ones.

    Raises
    ------
    ImportError
        If R, rpy2 or the package is missing.
    RError
        If there is no such data set, or it is not a table.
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
    columns = dict(enumerate(map(_column, table["columns"])))
    frame = pd.DataFrame(columns, index=range(int(table["n"][0])))
    frame.columns = [column["name"][0] for column in table["columns"]]
    return frame if table["index"] is None else frame.set_axis(_column(table["index"]))


def _column(column: dict[str, Any]) -> Any:
    kind, values = column["kind"][0], column["values"]
    if kind == "factor":
        # R allows NA as a level, and pandas does not.
        levels = pd.Index(column["levels"])
        code_of_level = np.where(levels.isna(), -1, np.cumsum(levels.notna()) - 1)
        codes = np.append(-1, code_of_level)[np.nan_to_num(values).astype(int)]
        return pd.Categorical.from_codes(codes, levels.dropna(), bool(column["ordered"][0]))
    if kind in ("instant", "duration"):
        # Microseconds reach the years that nanoseconds do not.
        micro = np.round(values * 1e6)
        if np.isinf(micro).any():
            raise ValueError(f"Column {column['name'][0]!r} holds an infinite date or duration.")
        counts = np.where(np.isnan(micro), np.iinfo(np.int64).min, micro).astype(np.int64)
        if kind == "duration":
            return counts.view("timedelta64[us]")
        instants, zone = pd.DatetimeIndex(counts.view("datetime64[us]")), column["zone"][0]
        return instants.tz_localize("UTC").tz_convert(zone) if zone else instants
    if kind == "integer64":
        numbers = np.frombuffer(values, dtype=np.int64).copy()
        return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)
    if kind in ("integer", "logical"):
        plain, nullable = (np.int64, "Int64") if kind == "integer" else (bool, "boolean")
        return pd.array(values, dtype=nullable) if np.isnan(values).any() else values.astype(plain)
    return values
