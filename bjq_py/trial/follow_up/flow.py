"""How the patients pass through the stages."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from bjq_py.checks.messages import counted, listing
from bjq_py.checks.phrases import show
from bjq_py.trial.follow_up.timeline import StageTimeline


def count_flow(timelines: Sequence[StageTimeline], n_patients: int) -> pd.DataFrame:
    """By stage and arm, the number of patients, and how the stage ended for them."""
    counts = {}
    for k, timeline in enumerate(timelines):
        treated_next = np.zeros(n_patients, dtype=bool)
        if k + 1 < len(timelines):
            following = timelines[k + 1]
            treated_next[following.rows] = following.arm >= 0
        went_on = treated_next[timeline.rows]
        for code, arm in enumerate(timeline.arms):
            on_arm = timeline.arm == code
            counts[k + 1, arm] = {
                "patients": on_arm.sum(),
                "events": (on_arm & timeline.died).sum(),
                "censored": (on_arm & ~timeline.ended & ~timeline.left_censored).sum(),
                "next_stage": (on_arm & went_on).sum(),
                "left_at_next_decision": (on_arm & timeline.moved_on & ~went_on).sum(),
            }
            if timelines[-1].left_censored.any():
                counts[k + 1, arm]["left_censored"] = (on_arm & timeline.left_censored).sum()
    return pd.DataFrame.from_dict(counts, orient="index").rename_axis(["stage", "arm"])


def describe_stage(k: int, treatment: Hashable, timeline: StageTimeline) -> str:
    """A stage in one line, such as "Stage 1, 'drug': 80 patients on arms 'A' and 'B'"."""
    patients = counted(int((timeline.arm >= 0).sum()), "patient")
    arms = "arms" if len(timeline.arms) > 1 else "arm"
    labels = listing(timeline.arms, most=10)
    return f"Stage {k + 1}, {show(treatment)}: {patients} on {arms} {labels}"
