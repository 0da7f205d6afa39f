"""Contrasts of strategies that share patients (docs/methods.md, "Comparing strategies").

Every simultaneous statement comes from the largest of the contrasts' z-statistics. Its null
distribution is drawn from a normal or Student's distribution with the values' covariance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats
from bjq_py.inference.scoring.strategy_scores import StrategyValues
from bjq_py.nuisance.means import Estimate, estimate_repeated
from bjq_py.trial.sampling.sampling_design import SamplingDesign

# A p-value near 0.05 then has a Monte Carlo error of 0.001.
_N_DRAWS = 50_000


@dataclass(frozen=True)
class Contrasts:
    """``pairs`` has each value less each other value, as arrays by strategy and strategy."""

    names: pd.Index
    pairs: Estimate
    confidence: float

    @classmethod
    def of(cls, values: StrategyValues, sample: SamplingDesign, confidence: float) -> "Contrasts":
        """Each variance is that of the paired scores, and allows for few events."""
        value = values.table["value"].to_numpy()
        scores = values.linearised
        variance = []
        degrees_of_freedom = []
        for j in range(len(value)):
            differences = scores[..., [j]] - scores
            paired = estimate_repeated(
                differences, sample, values.dependence[j] + values.dependence
            )
            # A test is two-sided, so it takes the side that few events widen more.
            widening = values.widening.max(axis=0) / paired.critical((1 - confidence) / 2) ** 2
            are_different = differences.any(axis=(0, 1, 2))
            variance.append(are_different * (paired.std_error**2 + widening[j] + widening))
            degrees_of_freedom.append(paired.degrees_of_freedom)
        pairs = Estimate(value[:, None] - value, np.sqrt(variance), np.array(degrees_of_freedom))
        return cls(values.table.index, pairs, confidence)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for every two strategies, in both orders."""
        pairs = self.pairs
        tail = (1 - self.confidence) / 2
        largest = np.sort(self._largest_z.max(axis=0))
        n_pairs = max(int(np.count_nonzero(pairs.std_error)) // 2, 1)

        # The draws only place each result between the unadjusted one and Bonferroni's.
        p_value = pairs.p_value()
        exceeded = _N_DRAWS - np.searchsorted(largest, abs(self._z))
        adjusted = np.clip((exceeded + 1) / (_N_DRAWS + 1), p_value, n_pairs * p_value)
        drawn = np.quantile(largest, self.confidence)
        critical = np.clip(drawn, pairs.critical(tail), pairs.critical(tail / n_pairs))

        columns = {
            "estimate": pairs.value,
            "std_error": pairs.std_error,
            "low": pairs.value - pairs.margin(tail),
            "high": pairs.value + pairs.margin(tail),
            "p_value": p_value,
            "simultaneous_low": pairs.value - critical * pairs.std_error,
            "simultaneous_high": pairs.value + critical * pairs.std_error,
            "adjusted_p_value": adjusted,
        }
        index = pd.MultiIndex.from_product([self.names] * 2, names=["strategy", "reference"])
        table = pd.DataFrame({name: cells.ravel() for name, cells in columns.items()}, index)
        return table[~np.eye(len(self.names), dtype=bool).ravel()]

    def may_be_best(self, direction: float) -> Bools:
        """Mark the strategies that no other is shown to beat. ``direction`` is 1 if more is better.

        A strategy is left out if it trails some other by more than it would, with the chance
        ``confidence``, trail any if all were alike. So the best is kept with at least that chance.
        """
        behind = (-direction * self._z).max(axis=1)
        return behind <= np.quantile(self._largest_z, self.confidence, axis=1)

    @property
    def _z(self) -> Floats:
        return self.pairs.value * self._per_std_error

    @cached_property
    def _per_std_error(self) -> Floats:
        """One over each standard error, or 0 for two strategies that give the same arms."""
        std_error = self.pairs.std_error
        return np.divide(1, std_error, out=np.zeros(std_error.shape), where=std_error > 0)

    @cached_property
    def _largest_z(self) -> Floats:
        """By strategy and draw, the most that another is ahead of it, if all are truly alike."""
        # The contrasts' variances fix the covariance of the values about their mean.
        centring = np.eye(len(self.names)) - 1 / len(self.names)
        covariance = -centring @ self.pairs.std_error**2 @ centring / 2
        eigenvalues, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(eigenvalues, 0)) @ axes.T

        # These draws are a numerical integration, so their seed is fixed.
        rng = np.random.default_rng(0)
        errors = rng.normal(size=(_N_DRAWS, len(self.names))) @ root
        degrees_of_freedom = self.pairs.degrees_of_freedom.min()
        if np.isfinite(degrees_of_freedom):
            chi_square = rng.chisquare(degrees_of_freedom, size=(_N_DRAWS, 1))
            errors /= np.sqrt(chi_square / degrees_of_freedom)
        by_strategy = [
            ((errors - errors[:, [j]]) * per_std_error).max(axis=1)
            for j, per_std_error in enumerate(self._per_std_error)
        ]
        return np.array(by_strategy)
