"""The mean of scores and its variance (docs/methods.md, "Means and their variances")."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from bjq_py.arrays import Floats
from bjq_py.trial.sampling.sampling_design import SamplingDesign


@dataclass(frozen=True)
class Estimate:
    """One mean for each column of scores. Infinite degrees of freedom mean a normal interval."""

    value: Floats
    std_error: Floats
    degrees_of_freedom: Floats

    def critical(self, tail: float) -> Floats:
        """The number of standard errors that is exceeded with the chance ``tail``."""
        normal = np.isinf(self.degrees_of_freedom)
        student = stdtrit(np.where(normal, 1, self.degrees_of_freedom), 1 - tail)
        return np.where(normal, ndtri(1 - tail), student)

    def margin(self, tail: float) -> Floats:
        """How far the truth may lie on one side, with the chance ``tail`` of lying further."""
        return self.critical(tail) * self.std_error

    def p_value(self) -> Floats:
        """Of "the mean is 0", on both sides."""
        z = np.divide(abs(self.value), self.std_error, out=0 * self.value, where=self.std_error > 0)
        return 2 * stdtr(np.minimum(self.degrees_of_freedom, 1e12), -z)


def estimate_mean(scores: Floats, sample: SamplingDesign) -> Estimate:
    """Weighted means, with a variance that allows for clusters and for multiple imputation.

    ``scores`` is by patient, by patient and column, or by imputation, patient and column.
    """
    scores = scores[:, None] if scores.ndim == 1 else scores
    scores = scores[None] if scores.ndim == 2 else scores
    share = sample.weight / sample.weight.sum()
    # Unlike BLAS, this gives equal columns exactly equal means.
    means = (scores * share[:, None]).sum(axis=1)
    influence = by_cluster((scores - means[:, None]) * share[:, None], sample)
    n_units = influence.shape[1]
    within = (influence**2).sum(axis=1) * n_units / max(n_units - 1, 1)
    return pool_imputations(means, within, n_units if sample.clustered else np.inf)


def by_cluster(terms: Floats, sample: SamplingDesign) -> Floats:
    """Add up the second axis, which is the patients, within each cluster."""
    if not sample.clustered:
        return terms
    order = np.argsort(sample.cluster)
    first = np.unique(sample.cluster[order], return_index=True)[1]
    return np.add.reduceat(terms[:, order], first, axis=1)


def pool_imputations(values: Floats, variances: Floats, n_clusters: float) -> Estimate:
    """Rubin's rules, and Satterthwaite's degrees of freedom for the sum of the two parts."""
    n_imputations, within = len(values), variances.mean(axis=0)
    between = values.var(axis=0) * (n_imputations + 1) / max(n_imputations - 1, 1)
    variance = within + between
    doubt = between**2 / max(n_imputations - 1, 1) + within**2 / max(n_clusters - 1, 1)
    freedom = np.divide(variance**2, doubt, out=np.full(len(doubt), np.inf), where=doubt > 0)
    return Estimate(values.mean(axis=0), np.sqrt(variance), freedom)


def pool_repeats(repeats: Sequence[Estimate], dependence: Floats | float = 0.0) -> Estimate:
    """The mean over several splits into folds.

    The variance gains that between the splits, or else the folds' ``dependence`` if that is more.
    Both measure how much the result hangs on which patients the models were learned from.
    """
    values = np.array([each.value for each in repeats])
    within = np.mean([each.std_error**2 for each in repeats], axis=0)
    # The folds' covariance can at most double the variance.
    added = np.maximum(values.var(axis=0), np.minimum(dependence, within))
    freedom = np.min([each.degrees_of_freedom for each in repeats], axis=0)
    return Estimate(values.mean(axis=0), np.sqrt(within + added), freedom)


def estimate_repeated(
    scores: Floats, sample: SamplingDesign, dependence: Floats | float = 0.0
) -> Estimate:
    """The same from scores by repeat, imputation, patient and column."""
    return pool_repeats([estimate_mean(each, sample) for each in scores], dependence)


def fold_dependence(swings: Floats, sample: SamplingDesign, smooth: bool = False) -> float:
    """What the covariances between folds add to the variance of a mean of scores.

    Each fold's regime is learned from the other folds' patients, so their errors go together.
    ``swings`` is by fold and patient: how the patient's score would change under that fold's
    regime. The regimes make choices, or else give ``smooth`` numbers.
    """
    others = len(swings) - 1
    disagreement = np.sum(estimate_mean(swings.T, sample).std_error ** 2) / others
    # Efron and Stein's bound. For a choice, the part of it that is linear in the training data.
    return float(disagreement * (others / 2 if smooth else 0.5 / np.arccos(1 - 1 / others)))
