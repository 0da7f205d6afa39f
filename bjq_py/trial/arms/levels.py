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
_FEW_VALUES = 5
# Most numbers show more values than that in so many rows, and the rest need not be read.
_ROWS_TO_SCREEN = 200
# The probability that a randomized trial has any arm closed to any level.
_FALSE_CLOSURES = 0.01
# A lack that chance explains is reported only for a level of this many patients. A convention.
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
        variable = variables[self.variable]
        level = variable.levels[int(self.value)] if variable.levels else self.value
        return f"{variable.name}={show(level)}"


def find_lacking_levels(
    variables: Sequence[Variable], table: pd.DataFrame, timeline: StageTimeline, kept_open: Bools
) -> list[LackingLevel]:
    """The levels that an arm lacks. It is ``closed`` to one if chance does not explain the lack.

    Under randomization, each level and arm has a binomial probability p of so few patients. The
    sum of all the p that are no larger is how many lacks this unlikely a randomized trial would
    show, and an arm is closed where that is below ``_FALSE_CLOSURES``.
    """
    treated = (timeline.arm >= 0) & ~timeline.deviated
    timeline = timeline.take(treated)
    if not treated.all():
        table = table[treated]
    by_group = count_arms(timeline.group, timeline.arm, len(timeline.arms))
    group_sizes = np.maximum(by_group.sum(axis=1, keepdims=True), 1)
    propensity = (by_group / group_sizes)[timeline.group]

    candidates = []
    all_p_values: list[Floats] = [np.empty(0)]
    for j, values, level in _discrete_variables(variables, table):
        counts, p_values, n_eligible = _test_for_lack(level, timeline, propensity)
        lacking = ((counts == 0) | is_handful(counts)) & ~kept_open & (n_eligible > 0)
        is_category = variables[j].levels is not None
        notable = (counts == 0) & (n_eligible >= _WORTH_A_WARNING) & is_category
        # A row beyond the values is that of the patients whose value is missing.
        all_p_values.append(p_values[: len(values)].ravel())
        for code, arm in np.argwhere(lacking[: len(values)]).tolist():
            candidate = LackingLevel(j, float(values[code]), arm)
            candidates.append((candidate, p_values[code, arm], notable[code, arm]))

    ordered = np.sort(np.concatenate(all_p_values))
    expected_lacks = np.cumsum(ordered)
    levels = []
    for candidate, p_value, is_notable in candidates:
        rank = np.searchsorted(ordered, p_value, side="right") - 1
        closed = bool(expected_lacks[rank] < _FALSE_CLOSURES)
        if closed or is_notable:
            levels.append(replace(candidate, closed=closed))
    return levels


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
    has_another = (available & ~withheld).any(axis=1, keepdims=True)
    return withheld & has_another


def _discrete_variables(
    variables: Sequence[Variable], table: pd.DataFrame
) -> Iterator[tuple[int, Floats, Ints]]:
    """Each variable with few values: its position, its values, and each row's place among them.

    A missing value has the place after the last.
    """
    screened = np.sort(read_values(variables, table.head(_ROWS_TO_SCREEN)), axis=0)
    n_screened_values = 1 + (np.diff(screened, axis=0) > 0).sum(axis=0)
    for j, variable in enumerate(variables):
        if not variable.levels and n_screened_values[j] > _FEW_VALUES:
            continue
        column = variable.read(table[variable.name])
        values = np.unique(column[~np.isnan(column)])
        if len(values) > 1 and (variable.levels or len(values) <= _FEW_VALUES):
            yield j, values, np.searchsorted(values, column)


def _test_for_lack(
    level: Ints, timeline: StageTimeline, propensity: Floats
) -> tuple[Ints, Floats, Ints]:
    """By level and arm: how many got it, the probability of so few, and how many could have.

    The probability is that of none, unless a handful got it. ``propensity`` is by patient and arm.
    """
    counts = count_arms(level, timeline.arm, len(timeline.arms))
    n_eligible = np.column_stack([np.bincount(level, of_arm > 0) for of_arm in propensity.T])
    expected = np.column_stack([np.bincount(level, of_arm) for of_arm in propensity.T])
    mean_propensity = np.minimum(expected / np.maximum(n_eligible, 1), 1)
    n_units = n_eligible
    if timeline.sample.clustered:
        n_clusters = pd.Series(timeline.sample.cluster).groupby(level).nunique()
        n_clusters = n_clusters.reindex(range(len(n_eligible)), fill_value=0)
        n_units = np.minimum(n_eligible, n_clusters.to_numpy()[:, None])
    so_few = np.minimum(np.where(is_handful(counts), counts, 0), n_units)
    p_values = bdtr(so_few, n_units.astype(int), mean_propensity)
    return counts, p_values, n_eligible.astype(int)
