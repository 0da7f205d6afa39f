"""How a report names columns, arms and the outcome."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bjq_py.analysis.numbers import Scale, places_for
from bjq_py.checks.columns import levels_of
from bjq_py.checks.messages import did_you_mean, listing
from bjq_py.checks.phrases import show, spelled
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.survival import GeometricMean, Incidence, RestrictedMean, SurvivalAt
from bjq_py.trial.objectives.utilities import QualityAdjusted
from bjq_py.trial.trial import Trial

# By the objective's class, the most special first: its name, its short name, and what it means.
_OUTCOMES: dict[type, tuple[str, str, str]] = {
    QualityAdjusted: (
        "quality-adjusted restricted mean survival time (RMST) to {time}",
        "quality-adjusted RMST",
        "the mean time without the event up to {time}, weighted by each treatment's utility",
    ),
    RestrictedMean: (
        "restricted mean survival time (RMST) to {time}",
        "RMST",
        "the mean time without the event up to {time}",
    ),
    SurvivalAt: (
        "survival probability at {time}",
        "survival probability",
        "the probability of being without the event at {time}",
    ),
    GeometricMean: (
        "geometric mean survival time to {time}",
        "geometric mean time",
        "the geometric mean of the time without the event, cut off at {time}",
    ),
    Incidence: (
        "cumulative incidence of {cause} by {time}",
        "cumulative incidence",
        "the probability of failing from that cause by {time}, so lower is better",
    ),
}


@dataclass(frozen=True)
class Wording:
    """The ``labels`` are by column, and the ``value_labels`` by column and value."""

    trial: Trial
    objective: Objective
    confidence: float
    time_unit: str
    labels: Mapping[Hashable, str]
    value_labels: Mapping[Hashable, Mapping[Any, str]]

    @classmethod
    def of(
        cls,
        trial: Trial,
        objective: Objective,
        confidence: float,
        time_unit: str | None,
        given: Mapping[Any, str] | None,
    ) -> "Wording":
        """The labels of the trial's file, with those that are ``given`` on top."""
        frame = trial.frame
        labels = dict(frame.attrs.get("labels", {}))
        values = {name: dict(own) for name, own in frame.attrs.get("value_labels", {}).items()}
        flags = [name for name, kind in frame.dtypes.items() if pd.api.types.is_bool_dtype(kind)]
        values = {name: {1: "yes", 0: "no"} for name in flags} | values
        for key, text in (given or {}).items():
            name, *code = key if isinstance(key, tuple) and key not in frame else [key]
            if name not in frame:
                raise ValueError(
                    f"There is no column {show(name)} to label.{did_you_mean(name, frame)}"
                )
            if not code:
                labels[name] = str(text)
            elif code[0] in (found := levels_of(frame[name])):
                values.setdefault(name, {})[code[0]] = str(text)
            else:
                raise ValueError(
                    f"Column {show(name)} has no value {show(code[0])} to label, only "
                    f"{listing(found, most=20)}."
                )
        time_unit = trial.coding.time_unit if time_unit is None else time_unit
        labels = _distinct({name: text for name, text in labels.items() if name in frame})
        values = {name: _distinct(own) for name, own in values.items()}
        return cls(trial, objective, confidence, time_unit, labels, values)

    def column(self, name: Hashable) -> str:
        """A column's label, or else its name."""
        return self.labels.get(name, str(name))

    def value(self, name: Hashable, value: Any) -> str:
        """A value's label, or else the value."""
        return self.value_labels.get(name, {}).get(value, spelled(value))

    def level(self, name: Hashable, value: Any) -> str:
        """Such as "stage = 4" or "sex is female"."""
        verb = "=" if self._needs_column(name, value) else "is"
        return f"{self.column(name)} {verb} {self.value(name, value)}"

    def arm(self, k: int, arm: Any) -> str:
        """An arm of stage k, with its column where it would say nothing alone."""
        name = self.trial.stages[k].treatment
        text = self.value(name, arm)
        if self._needs_column(name, arm):
            return f"{name} = {text}"
        return f"arm {text}" if len(text) == 1 else text

    def arms(self, k: int) -> list[str]:
        """All the arms of stage k."""
        return [self.arm(k, arm) for arm in self.trial.timelines[k].arms]

    def features(self, k: int) -> dict[str, str]:
        """The label of each feature of stage k."""
        found: dict[str, str] = {}
        for variable in self.trial.variables(k):
            levels = [(variable.levels or ())[code] for code in variable.shown_levels]
            words = [self.level(variable.name, level) for level in levels]
            found |= dict(
                zip(variable.feature_names, words or [self.column(variable.name)], strict=False)
            )
            found[f"{variable.name} is missing"] = f"{self.column(variable.name)} is missing"
        return found

    def decision(self, k: int) -> str:
        """A stage's number and treatment."""
        return f"Decision {k + 1} ({self.column(self.trial.stages[k].treatment)})"

    def at(self, k: int) -> str:
        """Such as " at decision 2" for a caption, or nothing if there is only one decision."""
        return f" at decision {k + 1}" if len(self.trial.stages) > 1 else ""

    def suffix(self, k: int) -> str:
        """What tells the files of stage k from those of the others."""
        return f"_stage{k + 1}" if len(self.trial.stages) > 1 else ""

    def time(self, time: float) -> str:
        """Such as "60 months"."""
        return f"{time:.6g} {self.time_unit}" if self.time_unit else f"time {time:.6g}"

    @property
    def time_axis(self) -> str:
        """The label of an axis of follow-up."""
        return f"Time ({self.time_unit or self.column(self.trial.time)})"

    @property
    def cause(self) -> str:
        """The cause of interest, if there is one."""
        name = self.trial.event
        cause = getattr(self.objective, "cause", 1)
        text = self.value(name, cause)
        return f"cause {text}" if self._needs_column(name, cause) else f"\u201c{text}\u201d"

    @property
    def outcome(self) -> str:
        """The objective in the field's terms."""
        return self._outcome(0)

    @property
    def short_outcome(self) -> str:
        """The objective in a few words, for a heading."""
        return self._outcome(1)

    @property
    def meaning(self) -> str:
        """The objective in plain words."""
        return self._outcome(2, self.objective.meaning)

    @property
    def is_ratio(self) -> bool:
        """Whether two arms are compared by a ratio."""
        return isinstance(self.objective, GeometricMean)

    @property
    def effect(self) -> str:
        """How two arms are compared."""
        return "ratio of" if self.is_ratio else "difference in"

    @property
    def gain(self) -> str:
        """What a change for the better is."""
        return "gain" if self.objective.higher_is_better else "reduction"

    @property
    def values(self) -> Scale:
        """The scale of the objective itself."""
        if isinstance(self.objective, SurvivalAt | Incidence):
            return Scale("%", self.confidence, places=1, factor=100)
        if isinstance(self.objective, RestrictedMean | GeometricMean):
            return Scale(self.time_unit, self.confidence, places_for(self.objective.cutoff))
        return Scale("", self.confidence)

    @property
    def differences(self) -> Scale:
        """The scale of a difference between two values."""
        if self.values.unit == "%":
            return replace(self.values, unit="percentage points")
        return self.values

    @property
    def effects(self) -> Scale:
        """The scale of an arm's effect against another."""
        return Scale("", self.confidence, null=1) if self.is_ratio else self.differences

    @property
    def benefits(self) -> Scale:
        """The scale of a difference in mean rewards."""
        return Scale("on the log scale", self.confidence) if self.is_ratio else self.differences

    def _needs_column(self, name: Hashable, value: Any) -> bool:
        """Whether the value says nothing alone."""
        return bool(
            re.fullmatch(r"yes|no|true|false|-?[\d.]+", self.value(name, value), re.IGNORECASE)
        )

    def _outcome(self, part: int, otherwise: str | None = None) -> str:
        for kind, names in _OUTCOMES.items():
            if isinstance(self.objective, kind):
                return names[part].format(time=self.time(self.objective.cutoff), cause=self.cause)
        return otherwise or str(self.objective)


def _distinct(labels: Mapping[Any, str]) -> dict[Any, str]:
    """Leave out blank labels, and tell equal ones apart by what they stand for."""
    counts = Counter(labels.values())
    return {
        key: text if counts[text] == 1 else f"{text} ({spelled(key)})"
        for key, text in labels.items()
        if text and text.strip()
    }
