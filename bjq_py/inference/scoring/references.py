"""Which arm each other arm is set against."""

from collections import deque

import numpy as np

from bjq_py.arrays import Bools
from bjq_py.trial.training import Training


def open_together(training: Training, k: int) -> Bools:
    """By arm and arm, whether some patient had a choice between the two before the horizon."""
    before_horizon = training.trial.timelines[k].start < training.objective.cutoff
    available = training.patients[k].available[before_horizon]
    together = available.T @ available
    np.fill_diagonal(together, False)
    return together


def references_of(together: Bools, preferred: int) -> dict[int, int]:
    """Give arms a reference that was open beside them, by a breadth-first search.

    It starts from the ``preferred`` arm, and then from each arm that it has not reached.
    """
    references = {}
    reached = set()
    for root in [preferred, *range(len(together))]:
        if root in reached:
            continue
        reached.add(root)
        queue = deque([root])
        while queue:
            reference = queue.popleft()
            for arm in np.flatnonzero(together[reference]).tolist():
                if arm not in reached:
                    references[arm] = reference
                    reached.add(arm)
                    queue.append(arm)
    return dict(sorted(references.items()))
