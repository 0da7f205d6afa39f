"""Each patient's way through the stages, as arrays."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.columns import as_times, codes_of, is_missing, levels_of, refuse
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import either, show
from bjq_py.checks.warning import warn
from bjq_py.survival.censored import LEFT_CENSORED, Censored, merge_ties, snap, time_between
from bjq_py.trial.arms.deviations import find_deviations
from bjq_py.trial.sampling.sampling_design import SamplingDesign
from bjq_py.trial.stage import Stage

# A column with more values than this is surely not the treatment. It is a convention.
_MOST_ARMS = 100
# So many patients seldom all get one arm by chance.
_MANY_AT_ZERO = 10


@dataclass(frozen=True)
class StageTimeline:
    """The patients who reached one decision. Every array has an entry for each of them."""

    arms: list[Any]
    # Their positions in the trial.
    rows: Ints
    # The position in ``arms``, or -1 for a patient who was censored at the decision, untreated.
    arm: Ints
    # Both count from the first decision.
    start: Floats
    end: Floats
    duration: Floats
    # The stage ends in an event of some cause above 0, in the next decision, or in censoring.
    cause: Ints
    moved_on: Bools
    # Shared by the patients who got the same arms, up to and including this one. Over many
    # visits, only the last two arms count.
    sequence: Ints
    # Shared by the patients to whom the protocol gave the same choice here.
    group: Ints
    # Whether their arm was not part of that choice.
    deviated: Bools
    # These have cause 0, and had their event before ``end``.
    left_censored: Bools
    sample: SamplingDesign
    # Whether these arms were randomized within the sample's strata, as only the first can be.
    is_stratified: bool = False

    @classmethod
    def just_begun(cls, arms: list[Any], start: Floats) -> "StageTimeline":
        """The timeline of patients who have reached a decision, and been followed no further."""
        rows = np.arange(len(start))
        zeros = np.zeros(len(start), dtype=int)
        nobody = np.zeros(len(start), dtype=bool)
        return cls(
            arms=arms,
            rows=rows,
            arm=zeros - 1,
            start=start,
            end=start,
            duration=np.zeros(len(start)),
            cause=zeros,
            moved_on=nobody,
            sequence=zeros,
            group=zeros,
            deviated=nobody,
            left_censored=nobody,
            sample=SamplingDesign.of(rows),
        )

    @property
    def died(self) -> Bools:
        """Whether the stage ended in an event."""
        return self.cause > 0

    @property
    def ended(self) -> Bools:
        """Whether the stage was seen to its end."""
        return self.died | self.moved_on

    def durations(self) -> Censored:
        """The times to the stage's end, as a model takes them."""
        times = self.sample.censored(self.duration, self.ended)
        times.status[self.left_censored] = LEFT_CENSORED
        return times

    def take(self, which: Bools | Ints) -> "StageTimeline":
        """Select patients."""
        arrays: dict[str, Any] = {
            name: value[which]
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        return replace(self, sample=self.sample.take(which), **arrays)

    def aligned(self, horizon: float) -> "StageTimeline":
        """The timeline with the times that differ from the horizon only by rounding put on it."""
        start = snap(self.start, horizon)
        end = snap(self.end, horizon)
        if (start == self.start).all() and (end == self.end).all():
            return self
        return replace(self, start=start, end=end, duration=time_between(start, end))

    def among(self, patients: Ints, n_patients: int) -> "StageTimeline":
        """The timeline in a trial made of these rows of the present one, which may repeat."""
        position = np.full(n_patients, -1)
        position[self.rows] = np.arange(len(self.rows))
        reached = position[patients] >= 0
        taken = self.take(position[patients[reached]])
        return replace(taken, rows=np.flatnonzero(reached))


def arms_in_words(timelines: Sequence[StageTimeline], row: int) -> str:
    """The arms that one row of the trial got in these stages, such as "'A' then 'C'"."""
    labels = []
    for timeline in timelines:
        arm = timeline.arm[np.searchsorted(timeline.rows, row)]
        labels.append(show(timeline.arms[arm]))
    return " then ".join(labels)


def read_timelines(
    frame: pd.DataFrame, stages: Sequence[Stage], time: Floats, cause: Ints
) -> tuple[list[StageTimeline], StageTimeline]:
    """Check that the decisions follow each other within follow-up, and lay them out.

    The second result is the whole follow-up, as if it were one stage.
    """
    _require_first_treatment(frame[stages[0].treatment])
    recorded_starts = [as_times(frame[stage.start], allow_missing=True) for stage in stages[1:]]
    time, *later_starts = merge_ties(np.array([time, *recorded_starts]))
    starts: list[Floats] = [np.zeros(len(frame))]
    for k, start in enumerate(later_starts, start=1):
        _check_start(frame, stages=stages, k=k, start=start, previous_start=starts[-1], time=time)
        _warn_if_zero_filled(frame, stages[k], start)
        # An event at the moment of a decision that was never made belongs to the stage before.
        never_decided = is_missing(frame[stages[k].treatment]) & (cause > 0)
        starts.append(np.where(never_decided, np.nan, start))
    next_starts = [*starts[1:], np.full(len(frame), np.nan)]

    timelines = []
    sequence_so_far = np.zeros(len(frame), dtype=int)
    for stage, start, next_start in zip(stages, starts, next_starts, strict=True):
        rows = np.flatnonzero(~np.isnan(start))
        treatment = frame[stage.treatment].iloc[rows]
        arms = _arms_of(treatment)
        arm = codes_of(treatment, arms)
        moved_on = ~np.isnan(next_start[rows])
        end = np.where(moved_on, next_start[rows], time[rows])
        keys = [frame[name].iloc[rows] for name in stage.arms_depend_on]
        key_codes = [codes_of(key, levels_of(key)) for key in keys]
        group = _combined(sequence_so_far[rows], key_codes)
        sequence = _combined(sequence_so_far[rows], [arm])
        sequence_so_far[rows] = sequence
        timeline = StageTimeline(
            arms=arms,
            rows=rows,
            arm=arm,
            start=start[rows],
            end=end,
            duration=time_between(start[rows], end),
            cause=np.where(moved_on, 0, cause[rows]),
            moved_on=moved_on,
            sequence=sequence,
            group=group,
            deviated=find_deviations(stage, arms=arms, group=group, arm=arm),
            left_censored=np.zeros(len(rows), dtype=bool),
            sample=SamplingDesign.of(rows),
        )
        timelines.append(timeline)
    nobody = np.zeros(len(frame), dtype=bool)
    follow_up = replace(timelines[0], end=time, duration=time, cause=cause, moved_on=nobody)
    return timelines, follow_up


def _require_first_treatment(treatment: pd.Series) -> None:
    # In a condition, only a name with odd characters needs quotes.
    is_plain = re.fullmatch(r"[\w.]+", str(treatment.name))
    name = treatment.name if is_plain else show(treatment.name)
    remedy = either(
        "Remove the patients who got no first treatment.",
        f'Leave them out with --where "{name} is not missing".',
    )
    refuse(treatment, is_missing(treatment), "is missing", remedy)


def _arms_of(treatment: pd.Series) -> list[Any]:
    arms = levels_of(treatment)
    if len(arms) > _MOST_ARMS:
        raise ValueError(
            f"Column {show(treatment.name)} has {len(arms)} different values, and the limit "
            f"is {_MOST_ARMS} arms. Is it the treatment?"
        )
    if len(set(map(str, arms))) < len(arms):
        raise ValueError(
            f"Column {show(treatment.name)} has the arms {listing(arms, most=20)}, of which "
            "two are written alike. Make them all text or all numbers."
        )
    return arms


def _combined(codes: Ints, others: Sequence[Ints]) -> Ints:
    """One code, from 0, for each combination of codes that are -1 or more."""
    codes = np.unique(codes, return_inverse=True)[1]
    for other in others:
        n_values = other.max(initial=0) + 2
        codes = np.unique(codes * n_values + other, return_inverse=True)[1]
    return codes


def _check_start(
    frame: pd.DataFrame,
    *,
    stages: Sequence[Stage],
    k: int,
    start: Floats,
    previous_start: Floats,
    time: Floats,
) -> None:
    """Require decision k to follow the one before within follow-up, and to match its treatment."""
    column = frame[stages[k].start]
    treatment = frame[stages[k].treatment]
    reached = ~np.isnan(start)
    treated = ~is_missing(treatment)
    stage = f"stage {k + 1}"
    leave_empty = "Leave both empty for a patient who never reached it."
    refuse(
        column,
        where=start > time,
        problem=f"starts {stage} after the end of follow-up",
        remedy="Start times and follow-up both count from the first decision, in the same units.",
    )
    refuse(
        treatment,
        where=treated & ~reached,
        problem=f"gives a treatment at {stage}, but {show(column.name)} has no start time,",
        remedy=leave_empty,
    )
    refuse(
        column,
        where=reached & is_missing(frame[stages[k - 1].treatment]),
        problem=f"starts {stage} with no treatment at stage {k}",
        remedy="A patient cannot skip a stage.",
    )
    refuse(
        column,
        where=start < previous_start,
        problem=f"starts {stage} before stage {k}",
        remedy="Start times count from the first decision, not from the one before.",
    )
    refuse(
        treatment,
        where=reached & ~treated & (start < time),
        problem=f"is missing although follow-up goes on after {stage} starts",
        remedy="Give these patients an arm such as 'none', or censor them at that start. "
        + leave_empty,
    )
    if not treated.any():
        raise ValueError(f"No patient has a treatment in column {show(treatment.name)} ({stage}).")


def _warn_if_zero_filled(frame: pd.DataFrame, stage: Stage, start: Floats) -> None:
    """Some files give those who never reached a decision the start time 0 and the first arm."""
    at_zero = frame[stage.treatment][start == 0].dropna()
    if len(at_zero) >= _MANY_AT_ZERO and at_zero.nunique() == 1 and (start > 0).any():
        warn(
            f"Column {show(stage.start)} is 0 for {len(at_zero)} patients, who all have the arm "
            f"{show(at_zero.iloc[0])} in {show(stage.treatment)}. They count as having got that "
            "arm at once.",
            kind="zero start",
            remedy="If they never reached this decision, make both columns missing for them.",
            columns=[stage.start, stage.treatment],
            size=len(at_zero),
        )
