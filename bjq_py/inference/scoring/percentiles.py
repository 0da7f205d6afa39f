"""Where each patient stands among the others."""

from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Floats


@dataclass(frozen=True)
class Percentiles:
    """The share of the patients ``below`` each, and the share ``up_to`` them, with their ties."""

    below: Floats
    up_to: Floats

    @classmethod
    def of(cls, values: Floats, weight: Floats | None = None) -> "Percentiles":
        """From the lowest value to the highest."""
        code = np.unique(values, return_inverse=True)[1]
        totals = np.r_[0.0, np.cumsum(np.bincount(code, weight))]
        shares = totals / (totals[-1] or 1)
        return cls(shares[code], shares[code + 1])

    @property
    def middle(self) -> Floats:
        """The percentile, as a share. Ties get the same."""
        return (self.below + self.up_to) / 2

    def among_first(self, share: float) -> Floats:
        """How far each patient is among the lowest so many. Ties at the edge count in part."""
        return np.clip((share - self.below) / (self.up_to - self.below), 0, 1)


def quarter_of(percentile: Floats) -> Floats:
    """From 1 to 4."""
    return np.minimum(np.floor(4 * percentile), 3) + 1
