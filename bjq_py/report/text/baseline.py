"""Covariates by group, as a paper's first table has them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bjq_py.analysis.numbers import count_and_share, decimal, places_for
from bjq_py.analysis.wording import Wording
from bjq_py.arrays import Bools, Floats
from bjq_py.inference.effects.subgroups import FEW_VALUES, subgroups
from bjq_py.report.blocks import text_table
from bjq_py.trial.covariates.encoding import Variable

NOTE = "Figures are the median (quartiles), or n (%) of those with a value."


def describe_groups(
    covariates: Sequence[tuple[Variable, Floats]], groups: Mapping[str, Bools], words: Wording
) -> pd.DataFrame:
    """One row for each number and each 0/1 covariate, and a group of rows for each category."""
    rows = {}
    for variable, column in covariates:
        name = variable.name
        known = ~np.isnan(column)
        values = np.unique(column[known])
        if variable.levels is None and len(values) > FEW_VALUES:
            rows["", words.column(name)] = [
                _quartiles(column, own & known) for own in groups.values()
            ]
            continue
        levels = subgroups(variable, column[known], None)
        is_flag = variable.levels is None and set(levels) == {0, 1}
        for level, members in list(levels.items())[is_flag:]:
            key = (
                ("", words.level(name, level))
                if is_flag
                else (words.column(name), words.value(name, level))
            )
            rows[key] = [
                count_and_share(members[own[known]].sum(), own[known].sum())
                for own in groups.values()
            ]
    return text_table(rows, [f"{name} (n\u00a0=\u00a0{own.sum()})" for name, own in groups.items()])


def _quartiles(column: Floats, among: Bools) -> str:
    if not among.any():
        return ""
    ends = np.nanquantile(column, [0.25, 0.75])
    size = min(abs(ends).max(), 10 * np.ptp(ends)) or np.nanmax(abs(column))
    places = places_for(float(size))
    whole = np.nanmax(column % 1) == 0
    texts = [decimal(each, places) for each in np.quantile(column[among], [0.5, 0.25, 0.75])]
    if whole and places:
        texts = [text.rstrip("0").rstrip(".") for text in texts]
    return "{} ({} to {})".format(*texts)
