"""Levels of a covariate that an arm never had, or hardly (docs/methods.md, "Open arms")."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import bdtr

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.phrases import show
from bjq_py.schema.kinds import INTEGER, NUMBER, Sizes
from bjq_py.schema.records import saved
from bjq_py.trial.arms.deviations import count_arms, is_handful
from bjq_py.trial.covariates.encoding import Variable, read_values
from bjq_py.trial.follow_up.timeline import StageTimeline

# A number with this many values or fewer may be a code.
_FEW_VALUES, _ROWS_TO_SCREEN = 5, 200
# The chance that a randomized trial has any arm closed to any level.
_FALSE_CLOSURES = 0.01
_WORTH_A_WARNING = 5


def _is_in_range(level: "LackingLevel", sizes: Sizes) -> str | None:
    known = level.variable in range(sizes["variables"]) and level.arm in range(sizes["arms"])
    return None if known else "names an unknown variable or arm"


@saved("closed_level", check=_is_in_range, variable=INTEGER, value=NUMBER, arm=INTEGER)
@dataclass(frozen=True)
class LackingLevel:
    """An arm lacks the patients with this value of the history's variable at this position."""

    variable: int
    value: float
    arm: int
    closed: bool = True

    def condition(self, variables: Sequence[Variable]) -> str:
        """The covariate and the level in the user's words, such as histology='rare'."""
        own = variables[self.variable]
        return f"{own.name}={show(own.levels[int(self.value)] if own.levels else self.value)}"


def find_lacking_levels(
    variables: Sequence[Variable], table: pd.DataFrame, stage: StageTimeline, kept_open: Bools
) -> list[LackingLevel]:
    """An arm is ``closed`` to a level if chance does not explain the lack."""
    treated = (stage.arm >= 0) & ~stage.deviated
    by_group = count_arms(stage.group[treated], stage.arm[treated], len(stage.arms))
    stage, table = stage.take(treated), table if treated.all() else table[treated]
    shares = (by_group / np.maximum(by_group.sum(axis=1, keepdims=True), 1))[stage.group]
    cells, chances = [], []
    for j, values, level in _coded(variables, table):
        counts, chance, size = _chance_of_lacking(level, stage, shares)
        lacking = ((counts == 0) | is_handful(counts)) & ~kept_open & (size > 0)
        notable = (counts == 0) & (size >= _WORTH_A_WARNING) & (variables[j].levels is not None)
        chances.append(chance[: len(values)].ravel())
        cells += [
            (j, float(values[code]), arm, chance[code, arm], notable[code, arm])
            for code, arm in np.argwhere(lacking[: len(values)]).tolist()
        ]
    ordered = np.sort(np.concatenate([[], *chances]))
    totals, found = np.cumsum(ordered), []
    for j, value, arm, chance, notable in cells:
        # How many lacks at least this unlikely a randomized trial would show.
        closed = bool(totals[np.searchsorted(ordered, chance, "right") - 1] < _FALSE_CLOSURES)
        if closed or notable:
            found.append(LackingLevel(j, value, arm, closed))
    return found


def levels_of_only(levels: Sequence[LackingLevel], kept: Sequence[int]) -> list[LackingLevel]:
    """The lacking levels of a history that keeps only the variables at these positions."""
    return [
        replace(level, variable=kept.index(level.variable))
        for level in levels
        if level.variable in kept
    ]


def withheld_arms(levels: Sequence[LackingLevel], values: Floats, available: Bools) -> Bools:
    """By patient and arm, whether one of their levels closes it. One arm always stays open."""
    withheld = np.zeros(available.shape, dtype=bool)
    for level in levels:
        withheld[:, level.arm] |= values[:, level.variable] == level.value
    return withheld & (available & ~withheld).any(axis=1, keepdims=True)


def _coded(
    variables: Sequence[Variable], table: pd.DataFrame
) -> Iterator[tuple[int, Floats, Ints]]:
    """For each variable with few values: those, and each row's among them. Missing comes last."""
    first = np.sort(read_values(variables, table.head(_ROWS_TO_SCREEN)), axis=0)
    for j, steps in enumerate((np.diff(first, axis=0) > 0).sum(axis=0)):
        if variables[j].levels or steps < _FEW_VALUES:
            column = variables[j].read(table[variables[j].name])
            values = np.unique(column[~np.isnan(column)])
            if len(values) > 1 and (variables[j].levels or len(values) <= _FEW_VALUES):
                yield j, values, np.searchsorted(values, column)


def _chance_of_lacking(
    level: Ints, stage: StageTimeline, shares: Floats
) -> tuple[Ints, Floats, Ints]:
    """By level and arm: who got it, the chance of so few or of none, and who could have."""
    counts = count_arms(level, stage.arm, len(stage.arms))
    size, total = (
        np.column_stack([np.bincount(level, column) for column in each.T])
        for each in (shares > 0, shares)
    )
    units, few = size, np.where(is_handful(counts), counts, 0)
    if stage.sample.clustered:
        clusters = pd.Series(stage.sample.cluster).groupby(level).nunique()
        units = np.minimum(
            size, clusters.reindex(range(len(size)), fill_value=0).to_numpy()[:, None]
        )
    chance = bdtr(
        np.minimum(few, units), units.astype(int), np.minimum(total / np.maximum(size, 1), 1)
    )
    return counts, chance, size.astype(int)
