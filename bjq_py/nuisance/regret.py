"""What a better arm would have added to a patient's outcome (docs/methods.md, "Q-learning").

    regret = Q(H, the arm chosen) - Q(H, the arm received)

Equation 9 adds it to the outcome that an earlier stage is fitted to. A fitted regret is corrected
twice by the gain that the rule makes on held-out patients: it is rescaled to agree with that gain
(``calibrated``), and it counts only as far as the gain is evident (``Evidence``).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.warning import located
from bjq_py.nuisance.means import estimate_mean
from bjq_py.nuisance.scores import aipw
from bjq_py.trial.sampling.sampling_design import SamplingDesign

# Each fold fits the stage's models again, so there are few.
_N_FOLDS = 3
# Values this close, relative to their size, differ by rounding alone.
_TIED = 1e-10
# The usual rule of thumb for a mean to be about normal.
_LEAST_IN_A_GROUP = 30

# Each pair is in standard errors. A statistic is ignored below the first, and counts in full above
# the second, so that no result jumps at a threshold. The values are conventions.
# For the gap between all the patients' regrets and their held-out gains.
_GAP_OVERALL = (1.0, 2.0)
# For that gap in one group. It is stricter, since several groups are tried.
_GAP_IN_A_GROUP = (1.5, 2.5)
# For either gap, where a learner is to keep to its published method unless that is plainly wrong.
_GAP_BEYOND_DOUBT = (2.5, 3.5)
# For a rule's held-out gain.
_EVIDENT_GAIN = (1.0, 2.5)


def regret(values: Floats, choice: Ints, arm: Ints) -> Floats:
    """Each patient's value on the chosen arm, less that on the arm received.

    ``values`` is by patient and arm, and NaN for a closed arm. A patient who left untreated is
    compared with the mean of their open arms.
    """
    patient = np.arange(len(arm))
    n_open = (~np.isnan(values)).sum(axis=1)
    mean_of_open = np.nansum(values, axis=1) / np.maximum(n_open, 1)
    as_treated = np.where(arm >= 0, values[patient, arm], mean_of_open)
    return np.nan_to_num(values[patient, choice] - as_treated)


def best_arms(values: Floats) -> Bools:
    """By patient and arm, whether no other arm has a higher value."""
    highest = np.nanmax(values, axis=1, keepdims=True, initial=-np.inf)
    return values >= highest - _TIED * abs(highest)


def net_choice(rewards: Floats, best: Ints, costs: Floats | None) -> Ints:
    """Each patient's best arm net of costs. The arm that was ``best`` before costs wins a tie."""
    if costs is None or not costs.any():
        return best
    contenders = best_arms(rewards - costs)
    is_still_best = contenders[np.arange(len(best)), best]
    return np.where(is_still_best, best, contenders.argmax(axis=1))


def regret_folds(sample: SamplingDesign) -> Bools:
    """By fold and patient, who is held out. The seed is fixed, so that they add no randomness."""
    return sample.deal(_N_FOLDS, seed=0) == np.arange(_N_FOLDS)[:, None]


def gains_of(best: Bools, values: Floats, arm: Ints, outcome: Floats, weight: Floats) -> Floats:
    """Each patient's AIPW score on their ``best`` arms, less their own outcome.

    ``best`` and ``values`` are by patient and arm. Arms that tie count alike, so that their labels
    do not matter.
    """
    scores = aipw(expected=values, arm=arm, outcome=outcome, weight=weight)
    return np.mean(scores, axis=1, where=best) - outcome


def held_out_gains(
    learn: Callable[[Bools], tuple[Floats, Floats]],
    sample: SamplingDesign,
    arm: Ints,
    outcome: Floats,
    weight: Floats,
) -> Floats | None:
    """Each patient's gain from following a rule that was learned without their fold.

    ``learn`` fits to the marked patients. It gives everyone's values, and the ratings by which
    their arms are chosen, both by patient and arm. The result is None if the model needs all the
    patients, as least squares may.
    """
    gains = np.empty(len(arm))
    for held_out in regret_folds(sample):
        try:
            with located(ignore=(Warning,)):
                values, ratings = learn(~held_out)
        except ValueError:
            return None
        gains[held_out] = gains_of(
            best=best_arms(ratings[held_out]),
            values=values[held_out],
            arm=arm[held_out],
            outcome=outcome[held_out],
            weight=weight[held_out],
        )
    return gains


@dataclass(frozen=True)
class Evidence:
    """For each set of open arms, how much of a rule's regrets to credit, from 0 to 1.

    The best of several noisy fits looks better than it is. So a regret counts only as far as the
    rule does better than the arms given, on patients whom it never saw. ``open_arms`` is by set
    and arm.
    """

    open_arms: Bools
    credit: Floats

    @classmethod
    def of(cls, gains: Floats, available: Bools, sample: SamplingDesign) -> "Evidence":
        """Set each credit by the z statistic of the treated patients' mean held-out gain."""
        open_arms = np.unique(available, axis=0)
        credit = np.zeros(len(open_arms))
        for j, is_open in enumerate(open_arms):
            rows = (available == is_open).all(axis=1)
            estimate = estimate_mean(gains[rows], sample.take(rows))
            mean_gain = estimate.value[0]
            if rows.sum() > 1 and mean_gain > 0:
                # Gains that are all alike have no standard error, and earn full credit.
                z = mean_gain / max(estimate.std_error[0], 1e-9 * mean_gain)
                credit[j] = np.interp(z, _EVIDENT_GAIN, (0, 1))
        return cls(open_arms, credit)

    def credit_for(self, available: Bools) -> Floats:
        """Each patient's credit, by their open arms. It is 0 for a set that was never met."""
        in_set = (available[:, None] == self.open_arms).all(axis=2)
        return in_set @ self.credit


def calibrated(
    regrets: Floats, gains: Floats, group: Ints, sample: SamplingDesign, cautious: bool = False
) -> Floats:
    """Scale a model's regrets where the held-out ``gains`` of its rule show them to be wrong.

    A noisy model overstates them, and a shrunken one understates them. The scale is set for all
    the patients, and then for each group. If ``cautious``, only a gap beyond doubt counts.
    """
    limits = _GAP_BEYOND_DOUBT if cautious else _GAP_OVERALL
    regrets = regrets * _scale(regrets, gains, sample, limits=limits)

    codes, sizes = np.unique(group, return_counts=True)
    if len(codes) == 1:
        return regrets
    limits = _GAP_BEYOND_DOUBT if cautious else _GAP_IN_A_GROUP
    for code in codes[sizes >= _LEAST_IN_A_GROUP]:
        rows = group == code
        regrets[rows] *= _scale(regrets[rows], gains[rows], sample.take(rows), limits=limits)
    return regrets


def _scale(
    regrets: Floats, gains: Floats, sample: SamplingDesign, *, limits: tuple[float, float]
) -> float:
    """The factor that moves the mean regret toward the mean gain.

        1 + share * (mean gain - mean regret) / mean regret

    The share rises from 0 to 1 as the gap's z statistic goes between the ``limits``.
    """
    estimate = estimate_mean(np.column_stack([regrets, gains - regrets]), sample)
    mean_regret, gap = estimate.value
    gap_std_error = estimate.std_error[1]
    # Regrets that are 0 but for rounding cannot be scaled.
    if not (gap_std_error > 0 and mean_regret > 1e-6 * gap_std_error):
        return 1.0
    share = np.interp(abs(gap) / gap_std_error, limits, (0, 1))
    # The best arms cannot do worse than those that were given.
    return max(1 + share * gap / mean_regret, 0.0)
