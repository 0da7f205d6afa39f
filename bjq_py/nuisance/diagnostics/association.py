"""Tests of whether covariates predict residuals (docs/methods.md, "Checks of assumptions")."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.special import ndtr
from scipy.stats import rankdata

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.trial.sampling.sampling_design import SamplingDesign


def association_p_values(
    residuals: Floats, X: Floats, strata: Ints, sample: SamplingDesign
) -> Floats:
    """For each column of X, the p-value of "it predicts no column of residuals", within strata.

    A column is tried as its ranks and their squares, so neither an outlier nor a U shape misleads.
    Missing values are left out. Each p-value has Bonferroni's correction for all the tests.
    """
    weight = sample.weight / sample.weight.mean()
    strata = np.unique(strata, return_inverse=True)[1]
    by_stratum, by_cluster = summing(strata), summing(sample.cluster)
    usual_square = (by_stratum @ residuals**2 / np.bincount(strata)[:, None])[strata]
    largest, n_tests = np.zeros(X.shape[1]), 0
    for j, column in enumerate(X.T):
        seen = ~np.isnan(column)
        for shape in _shapes(column, seen):
            totals = by_stratum @ np.column_stack([weight * shape, weight * seen])
            centred = seen * (shape - (totals[:, 0] / np.maximum(totals[:, 1], 1e-300))[strata])
            if abs(centred).max() < 1e-9:
                continue
            terms = by_cluster @ (residuals * (weight * centred)[:, None])
            # The sandwich alone is too small for a rare level. One more residual of 1 keeps those
            # that are all near 0 from seeming to tell anything.
            squares = (weight * centred) ** 2
            variance = np.maximum((terms**2).sum(axis=0), squares @ usual_square) + squares.mean()
            z = abs(terms.sum(axis=0)) / np.sqrt(variance)
            largest[j], n_tests = z.max(initial=largest[j]), n_tests + residuals.any(axis=0).sum()
    return np.minimum(2 * ndtr(-largest) * max(n_tests, 1), 1)


def _shapes(column: Floats, seen: Bools) -> Sequence[Floats]:
    ranks, n_values = np.zeros(len(column)), len(np.unique(column[seen]))
    ranks[seen] = rankdata(column[seen]) / (seen.sum() + 1) - 0.5
    return [ranks, ranks**2][: max(min(n_values - 1, 2), 0)]


def summing(codes: Ints) -> sparse.csr_array:
    """The matrix that adds up the rows of each code."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
