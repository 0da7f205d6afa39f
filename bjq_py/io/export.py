"""Recommendations and tables of results, for a spreadsheet."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools
from bjq_py.checks.warning import located
from bjq_py.exceptions import DataWarning
from bjq_py.learners.base import Learner, QValueLearner

_NUMBER = "{:z.15g}"
_FORMULA = re.compile(r"(?![-+]?[0-9.]+\Z)\s*[-=+@\t\r]")


def recommendations_csv(
    regime: Learner,
    patients: pd.DataFrame,
    stages: Iterable[int],
    ids: pd.Series | None,
    is_trimmed: Bools | None = None,
) -> str:
    """Each patient's identifier or row number, each stage's arm and Q-values, and its answers."""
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
    for stage in stages:
        if isinstance(regime, Learner) and regime.has_intervals(stage - 1):
            prefix = f"stage{stage}_" if n_stages > 1 else ""
            answers = _answers(regime, patients, stage).add_prefix(prefix)
            columns += [column for _, column in answers.items()]
    return _csv(columns)


def _answers(regime: Learner, patients: pd.DataFrame, stage: int) -> pd.DataFrame:
    """The recommended arm's contrast with the next best, for the patients who have a choice."""
    # The recommendations have reported what is amiss with these patients.
    with located(ignore=(DataWarning,)):
        answers = regime.answers(patients, stage)
    pair = regime.choice_and_runner_up(answers)
    has_choice = pair[0] != pair[1]
    words = {
        "next_best": [answers.stage.arms[arm] for arm in pair[1]],
        "reasons": answers.leading_reasons(pair),
    }
    table = answers.by_row(pd.DataFrame(words, dtype=object))
    contrasts = regime.contrast_of(answers, pair, confidence=0.95)
    for position, (name, column) in enumerate(contrasts.items(), start=1):
        table.insert(position, "contrast" if name == "estimate" else name, column.to_numpy())
    is_shown = answers.patients.reached.copy()
    is_shown[is_shown] = has_choice
    table.iloc[~is_shown] = np.nan
    return table


def table_csv(table: pd.DataFrame) -> str:
    """A table with its index, which is left unnamed if it has no name."""
    columns = []
    for j in range(table.index.nlevels):
        labels = table.index.get_level_values(j).to_series()
        columns.append(labels.rename(labels.name or ""))
    columns += [column for _, column in table.items()]
    return _csv([column.reset_index(drop=True) for column in columns])


def _csv(columns: list[pd.Series]) -> str:
    table = pd.concat([_column_as_text(column) for column in columns], axis=1)
    return table.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")


def _column_as_text(column: pd.Series) -> pd.Series:
    if column.dtype != float:
        return column.astype(object).map(_as_text)
    # A column of floats needs none of the checks on each cell.
    return column.map(_NUMBER.format, na_action="ignore").where(column.notna(), "")


def _as_text(value: Any) -> str:
    """A cell that no spreadsheet will run as a formula."""
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return _NUMBER.format(value)
    return f"'{value}" if _FORMULA.match(str(value)) else str(value)
