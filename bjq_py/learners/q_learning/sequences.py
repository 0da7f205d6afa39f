"""The fixed sequences of arms that a trial can speak for."""

from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools
from bjq_py.checks.messages import listing
from bjq_py.trial.covariates.history import History
from bjq_py.trial.trial import Trial


def followed_sequences(trial: Trial) -> list[tuple[int, ...]]:
    """The positions of the arms, by stage, of each sequence that someone got by the protocol.

    A sequence after which nobody had another decision has -1 from there on.
    """
    for k, stage in enumerate(trial.stages):
        if k > 0 and stage.arms_depend_on:
            raise ValueError(
                f"The arms of stage {k + 1} depend on {listing(stage.arms_depend_on)}, so no one "
                "sequence is open to every patient. evaluate compares the trial's fixed strategies."
            )
    n_stages = len(trial.stages)
    arms = np.full((len(trial), n_stages), -1)
    for k, timeline in enumerate(trial.timelines):
        arms[timeline.rows, k] = np.where(timeline.deviated, -1, timeline.arm)

    distinct_rows = np.unique(arms, axis=0).tolist()
    received = {tuple(takewhile(lambda arm: arm >= 0, row)) for row in distinct_rows}
    # A sequence that others carried further is only the beginning of theirs.
    beginnings = {sequence[:k] for sequence in received for k in range(len(sequence))}
    complete = sorted(received - beginnings)
    return [sequence + (-1,) * (n_stages - len(sequence)) for sequence in complete]


def sequence_labels(trial: Trial, sequences: Sequence[Sequence[int]]) -> pd.MultiIndex:
    """The sequences' arm labels, with a level for each stage, and None where there is no arm."""
    labels = []
    for sequence in sequences:
        by_stage = zip(trial.timelines, sequence, strict=True)
        labels.append(tuple(timeline.arms[arm] if arm >= 0 else None for timeline, arm in by_stage))
    return pd.MultiIndex.from_tuples(labels, names=[stage.treatment for stage in trial.stages])


def ruled_out(histories: Sequence[History], sequence: Sequence[int], table: pd.DataFrame) -> Bools:
    """Mark the patients for whom what is known at the first decision closes a later arm."""
    baseline_names = {variable.name for variable in histories[0].variables}
    is_ruled_out = np.zeros(len(table), dtype=bool)
    for history, arm in zip(histories[1:], sequence[1:], strict=True):
        for level in history.closed_levels or ():
            variable = history.variables[level.variable]
            if level.arm == arm and variable.name in baseline_names:
                is_ruled_out |= variable.read(table[variable.name]) == level.value
    return is_ruled_out
