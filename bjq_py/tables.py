"""Reshaping of results."""

import pandas as pd


def widen(values: pd.Series) -> pd.DataFrame:
    """Turn the last index level into columns, with all labels in the order of their first use."""
    rows = values.index.droplevel(-1).unique()
    columns = values.index.unique(-1)
    # unstack(sort=False) puts values under the wrong labels in pandas 2.
    return values.unstack().reindex(index=rows, columns=columns)
