"""The chance of staying under follow-up."""

from dataclasses import dataclass

import numpy as np

from bjq_py._arrays import Bools, Floats


@dataclass(frozen=True)
class CensoringHazard:
    """A step function: ``cumulative[j]`` is the hazard of the first ``j`` censoring times."""

    times: Floats
    cumulative: Floats

    def before(self, time: Floats) -> Floats:
        """The cumulative hazard just before each time."""
        return self.cumulative[np.searchsorted(self.times, time, side="left")]


def censoring_hazard(entry: Floats, exit: Floats, censored: Bools) -> CensoringHazard:
    """Nelson-Aalen estimate with delayed entry. At a tie, events come before censoring."""
    times, counts = np.unique(exit[censored], return_counts=True)
    entered = np.searchsorted(np.sort(entry), times, side="right")
    gone = np.searchsorted(np.sort(exit), times, side="right")
    hazard = counts / (entered - gone + counts)
    return CensoringHazard(times, np.concatenate([[0.0], np.cumsum(hazard)]))
