"""Percentile ranks, with weights and ties."""

from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Floats


@dataclass(frozen=True)
class Percentiles:
    """For each patient, the share of patients with a value ``below`` theirs, and ``up_to`` it."""

    below: Floats
    up_to: Floats

    @classmethod
    def of(cls, values: Floats, weight: Floats | None = None) -> "Percentiles":
        """Rank the patients from the lowest value to the highest."""
        rank = np.unique(values, return_inverse=True)[1]
        cumulative_weight = np.r_[0.0, np.cumsum(np.bincount(rank, weight))]
        shares = cumulative_weight / (cumulative_weight[-1] or 1)
        return cls(below=shares[rank], up_to=shares[rank + 1])

    @property
    def middle(self) -> Floats:
        """The mid-rank, as a share. Tied patients get the same."""
        return (self.below + self.up_to) / 2

    def among_first(self, share: float) -> Floats:
        """Each patient's membership of the lowest ``share``. Ties at its edge count in part."""
        return np.clip((share - self.below) / (self.up_to - self.below), 0, 1)


def quarter_of(percentile: Floats) -> Floats:
    """The quarter, 1 to 4, in which each percentile lies. The percentiles are shares."""
    return np.minimum(np.floor(4 * percentile), 3) + 1
