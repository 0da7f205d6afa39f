"""Outcomes for a stage in which patients are censored (docs/methods.md, equation 10).

A patient censored during a stage might have died in it or might have reached the next decision.
Their outcome is imputed as its mean over both. A censoring-weighted correction then keeps the
result right when the models behind that mean are wrong, provided that the weights are right.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats
from bjq_py.survival.censored import SAME_TIME
from bjq_py.survival.lifetimes import Lifetimes

_N_BINS = 20


@dataclass(frozen=True)
class Bins:
    """Spans of stage time from ``edges[b]`` up to ``edges[b + 1]``, and a typical end in each."""

    edges: Floats
    typical: Floats

    @classmethod
    def of(cls, ends: Floats) -> "Bins":
        """Bins with about equally many of the stages that were seen to end before the horizon."""
        shares = np.arange(1, _N_BINS) / _N_BINS
        cuts = np.unique(np.quantile(ends, shares, method="lower")) if len(ends) else ends
        edges = np.array([0.0, *cuts[cuts > 0] * (1 - SAME_TIME), np.inf])
        inside = np.searchsorted(edges, ends, side="right") - 1
        counts, sums = (np.bincount(inside, each, len(edges) - 1) for each in (None, ends))
        return cls(edges, sums / np.maximum(counts, 1))


@dataclass(frozen=True)
class ConditionalMeans:
    """Patients' mean outcomes ``at_start``, and if still in the stage halfway through each bin."""

    bins: Bins
    at_start: Floats
    by_bin: Floats

    @classmethod
    def of(
        cls,
        bins: Bins,
        duration: Lifetimes,
        window: Floats,
        outliving: Floats,
        outcome_at: Callable[[Floats], Floats],
    ) -> "ConditionalMeans":
        """Average ``outcome_at(d)``, the mean outcome if the stage ends after the time d.

        ``window`` is the time to the horizon, and ``outliving`` the outcome of lasting beyond it.
        """
        beyond: Floats = np.zeros(len(window))
        total = beyond
        if np.isfinite(window).all():
            beyond = duration.survival(window)
            total = beyond * outliving
        by_bin = np.empty((len(bins.typical), len(window)))
        for b in reversed(range(len(by_bin))):
            by_bin[b] = outcome = outcome_at(np.minimum(bins.typical[b], window))
            just_before = bins.edges[b] * (1 - 1e-9)
            mass = (duration.survival(np.minimum(just_before, window)) if b else 1) - beyond
            left = beyond + mass / 2
            np.divide(total + outcome * mass / 2, left, out=by_bin[b], where=left > 1e-12)
            beyond, total = beyond + mass, total + outcome * mass
        return cls(bins, total, by_bin)

    def take(self, which: Bools) -> "ConditionalMeans":
        """Select patients."""
        return ConditionalMeans(self.bins, self.at_start[which], self.by_bin[:, which])

    def complete(
        self, outcome: Floats, known: Bools, duration: Floats, weight: Callable[[float], Floats]
    ) -> Floats:
        """Doubly robust outcomes.

        ``weight(d)`` is one over the chance of being followed for the time d, or to the patient's
        own end if that comes first.
        """
        last_seen = np.searchsorted(self.bins.edges, duration, side="right") - 1
        imputed = np.where(known, outcome, self.by_bin[last_seen, np.arange(len(outcome))])
        expected: Floats = np.zeros(len(outcome))
        before: Floats = np.ones(len(outcome))
        for mean, edge in zip(self.by_bin, self.bins.edges[1:], strict=True):
            after = weight(edge)
            expected, before = expected + mean * (after - before), after
        return imputed * before - expected
