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
from bjq_py.checks.messages import rows, show, warn
from bjq_py.schema.kinds import ListOf, flags, integers
from bjq_py.schema.records import Field, One, saved
from bjq_py.trial.encoding import Variable
from bjq_py.trial.trial import Trial

# Seeing no patient where this many are expected happens by chance once in 20,000 times.
_EXPECTED_PATIENTS = 10
_FEW_VALUES = 5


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
    """An arm is open to a patient if the trial gave it to someone with the same key values.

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
        """Learn the options from the patients who reached stage k (from 0)."""
        timeline, earlier = trial.timelines[k], [stage.treatment for stage in trial.stages[:k]]
        names = list(dict.fromkeys([*earlier, *trial.stages[k].arms_depend_on]))
        patients = trial.patients_at(k, names)
        keys = [Variable(name, tuple(levels_of(patients[name]))) for name in names]
        groups, group_of_row = _groups(keys, patients)
        treated = timeline.arm >= 0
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


def warn_if_arm_withheld(
    variable: Variable, values: Floats, available: Bools, arm: Ints, arms: Sequence[Any]
) -> None:
    """Warn if a covariate with few values rules out an arm, for the protocol probably did."""
    distinct = np.unique(values[~np.isnan(values)])
    if variable.levels is None and len(distinct) > _FEW_VALUES:
        return
    for code, label in enumerate(arms):
        candidates = available[:, code] & (arm >= 0)
        given = arm[candidates] == code
        for value in distinct:
            group = values[candidates] == value
            if not given[group].any() and group.sum() * given.mean() >= _EXPECTED_PATIENTS:
                level = value if variable.levels is None else variable.levels[int(value)]
                warn(
                    f"None of the {group.sum()} patients with {variable.name}={show(level)} got "
                    f"arm {show(label)}, so its Q-values for them are guesses. If they could not "
                    f"get it, say so with Stage(..., arms_depend_on=[{show(variable.name)}])."
                )
                return
