"""The mean of scores and its variance (docs/methods.md, "Means and their variances")."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from bjq_py.arrays import Floats
from bjq_py.trial.sample import Sample


@dataclass(frozen=True)
class Estimate:
    """One mean for each column of scores. Infinite degrees of freedom mean a normal interval."""

    value: Floats
    std_error: Floats
    degrees_of_freedom: Floats

    def margin(self, tail: float) -> Floats:
        """How far the truth may lie on one side, with the chance ``tail`` of lying further."""
        normal = np.isinf(self.degrees_of_freedom)
        student = stdtrit(np.where(normal, 1, self.degrees_of_freedom), 1 - tail)
        return np.where(normal, ndtri(1 - tail), student) * self.std_error


def estimate_mean(scores: Floats, sample: Sample) -> Estimate:
    """Weighted means, with a variance that allows for clusters and for multiple imputation.

    ``scores`` is by patient, by patient and column, or by imputation, patient and column.
    """
    scores = scores[:, None] if scores.ndim == 1 else scores
    scores = scores[None] if scores.ndim == 2 else scores
    share, n_imputations = sample.weight / sample.weight.sum(), len(scores)
    # Unlike BLAS, this gives equal columns exactly equal means.
    means = (scores * share[:, None]).sum(axis=1)
    influence = (scores - means[:, None]) * share[:, None]
    if sample.clustered:
        order = np.argsort(sample.cluster)
        first = np.unique(sample.cluster[order], return_index=True)[1]
        influence = np.add.reduceat(influence[:, order], first, axis=1)
    n_units = influence.shape[1]
    within = (influence**2).sum(axis=1).mean(axis=0) * n_units / max(n_units - 1, 1)
    # Rubin's rules, and Satterthwaite's degrees of freedom for the sum of the two parts.
    between = means.var(axis=0) * (n_imputations + 1) / max(n_imputations - 1, 1)
    variance = within + between
    doubt = between**2 / max(n_imputations - 1, 1)
    doubt += sample.clustered * within**2 / max(n_units - 1, 1)
    freedom = np.divide(variance**2, doubt, out=np.full(len(doubt), np.inf), where=doubt > 0)
    return Estimate(means.mean(axis=0), np.sqrt(variance), freedom)
