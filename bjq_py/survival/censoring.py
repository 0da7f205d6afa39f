"""The hazard of censoring, from which the weights of IPCW come (docs/methods.md, "Censoring")."""

from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.survival.censored import SAME_TIME
from bjq_py.survival.tied_hazard import hazard_steps


@dataclass(frozen=True)
class CensoringHazard:
    """A step function: ``cumulative[j]`` is -log P(not censored at the first ``j`` times)."""

    times: Floats
    cumulative: Floats

    def before(self, time: Floats) -> Floats:
        """The cumulative hazard just before each time."""
        return self.cumulative[np.searchsorted(self.times, time * (1 - SAME_TIME))]

    def as_expected_count(self) -> "CensoringHazard":
        """The hazard with each step h replaced by 1 - exp(-h), the probability of censoring."""
        probability = -np.expm1(-np.diff(self.cumulative))
        return CensoringHazard(self.times, np.cumsum(np.r_[0.0, probability]))


def censoring_hazard(
    entry: Floats,
    exit: Floats,
    censored: Bools,
    weight: Floats,
    risk: Floats | float = 1.0,
    share: Floats | float = 1.0,
) -> CensoringHazard:
    """The Kaplan-Meier hazard of censoring, with delayed entry. At a tie, events come first.

    With each patient's relative ``risk`` it is the baseline of a Cox model, in the product form of
    Kalbfleisch and Prentice. Only the given ``share`` of each censoring counts.
    """
    times, position = np.unique(exit[censored], return_inverse=True)
    exposure = weight * risk
    n_leaving = np.bincount(position, minlength=len(times))
    leaving = np.bincount(position, (exposure * share)[censored], len(times))
    not_counted = np.bincount(position, (exposure * (1 - share))[censored], len(times))

    # Those who stay beyond a time exit after it, and did not also enter after it.
    n_exits, exits = _after(exit, exposure, times)
    n_entries, entries = _after(entry, exposure, times)
    # Where no one stays, one average patient is taken to, so that the probability of remaining
    # uncensored is above 0 for those who enter later.
    staying: Floats = np.where(n_exits > n_entries, exits - entries, leaving / n_leaving)
    steps = hazard_steps(
        position,
        weight=(weight * share)[censored],
        risk=(exposure / weight)[censored],
        staying=staying + not_counted,
    )
    return CensoringHazard(times, np.cumsum(np.r_[0.0, steps]))


def _after(time: Floats, mass: Floats, cuts: Floats) -> tuple[Ints, Floats]:
    """How many times lie above each cut, and their total mass."""
    order = np.argsort(time)
    passed = np.searchsorted(time[order], cuts, side="right")
    mass_from = np.r_[np.cumsum(mass[order][::-1])[::-1], 0.0]
    return len(time) - passed, mass_from[passed]
