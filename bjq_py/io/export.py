"""Recommendations and tables of results, for a spreadsheet."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from bjq_py.arrays import Bools
from bjq_py.learners.base import Learner, QValueLearner

_FORMULA = re.compile(r"(?![-+]?[0-9.]+\Z)\s*[-=+@\t\r]")


def recommendations_csv(
    regime: Learner,
    patients: pd.DataFrame,
    stages: Iterable[int],
    ids: pd.Series | None,
    is_trimmed: Bools | None = None,
) -> str:
    """Each patient's identifier or row number, and each stage's arm and Q-values."""
    numbered = pd.Series(range(1, len(patients) + 1), patients.index, name="row")
    columns = [numbered if ids is None else ids]
    # A learner from elsewhere need not say how many stages it has.
    stages = list(stages)
    n_stages = len(getattr(regime, "stages_", stages))
    for stage in stages:
        prefix = f"stage{stage}_" if n_stages > 1 else ""
        columns.append(regime.recommend(patients, stage).rename(f"{prefix}recommended"))
        if isinstance(regime, QValueLearner):
            q_values = regime.q_values(patients, stage)
            columns += [q.rename(f"{prefix}q_{arm}") for arm, q in q_values.items()]
    if is_trimmed is not None and is_trimmed.any():
        columns.append(pd.Series(is_trimmed.astype(int), patients.index, name="trimmed"))
    return _csv(columns)


def table_csv(table: pd.DataFrame) -> str:
    """A table with its index, which is left unnamed if it has no name."""
    columns = []
    for j in range(table.index.nlevels):
        labels = table.index.get_level_values(j).to_series()
        columns.append(labels.rename(labels.name or ""))
    columns += [column for _, column in table.items()]
    return _csv([column.reset_index(drop=True) for column in columns])


def _csv(columns: list[pd.Series]) -> str:
    table = pd.concat([column.astype(object).map(_as_text) for column in columns], axis=1)
    return table.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")


def _as_text(value: Any) -> str:
    """A cell that no spreadsheet will run as a formula."""
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:z.15g}"
    return f"'{value}" if _FORMULA.match(str(value)) else str(value)
