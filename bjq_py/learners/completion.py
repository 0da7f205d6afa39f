"""Pseudo-outcomes for a stage in which patients are censored (docs/methods.md, equation 10).

A patient censored during a stage might have died in it or might have reached the next decision.
Their outcome is imputed as its mean over both. A censoring-weighted correction then keeps the
result right when the models behind that mean are wrong, provided that censoring does not depend on
covariates.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bjq_py._arrays import Bools, Floats
from bjq_py.survival.censoring import censoring_hazard
from bjq_py.survival.lifetimes import Lifetimes

_N_BINS = 20
# Where fewer than one patient in this many is still followed, the models take over.
_LARGEST_WEIGHT = 10.0


@dataclass(frozen=True)
class Outlook:
    """What one arm's patients can expect from the rest of a stage.

    ``window`` is the time from each patient's start to the horizon, and ``best`` the reward for
    outliving it. ``outcome_at(d)`` is the mean outcome if the stage ends after the time d.
    """

    duration: Lifetimes
    window: Floats
    best: Floats
    outcome_at: Callable[[Floats], Floats]

    def by_bin(self, ends: Floats) -> Iterator[tuple[float, float, Floats]]:
        """Bins of stage time, last first, and the mean outcome of those still in the stage then.

        ``ends`` are the durations of the stages that were seen to end before the horizon.
        """
        cuts = np.unique(np.quantile(ends, np.arange(1, _N_BINS) / _N_BINS, method="lower"))
        edges = [0.0, *cuts[cuts > 0], np.inf]
        beyond, total = self._still_running(np.inf), np.zeros(len(self.window))
        if np.isfinite(self.window).all():
            total = beyond * self.best
        for low, high in zip(edges[-2::-1], edges[:0:-1], strict=True):
            inside = ends[(ends >= low) & (ends < high)]
            typical = inside.mean() if len(inside) else low
            outcome = self.outcome_at(np.minimum(typical, self.window))
            mass = self._still_running(low) - beyond
            # Midway through the bin, half of its mass is still to come.
            left, to_come = beyond + mass / 2, total + outcome * mass / 2
            yield low, high, np.divide(to_come, left, out=outcome.copy(), where=left > 1e-12)
            beyond, total = beyond + mass, total + outcome * mass

    def _still_running(self, time: float) -> Floats:
        """P(the stage lasts this long, or past the horizon)."""
        if time == 0:
            return np.ones(len(self.window))
        if time == np.inf and not np.isfinite(self.window).all():
            return np.zeros(len(self.window))
        return self.duration.survival(np.minimum(time * (1 - 1e-9), self.window))


def complete(
    outcome: Floats, known: Bools, start: Floats, end: Floats, outlook: Outlook, ends: Floats
) -> Floats:
    """Doubly robust outcomes for one arm. ``end`` is cut off at the horizon."""
    hazard = censoring_hazard(start, end, ~known)
    at_start, at_end = hazard.before(start), hazard.before(end)

    def weight(time: float) -> Floats:
        """One over the chance of staying in follow-up this long, or to the patient's own end."""
        spent = np.minimum(hazard.before(start + time), at_end) - at_start
        return np.minimum(np.exp(spent), _LARGEST_WEIGHT)

    imputed, expected = outcome.copy(), np.zeros(len(outcome))
    for low, high, mean in outlook.by_bin(ends):
        censored_here = ~known & (end - start >= low) & (end - start < high)
        imputed[censored_here] = mean[censored_here]
        expected += mean * (weight(high) - weight(low))
    return imputed * weight(np.inf) - expected
