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
    for k, stage in enumerate(trial.stages[1:], start=2):
        if stage.arms_depend_on:
            raise ValueError(
                f"The arms of stage {k} depend on {listing(stage.arms_depend_on)}, so no one "
                "sequence is open to every patient. evaluate compares the trial's fixed strategies."
            )
    arms = np.full((len(trial), len(trial.stages)), -1)
    for k, timeline in enumerate(trial.timelines):
        arms[timeline.rows, k] = np.where(timeline.deviated, -1, timeline.arm)
    begun = {
        tuple(takewhile(lambda arm: arm >= 0, row)) for row in np.unique(arms, axis=0).tolist()
    }
    continued = {sequence[:k] for sequence in begun for k in range(len(sequence))}
    return [each + (-1,) * (len(trial.stages) - len(each)) for each in sorted(begun - continued)]


def ruled_out(histories: Sequence[History], sequence: Sequence[int], table: pd.DataFrame) -> Bools:
    """Mark the patients for whom what is known at the first decision closes a later arm."""
    known, closed = {each.name for each in histories[0].variables}, np.zeros(len(table), dtype=bool)
    for history, arm in zip(histories[1:], sequence[1:], strict=True):
        for level in history.closed_levels or ():
            variable = history.variables[level.variable]
            if level.arm == arm and variable.name in known:
                closed |= variable.read(table[variable.name]) == level.value
    return closed
