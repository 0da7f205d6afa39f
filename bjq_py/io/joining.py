"""Add a table of patients to a table of their outcomes."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bjq_py.arrays import Ints
from bjq_py.checks.columns import is_missing, refuse
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show, spelled


def match_patients(ids: pd.Series, others: pd.Series) -> Ints:
    """Each row's position among the ``others``, or -1. They match by how they are written."""
    refuse(others, is_missing(others), "is missing", "Every row needs one.")
    written = _written(ids)
    written_others = _written(others)
    repeated = written_others.duplicated(keep=False).to_numpy()
    refuse(others, repeated, "repeats", "The file that is joined needs one row for each patient.")
    places = pd.Index(written_others).get_indexer(written)
    if (places < 0).all():
        raise ValueError(
            f"No patient is in both files. Column {show(ids.name)} has "
            f"{listing(written_others, most=2)} here, and "
            f"{listing(written.dropna().unique(), most=2)} in the other."
        )
    return places


def join_patients(table: pd.DataFrame, patients: pd.DataFrame, id: Hashable) -> pd.DataFrame:
    """Put the tables side by side, row for row. A column that both have must agree."""
    joined = table.copy()
    patients = patients.set_axis(table.index)
    for name, column in patients.items():
        if name not in table:
            joined[name] = column
        elif name != id:
            differs = _written(table[name]).fillna("") != _written(column).fillna("")
            refuse(table[name], differs.to_numpy(), "differs between the files", "Correct one.")
    for key in {*table.attrs, *patients.attrs}:
        joined.attrs[key] = patients.attrs.get(key, {}) | table.attrs.get(key, {})
    return joined


def _written(column: pd.Series) -> pd.Series:
    codes, values = pd.factorize(column)
    texts = [str(int(v)) if isinstance(v, float) and v.is_integer() else spelled(v) for v in values]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], column.index)
