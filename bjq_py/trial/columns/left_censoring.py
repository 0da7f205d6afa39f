"""Events that are known only to have come before some time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bjq_py.checks.columns import as_events, refuse
from bjq_py.trial.follow_up.timeline import StageTimeline


def mark_left_censored(
    column: pd.Series, timelines: Sequence[StageTimeline], follow_up: StageTimeline
) -> tuple[list[StageTimeline], StageTimeline]:
    """Check the marks against each patient's course, and put them on the last stage."""
    marked = as_events(column, offer_value=False)
    refuse(column, marked & follow_up.died, "marks an event", "Set the event to 0 in those rows.")
    last = timelines[-1]
    treated = np.zeros(len(marked), dtype=bool)
    treated[last.rows] = last.arm >= 0
    refuse(
        column,
        where=marked & ~treated,
        problem="marks a patient who got no treatment at the last stage",
        remedy="Only the last stage can end in a left-censored event, since the corrections that "
        "earlier stages need are for right censoring alone.",
    )
    has_time = np.zeros(len(marked), dtype=bool)
    has_time[last.rows] = last.duration > 0
    refuse(
        column,
        where=marked & ~has_time,
        problem="marks an event before the patient's last decision",
        remedy="The time must be one by which the event had happened, after that decision.",
    )
    marked_timelines = [*timelines[:-1], replace(last, left_censored=marked[last.rows])]
    return marked_timelines, replace(follow_up, left_censored=marked)
