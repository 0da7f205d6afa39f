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
    own, theirs = _written(ids), _written(others)
    repeated = theirs.duplicated(keep=False).to_numpy()
    refuse(others, repeated, "repeats", "The file that is joined needs one row for each patient.")
    places = pd.Index(theirs).get_indexer(own)
    if (places < 0).all():
        raise ValueError(
            f"No patient is in both files. Column {show(ids.name)} has {listing(theirs, most=2)} "
            f"here, and {listing(own.dropna().unique(), most=2)} in the other."
        )
    return places


def join_patients(table: pd.DataFrame, patients: pd.DataFrame, id: Hashable) -> pd.DataFrame:
    """Put the tables side by side, row for row. A column that both have must agree."""
    joined, patients = table.copy(), patients.set_axis(table.index)
    for name, column in patients.items():
        if name not in table:
            joined[name] = column
        elif name != id:
            own, theirs = (_written(each).fillna("") for each in (table[name], column))
            refuse(
                table[name], (own != theirs).to_numpy(), "differs between the files", "Correct one."
            )
    for key in {*table.attrs, *patients.attrs}:
        joined.attrs[key] = patients.attrs.get(key, {}) | table.attrs.get(key, {})
    return joined


def _written(column: pd.Series) -> pd.Series:
    codes, values = pd.factorize(column)
    texts = [str(int(v)) if isinstance(v, float) and v.is_integer() else spelled(v) for v in values]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], column.index)
