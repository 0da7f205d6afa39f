"""A score test of whether covariates predict residuals (docs/methods.md, "Missing covariates").

With sampling weights w, residuals r, and a function x of the covariate, centred in each stratum,

    z = sum(w x r) / sqrt(variance)

The variance is the larger of two: the cluster-robust sandwich, and the one that takes the residuals
of a stratum to have equal variances. The sandwich alone is too small for a rare level.
"""

import numpy as np
from scipy import sparse
from scipy.special import ndtr
from scipy.stats import rankdata

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.trial.sampling.sampling_design import SamplingDesign

# A centred shape that is never larger is constant within the strata, but for rounding.
_ROUNDING = 1e-9


def association_p_values(
    residuals: Floats, X: Floats, strata: Ints, sample: SamplingDesign
) -> Floats:
    """For each column of X, the p-value of the test that it predicts no column of residuals.

    Both have a row for each patient. A column is tried as its ranks and their squares, so neither
    an outlier nor a U shape misleads. Missing values are left out. Each p-value has Bonferroni's
    correction for all the tests.
    """
    weight = sample.weight / sample.weight.mean()
    _, strata = np.unique(strata, return_inverse=True)
    sum_by_stratum = _summing_matrix(strata)
    sum_by_cluster = _summing_matrix(sample.cluster)
    stratum_variance = sum_by_stratum @ residuals**2 / np.bincount(strata)[:, None]
    residual_variance = stratum_variance[strata]

    largest_z = np.zeros(X.shape[1])
    n_tests = 0
    for j, column in enumerate(X.T):
        recorded = ~np.isnan(column)
        for shape in _rank_shapes(column, recorded):
            totals = sum_by_stratum @ np.column_stack([weight * shape, weight * recorded])
            stratum_mean = totals[:, 0] / np.maximum(totals[:, 1], 1e-300)
            centred = recorded * (shape - stratum_mean[strata])
            if abs(centred).max() < _ROUNDING:
                continue
            weighted = weight * centred
            cluster_scores = sum_by_cluster @ (residuals * weighted[:, None])
            sandwich = (cluster_scores**2).sum(axis=0)
            homoscedastic = weighted**2 @ residual_variance
            # One more residual of 1 keeps those that are all near 0 from seeming to tell anything.
            variance = np.maximum(sandwich, homoscedastic) + (weighted**2).mean()
            z = abs(cluster_scores.sum(axis=0)) / np.sqrt(variance)
            largest_z[j] = z.max(initial=largest_z[j])
            n_tests += residuals.any(axis=0).sum()
    return np.minimum(2 * ndtr(-largest_z) * max(n_tests, 1), 1)


def _rank_shapes(column: Floats, recorded: Bools) -> list[Floats]:
    """A column's centred ranks and their squares, as far as it has the distinct values for them."""
    n_values = len(np.unique(column[recorded]))
    if n_values < 2:
        return []
    ranks = np.zeros(len(column))
    ranks[recorded] = rankdata(column[recorded]) / (recorded.sum() + 1) - 0.5
    return [ranks] if n_values == 2 else [ranks, ranks**2]


def _summing_matrix(codes: Ints) -> sparse.csr_array:
    """The matrix that adds up the rows of each code."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
