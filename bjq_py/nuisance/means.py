"""The mean of scores and its variance (docs/methods.md, "Means and their variances")."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from bjq_py.arrays import Floats
from bjq_py.trial.sampling.sampling_design import SamplingDesign

# With so many degrees of freedom, Student's distribution is the normal one.
_NEARLY_INFINITE = 1e12


@dataclass(frozen=True)
class Estimate:
    """One mean for each column of scores. Infinite degrees of freedom mean a normal interval."""

    value: Floats
    std_error: Floats
    degrees_of_freedom: Floats

    def critical(self, tail: float) -> Floats:
        """The critical value, in standard errors, that has the probability ``tail`` above it."""
        is_normal = np.isinf(self.degrees_of_freedom)
        student = stdtrit(np.where(is_normal, 1, self.degrees_of_freedom), 1 - tail)
        return np.where(is_normal, ndtri(1 - tail), student)

    def margin(self, tail: float) -> Floats:
        """The distance to a one-sided confidence limit with the error rate ``tail``."""
        return self.critical(tail) * self.std_error

    def p_value(self) -> Floats:
        """The two-sided p-value for a mean of 0. It is 1 where the standard error is 0."""
        z = np.divide(abs(self.value), self.std_error, out=0 * self.value, where=self.std_error > 0)
        return 2 * stdtr(np.minimum(self.degrees_of_freedom, _NEARLY_INFINITE), -z)


def estimate_mean(scores: Floats, sample: SamplingDesign) -> Estimate:
    """Weighted means, with a variance that allows for clusters and for multiple imputation.

    ``scores`` is by patient, by patient and column, or by imputation, patient and column. With G
    clusters, and sampling weights w that add up to 1, each imputation has

        variance = G / (G - 1) * the sum over clusters of (the sum of w * (score - mean))^2
    """
    if scores.ndim == 1:
        scores = scores[:, None]
    if scores.ndim == 2:
        scores = scores[None]
    share = sample.weight / sample.weight.sum()
    # Unlike BLAS, this gives equal columns exactly equal means.
    means = (scores * share[:, None]).sum(axis=1)
    influence = by_cluster((scores - means[:, None]) * share[:, None], sample)
    n_clusters = influence.shape[1]
    variances = (influence**2).sum(axis=1) * n_clusters / max(n_clusters - 1, 1)
    return pool_imputations(means, variances, n_clusters if sample.clustered else np.inf)


def estimate_repeated(
    scores: Floats, sample: SamplingDesign, dependence: Floats | float = 0.0
) -> Estimate:
    """Weighted means of scores that are by repeat, imputation, patient and column."""
    return pool_repeats([estimate_mean(of_repeat, sample) for of_repeat in scores], dependence)


def by_cluster(terms: Floats, sample: SamplingDesign) -> Floats:
    """Add up the second axis, which is the patients, within each cluster."""
    if not sample.clustered:
        return terms
    order = np.argsort(sample.cluster)
    _, first_rows = np.unique(sample.cluster[order], return_index=True)
    return np.add.reduceat(terms[:, order], first_rows, axis=1)


def pool_imputations(values: Floats, variances: Floats, n_clusters: float) -> Estimate:
    """Pool estimates by Rubin's rules. Both arrays are by imputation and column.

    With M imputations and G clusters, and Satterthwaite's degrees of freedom:

        within = the mean of the variances
        between = (1 + 1 / M) * the sample variance of the values
        variance = within + between
        degrees of freedom = variance^2 / (between^2 / (M - 1) + within^2 / (G - 1))
    """
    n_imputations = len(values)
    between_df = max(n_imputations - 1, 1)
    within_df = max(n_clusters - 1, 1)
    within = variances.mean(axis=0)
    between = values.var(axis=0) * (n_imputations + 1) / between_df
    variance = within + between

    denominator = between**2 / between_df + within**2 / within_df
    degrees_of_freedom = np.full(len(variance), np.inf)
    np.divide(variance**2, denominator, out=degrees_of_freedom, where=denominator > 0)
    return Estimate(values.mean(axis=0), np.sqrt(variance), degrees_of_freedom)


def pool_repeats(repeats: Sequence[Estimate], dependence: Floats | float = 0.0) -> Estimate:
    """Pool estimates from several splits into folds.

        variance = the mean of their variances + max(the variance of their values, dependence)

    Both terms in the maximum measure how much the result hangs on which patients the models were
    learned from (docs/methods.md, "Repeats, and the folds' dependence").
    """
    values = np.array([repeat.value for repeat in repeats])
    within = np.mean([repeat.std_error**2 for repeat in repeats], axis=0)
    # The folds' covariance can at most double the variance.
    between = np.maximum(values.var(axis=0), np.minimum(dependence, within))
    degrees_of_freedom = np.min([repeat.degrees_of_freedom for repeat in repeats], axis=0)
    return Estimate(values.mean(axis=0), np.sqrt(within + between), degrees_of_freedom)


def fold_dependence(swings: Floats, sample: SamplingDesign, smooth: bool = False) -> float:
    """What the covariances between folds add to the variance of a mean of scores.

    Each fold's regime is learned from the other folds' patients, so their errors go together.
    ``swings`` is by fold and patient: how the patient's score would change under that fold's
    regime. With K folds (docs/methods.md, "Repeats, and the folds' dependence"),

        d = the sum over folds of the variance of the mean swing, over K - 1

    Regimes that give ``smooth`` numbers add d * (K - 1) / 2, which is Efron and Stein's bound.
    Regimes that choose an arm add d / (2 * arccos(1 - 1 / (K - 1))), which is the part of that
    bound that is linear in the training data.
    """
    n_other_folds = len(swings) - 1
    disagreement = np.sum(estimate_mean(swings.T, sample).std_error ** 2) / n_other_folds
    factor = n_other_folds / 2 if smooth else 0.5 / np.arccos(1 - 1 / n_other_folds)
    return float(disagreement * factor)
