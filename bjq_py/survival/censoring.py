"""The chance of staying under follow-up."""

from dataclasses import dataclass

import numpy as np

from bjq_py._arrays import Bools, Floats
from bjq_py.survival.censored import SAME_TIME


@dataclass(frozen=True)
class CensoringHazard:
    """A step function: ``cumulative[j]`` is -log P(not censored at the first ``j`` times)."""

    times: Floats
    cumulative: Floats

    def before(self, time: Floats) -> Floats:
        """The cumulative hazard just before each time."""
        return self.cumulative[np.searchsorted(self.times, time * (1 - SAME_TIME))]


def censoring_hazard(entry: Floats, exit: Floats, censored: Bools) -> CensoringHazard:
    """Kaplan-Meier estimate with delayed entry. At a tie, events come before censoring."""
    times, counts = np.unique(exit[censored], return_counts=True)
    entered = np.searchsorted(np.sort(entry), times, side="right")
    staying = entered - np.searchsorted(np.sort(exit), times, side="right")
    # When everyone at risk is censored, the chance must stay above 0 for those who enter later.
    return CensoringHazard(times, np.cumsum([0.0, *np.log1p(counts / np.maximum(staying, 1))]))
