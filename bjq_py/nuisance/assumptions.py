"""Whether weights that ignore the covariates are borne out by the data."""

import pandas as pd
from scipy.special import ndtr

from bjq_py.arrays import Floats, Ints
from bjq_py.nuisance.means import estimate_mean
from bjq_py.trial.sample import Sample


def association_p_value(residuals: Floats, X: Floats, strata: Ints, sample: Sample) -> float:
    """The p-value of "no column of X predicts any column of residuals", within strata.

    It is the least of the score tests' p-values, with Bonferroni's correction.
    """
    centred = X - pd.DataFrame(X).groupby(strata).transform("mean").to_numpy()
    centred = centred[:, abs(centred).max(axis=0, initial=0) > 1e-9 * abs(X).max(axis=0, initial=0)]
    if not centred.size:
        return 1.0
    largest = 0.0
    for residual in residuals.T:
        means = estimate_mean(residual[:, None] * centred, sample)
        varies = means.std_error > 0
        largest = max(largest, (abs(means.value[varies]) / means.std_error[varies]).max(initial=0))
    return float(min(2 * ndtr(-largest) * residuals.shape[1] * centred.shape[1], 1))
