"""Each patient's way through the stages, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.columns import as_times, codes_of, is_missing, levels_of, refuse
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show
from bjq_py.survival.censored import LEFT_CENSORED, Censored, merge_ties, snap, time_between
from bjq_py.trial.arms.deviations import find_deviations
from bjq_py.trial.sampling.sampling_design import SamplingDesign
from bjq_py.trial.stage import Stage

_MOST_ARMS = 100


@dataclass(frozen=True)
class StageTimeline:
    """The patients who reached one decision.

    ``rows`` are their positions in the trial, and ``arm`` their position in ``arms``, or -1 if
    they were censored at the decision, untreated. The stage runs from ``start`` to ``end``, when
    the patient had an event of some ``cause`` above 0, ``moved_on`` to the next decision, or was
    censored. Patients share a ``sequence`` if they got the same arms up to this one, and a
    ``group`` if the protocol gave them the same choice here. They ``deviated`` if their arm was
    not part of that choice. The ``left_censored`` have cause 0, and had their event before ``end``.
    """

    arms: list[Any]
    rows: Ints
    arm: Ints
    start: Floats
    end: Floats
    duration: Floats
    cause: Ints
    moved_on: Bools
    sequence: Ints
    group: Ints
    deviated: Bools
    left_censored: Bools
    sample: SamplingDesign
    # Whether these arms were randomized within the sample's strata, as only the first can be.
    is_stratified: bool = False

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

    def open_arms(self) -> Bools:
        """By patient and arm, whether someone of their group got it by the protocol."""
        treated = (self.arm >= 0) & ~self.deviated
        given = np.zeros((self.group.max(initial=0) + 1, len(self.arms)), dtype=bool)
        given[self.group[treated], self.arm[treated]] = True
        return given[self.group]

    def take(self, which: Bools | Ints) -> "StageTimeline":
        """Select patients."""
        arrays: dict[str, Any] = {
            name: v[which] for name, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, sample=self.sample.take(which), **arrays)

    def aligned(self, horizon: float) -> "StageTimeline":
        """With the times that differ from the horizon only by rounding put on it."""
        start, end = snap(self.start, horizon), snap(self.end, horizon)
        if (start == self.start).all() and (end == self.end).all():
            return self
        return replace(self, start=start, end=end, duration=time_between(start, end))

    def among(self, patients: Ints, n_patients: int) -> "StageTimeline":
        """The stage in a trial made of these rows of the present one, which may repeat."""
        position = np.full(n_patients, -1)
        position[self.rows] = np.arange(len(self.rows))
        reached = position[patients] >= 0
        return replace(self.take(position[patients[reached]]), rows=np.flatnonzero(reached))


def read_timelines(
    frame: pd.DataFrame, stages: Sequence[Stage], time: Floats, cause: Ints
) -> tuple[list[StageTimeline], StageTimeline]:
    """Check that the decisions follow each other within follow-up, and lay them out.

    The second result is the whole follow-up, as if it were one stage.
    """
    first = frame[stages[0].treatment]
    refuse(
        first, is_missing(first), "is missing", "Remove the patients who got no first treatment."
    )
    recorded = [as_times(frame[stage.start], allow_missing=True) for stage in stages[1:]]
    time, *later = merge_ties(np.array([time, *recorded]))
    starts: list[Floats] = [np.zeros(len(frame))]
    for k, start in enumerate(later, start=1):
        starts.append(_checked_start(frame, stages, k, start, starts[-1], time, cause > 0))

    timelines, so_far = [], np.zeros(len(frame), dtype=int)
    for stage, start, following in zip(
        stages, starts, [*starts[1:], np.full(len(frame), np.nan)], strict=True
    ):
        rows = np.flatnonzero(~np.isnan(start))
        treatment = frame[stage.treatment].iloc[rows]
        arms, moved_on = levels_of(treatment), ~np.isnan(following[rows])
        if len(arms) > _MOST_ARMS:
            raise ValueError(
                f"Column {show(stage.treatment)} has {len(arms)} different values, and the limit "
                f"is {_MOST_ARMS} arms. Is it the treatment?"
            )
        if len(set(map(str, arms))) < len(arms):
            raise ValueError(
                f"Column {show(stage.treatment)} has the arms {listing(arms, most=20)}, of which "
                "two are written alike. Make them all text or all numbers."
            )
        end = np.where(moved_on, following[rows], time[rows])
        arm, ending = codes_of(treatment, arms), cause[rows] * ~moved_on
        times = start[rows], end, time_between(start[rows], end)
        keys = [frame[name].iloc[rows] for name in stage.arms_depend_on]
        group = _combined(so_far[rows], *(codes_of(key, levels_of(key)) for key in keys))
        so_far[rows] = _combined(so_far[rows], arm)
        deviated, sequence = find_deviations(stage, arms, group, arm), so_far[rows]
        timelines.append(
            StageTimeline(
                arms,
                rows,
                arm,
                *times,
                ending,
                moved_on,
                sequence,
                group,
                deviated,
                np.zeros(len(rows), dtype=bool),
                SamplingDesign.of(rows),
            )
        )
    stayed = np.zeros(len(frame), dtype=bool)
    return timelines, replace(timelines[0], end=time, duration=time, cause=cause, moved_on=stayed)


def _combined(codes: Ints, *others: Ints) -> Ints:
    """One code, from 0, for each combination of codes that are -1 or more."""
    for other in (np.zeros_like(codes), *others):
        codes = np.unique(codes * (other.max(initial=0) + 2) + other, return_inverse=True)[1]
    return codes


def _checked_start(
    frame: pd.DataFrame,
    stages: Sequence[Stage],
    k: int,
    start: Floats,
    previous: Floats,
    time: Floats,
    event: Bools,
) -> Floats:
    column, treatment = frame[stages[k].start], frame[stages[k].treatment]
    reached, treated = ~np.isnan(start), ~is_missing(treatment)
    stage, leave_empty = f"stage {k + 1}", "Leave both empty for a patient who never reached it."
    refuse(
        column, start > time, f"starts {stage} after the end of follow-up",
        "Start times and follow-up both count from the first decision, in the same units.",
    )  # fmt: skip
    refuse(
        treatment, treated & ~reached,
        f"gives a treatment at {stage}, but {show(column.name)} has no start time,", leave_empty,
    )  # fmt: skip
    refuse(
        column, reached & is_missing(frame[stages[k - 1].treatment]),
        f"starts {stage} with no treatment at stage {k}", "A patient cannot skip a stage.",
    )  # fmt: skip
    refuse(
        column, start < previous, f"starts {stage} before stage {k}",
        "Start times count from the first decision, not from the one before.",
    )  # fmt: skip
    refuse(
        treatment, reached & ~treated & (start < time),
        f"is missing although follow-up goes on after {stage} starts",
        f"Give these patients an arm such as 'none', or censor them at that start. {leave_empty}",
    )  # fmt: skip
    if not treated.any():
        raise ValueError(f"No patient has a treatment in column {show(treatment.name)} ({stage}).")
    # An event at the moment of a decision that was never made belongs to the stage before.
    return np.where(~treated & event, np.nan, start)
