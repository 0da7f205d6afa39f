"""What a better arm would have added to a patient's outcome (docs/methods.md, equation 9)."""

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.nuisance.means import estimate_mean
from bjq_py.trial.sample import Sample

# In standard errors: a gap is ignored below the first, and counts in full above the second.
_OVERALL, _IN_A_GROUP = (1.0, 2.0), (1.5, 2.5)
_BEYOND_DOUBT = 2.5, 3.5
_LEAST_IN_A_GROUP = 30


def regret(values: Floats, choice: Ints, arm: Ints) -> Floats:
    """The value of the chosen arm less that of the arm received. ``values`` is NaN if closed.

    A patient who left untreated is compared with the mean of their open arms.
    """
    rows, n_open = np.arange(len(arm)), (~np.isnan(values)).sum(axis=1)
    usual = np.nansum(values, axis=1) / np.maximum(n_open, 1)
    return np.nan_to_num(values[rows, choice] - np.where(arm >= 0, values[rows, arm], usual))


def calibrated(
    regrets: Floats, gains: Floats, group: Ints, sample: Sample, cautious: bool = False
) -> Floats:
    """Scale a model's regrets where the held-out ``gains`` of its rule show them to be wrong.

    A noisy model overstates them, and a shrunken one understates them. The scale is set for all
    the patients, and then for each group. If ``cautious``, only a gap beyond doubt counts.
    """
    overall, in_a_group = (_BEYOND_DOUBT,) * 2 if cautious else (_OVERALL, _IN_A_GROUP)
    regrets = regrets * _scale(regrets, gains, sample, overall)
    codes, sizes = np.unique(group, return_counts=True)
    for code in codes[(sizes >= _LEAST_IN_A_GROUP) & (len(codes) > 1)]:
        own = group == code
        regrets[own] *= _scale(regrets[own], gains[own], sample.take(own), in_a_group)
    return regrets


def _scale(regrets: Floats, gains: Floats, sample: Sample, limits: tuple[float, float]) -> float:
    means = estimate_mean(np.column_stack([regrets, gains - regrets]), sample)
    (claimed, gap), noise = means.value, means.std_error[1]
    if not claimed > 1e-6 * noise > 0:
        return 1.0
    # The best arms cannot do worse than those that were given.
    return max(1 + np.interp(abs(gap) / noise, limits, (0, 1)) * gap / claimed, 0.0)
