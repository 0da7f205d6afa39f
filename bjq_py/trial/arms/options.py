"""Which arms each patient could get."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.columns import is_missing, levels_of, refuse
from bjq_py.checks.messages import listing, rows
from bjq_py.checks.phrases import show
from bjq_py.checks.warning import warn
from bjq_py.exceptions import AssumptionWarning
from bjq_py.schema.kinds import ListOf, flags, integers
from bjq_py.schema.records import Field, One, saved
from bjq_py.trial.arms.levels import LackingLevel
from bjq_py.trial.covariates.encoding import Variable
from bjq_py.trial.trial import Trial

_MOST_NAMED = 5


def _names_levels(options: "ArmOptions", _: object) -> str | None:
    sizes = [len(key.levels or ()) for key in options.keys]
    sound = ((options.codes >= 0) & (options.codes < sizes)).all()
    return None if sound else "names a level that its key lacks"


@saved(
    "open_arms",
    check=_names_levels,
    keys=ListOf(One("variable"), "keys"),
    groups=Field(integers("groups", "keys"), "codes"),
    is_open=flags("groups", "arms"),
)
@dataclass(frozen=True)
class ArmOptions:
    """An arm is open to a patient if the protocol gave it to someone with the same key values.

    Each group of such patients has a row of ``codes``, its positions among each key's levels.
    """

    keys: Sequence[Variable]
    codes: Ints
    is_open: Bools

    @cached_property
    def open_arms(self) -> dict[tuple[int, ...], Bools]:
        """Each group's open arms, by its codes."""
        return dict(zip(map(tuple, self.codes.tolist()), self.is_open, strict=True))

    @classmethod
    def observe(cls, trial: Trial, k: int) -> "ArmOptions":
        """Learn the options from the patients who reached stage k."""
        timeline, earlier = trial.timelines[k], [stage.treatment for stage in trial.stages[:k]]
        names = list(dict.fromkeys([*earlier, *trial.stages[k].arms_depend_on]))
        patients = trial.patients_at(k, names)
        keys = [Variable(name, tuple(levels_of(patients[name]))) for name in names]
        groups, group_of_row = _groups(keys, patients)
        treated = (timeline.arm >= 0) & ~timeline.deviated
        given = np.zeros((len(groups), len(timeline.arms)), dtype=bool)
        given[group_of_row[treated], timeline.arm[treated]] = True
        order = sorted(range(len(groups)), key=groups.__getitem__)
        return cls(keys, np.array(groups, dtype=int)[order], given[order])

    def groups(self, patients: pd.DataFrame) -> tuple[list[tuple[int, ...]], Ints]:
        """The key values found, as positions among each key's levels, and each patient's."""
        return _groups(self.keys, patients)

    def available(self, patients: pd.DataFrame) -> Bools:
        """One row per patient and one column per arm."""
        groups, group_of_row = self.groups(patients)
        closed = np.zeros(self.is_open.shape[1], dtype=bool)
        table = np.array([closed, *(self.open_arms.get(group, closed) for group in groups)])
        available = table[group_of_row + 1]
        if (stranded := available.sum(axis=1) == 0).any():
            first = patients[stranded].iloc[[0]]
            history = " and ".join(f"{k.name}={show(first[k.name].iloc[0])}" for k in self.keys)
            raise ValueError(
                f"No training patient with {history} was treated at this stage, so no arm is "
                f"known to be open in {rows(patients.index, stranded)}."
            )
        return available

    def describe(self, arms: Sequence[Any]) -> list[str]:
        """A sentence for each set of open arms that lacks some."""
        limited = {tuple(each) for each in self.open_arms.values() if each.any() and not each.all()}
        return [
            f"If {self.who_has(np.array(is_open))}, the choice is limited to "
            f"{', '.join(str(arm) for arm in compress(arms, is_open))}."
            for is_open in sorted(limited, reverse=True)
        ]

    def who_has(self, is_open: Bools) -> str:
        """Say in the user's words which patients have just these arms open."""
        own = {group for group, arms in self.open_arms.items() if (arms == is_open).all()}
        others, needed = self.open_arms.keys() - own, list(range(len(self.keys)))

        def seen_by(keys: list[int], groups: Any) -> set[tuple[tuple[int, int], ...]]:
            return {tuple((j, group[j]) for j in keys) for group in groups}

        for j in range(len(self.keys)):
            if seen_by(fewer := [i for i in needed if i != j], own).isdisjoint(
                seen_by(fewer, others)
            ):
                needed = fewer
        return ", or ".join(
            " and ".join(
                f"{self.keys[j].name} is {(self.keys[j].levels or ())[code]}" for j, code in group
            )
            for group in sorted(seen_by(needed, own))
        )


def fits_open_arms(open_arms: Sequence[Bools], by_arm: Sequence[Floats]) -> str | None:
    """What is wrong with a saved rule, unless each set of open arms has a value for each."""
    fits = all(is_open.sum() == len(each) for is_open, each in zip(open_arms, by_arm, strict=True))
    return None if fits else "has values for other arms than are open"


def _groups(keys: Sequence[Variable], patients: pd.DataFrame) -> tuple[list[tuple[int, ...]], Ints]:
    group_of_row = np.zeros(len(patients), dtype=int)
    groups: list[tuple[int, ...]] = [()]
    for key in keys:
        column = patients[key.name]
        refuse(column, is_missing(column), "is missing", "It decides which arms a patient can get.")
        size = len(key.levels or ())
        group_of_row, found = pd.factorize(group_of_row * size + key.read(column).astype(int))
        groups = [(*groups[code // size], int(code % size)) for code in found]
    return groups, group_of_row


def warn_of_deviations(trial: Trial, k: int, options: ArmOptions) -> None:
    """Name the rows of stage k whose arm is closed to their group."""
    stage = trial.timelines[k]
    for arm in np.unique(stage.arm[stage.deviated]):
        strayed, label = stage.deviated & (stage.arm == arm), show(stage.arms[arm])
        alike = np.isin(stage.group, stage.group[strayed]) & (stage.arm >= 0)
        warn(
            f"Only {rows(trial.index[stage.rows], strayed)} got arm {label}, of {alike.sum()} "
            f"patients with the same {listing(key.name for key in options.keys)}. That is taken "
            "for a protocol deviation, so the arm stays closed to such patients. Correct the "
            f"rows, or open it with Stage(..., keep_open=[{label}]).",
            AssumptionWarning,
        )


def warn_of_lacking_levels(trial: Trial, k: int, recorded: Floats) -> None:
    """Name the rows of stage k with a level that some arm lacks."""
    stage, variables = trial.timelines[k], trial.variables(k)
    outcomes = {
        "closed": "Such an arm stays closed to those patients. If the protocol ruled it out, say "
        "so with Stage(..., arms_depend_on=[{name}]). To open it, give keep_open=[{arm}] there.",
        "cannot close": "The regime may still give them that arm, on no evidence, since {name} "
        "may not decide. Add it to tailor_on.",
        "stratum": "The regime may still give them that arm, on no evidence, since a stratum only "
        "adjusts. List {name} among the covariates too.",
        "open": "That may be chance, so the arm stays open, but its Q-values for them are "
        "borrowed from the other levels. Consider merging the rare levels of {name}.",
    }

    def fate(level: LackingLevel) -> str:
        if variables[level.variable].name in trial.added_strata:
            return "stratum"
        decides = variables[level.variable].name not in trial.only_adjusting[k]
        return "open" if not level.closed else "closed" if decides else "cannot close"

    for kind, outcome in outcomes.items():
        if not (levels := [each for each in trial.lacking_levels[k] if fate(each) == kind]):
            continue
        parts = []
        for level in levels[:_MOST_NAMED]:
            own = recorded[:, level.variable] == level.value
            given = np.sum(own & (stage.arm == level.arm))
            parts.append(
                f"Arm {show(stage.arms[level.arm])} had {f'only {given}' if given else 'none'} of "
                f"the {rows(trial.index[stage.rows], own)} with {level.condition(variables)}."
            )
        if len(levels) > _MOST_NAMED:
            parts.append(f"There are {len(levels) - _MOST_NAMED} more such cases.")
        name, arm = variables[levels[0].variable].name, stage.arms[levels[0].arm]
        warn(" ".join([*parts, outcome.format(name=show(name), arm=show(arm))]), AssumptionWarning)
