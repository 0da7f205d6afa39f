"""What a better arm would have added to a patient's outcome (docs/methods.md, equation 9)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.warning import located
from bjq_py.nuisance.means import estimate_mean
from bjq_py.nuisance.scores import aipw
from bjq_py.trial.sampling.sampling_design import SamplingDesign

_FOLDS = 3
# Values this close, relative to their size, differ by rounding alone.
_TIED = 1e-10
# In standard errors: a gap is ignored below the first, and counts in full above the second.
_OVERALL, _IN_A_GROUP = (1.0, 2.0), (1.5, 2.5)
_BEYOND_DOUBT = 2.5, 3.5
# Likewise for a rule's held-out gain.
_EVIDENT = 1.0, 2.5
_LEAST_IN_A_GROUP = 30


def regret(values: Floats, choice: Ints, arm: Ints) -> Floats:
    """The value of the chosen arm less that of the arm received. ``values`` is NaN if closed.

    A patient who left untreated is compared with the mean of their open arms.
    """
    rows, n_open = np.arange(len(arm)), (~np.isnan(values)).sum(axis=1)
    usual = np.nansum(values, axis=1) / np.maximum(n_open, 1)
    return np.nan_to_num(values[rows, choice] - np.where(arm >= 0, values[rows, arm], usual))


def best_arms(values: Floats) -> Bools:
    """By patient and arm, whether no other arm has a higher value."""
    top = np.nanmax(values, axis=1, keepdims=True, initial=-np.inf)
    return values >= top - _TIED * abs(top)


def net_choice(rewards: Floats, best: Ints, costs: Floats | None) -> Ints:
    """The best arms once each has paid its cost. Those that were ``best`` without win a tie."""
    if costs is None or not costs.any():
        return best
    contenders = best_arms(rewards - costs)
    return np.where(contenders[np.arange(len(best)), best], best, contenders.argmax(axis=1))


def regret_folds(sample: SamplingDesign) -> Bools:
    """By fold and patient, who is held out. The seed is fixed, so that they add no randomness."""
    return sample.deal(_FOLDS, seed=0) == np.arange(_FOLDS)[:, None]


def gains_of(best: Bools, values: Floats, arm: Ints, outcome: Floats, weight: Floats) -> Floats:
    """Each patient's AIPW score on their ``best`` arms, less their own outcome.

    Arms that tie count alike, so that their labels do not matter.
    """
    return np.mean(aipw(values, arm, outcome, weight), axis=1, where=best) - outcome


def held_out_gains(
    learn: Callable[[Bools], tuple[Floats, Floats]],
    sample: SamplingDesign,
    arm: Ints,
    outcome: Floats,
    weight: Floats,
) -> Floats | None:
    """Those gains, where ``learn`` gives everyone's values from some of the patients.

    It also gives the ratings by which the arms are chosen. The result is None if the model needs
    all the patients, as least squares may.
    """
    gains = np.empty(len(arm))
    for out in regret_folds(sample):
        try:
            with located(ignore=(Warning,)):
                values, ratings = (each[out] for each in learn(~out))
        except ValueError:
            return None
        gains[out] = gains_of(best_arms(ratings), values, arm[out], outcome[out], weight[out])
    return gains


@dataclass(frozen=True)
class Evidence:
    """For each set of open arms, how much of a rule's regrets to credit, from 0 to 1.

    The best of several noisy fits looks better than it is. So a regret counts only as far as the
    rule does better than the arms given, on patients whom it never saw.
    """

    open_arms: Bools
    credit: Floats

    @classmethod
    def of(cls, gains: Floats, available: Bools, sample: SamplingDesign) -> "Evidence":
        """From the held-out gains of treated patients."""
        open_arms = np.unique(available, axis=0)
        credit = np.zeros(len(open_arms))
        for j, is_open in enumerate(open_arms):
            own = (available == is_open).all(axis=1)
            mean = estimate_mean(gains[own], sample.take(own))
            if own.sum() > 1 and mean.value[0] > 0:
                z = mean.value[0] / max(mean.std_error[0], 1e-9 * mean.value[0])
                credit[j] = np.interp(z, _EVIDENT, (0, 1))
        return cls(open_arms, credit)

    def credit_for(self, available: Bools) -> Floats:
        """That share, for each patient."""
        return (available[:, None] == self.open_arms).all(axis=2) @ self.credit


def calibrated(
    regrets: Floats, gains: Floats, group: Ints, sample: SamplingDesign, cautious: bool = False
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


def _scale(
    regrets: Floats, gains: Floats, sample: SamplingDesign, limits: tuple[float, float]
) -> float:
    means = estimate_mean(np.column_stack([regrets, gains - regrets]), sample)
    (claimed, gap), noise = means.value, means.std_error[1]
    if not claimed > 1e-6 * noise > 0:
        return 1.0
    # The best arms cannot do worse than those that were given.
    return max(1 + np.interp(abs(gap) / noise, limits, (0, 1)) * gap / claimed, 0.0)
