"""How far a value may be off when nearly all of a strategy's patients had the same outcome.

Their scores then hardly vary, and a standard error says nothing of the outcomes that were not seen.
"""

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from bjq_py.arrays import Floats
from bjq_py.checks.messages import listing, warn
from bjq_py.exceptions import FewEventsWarning
from bjq_py.nuisance.rewards import Rewards, total_rewards
from bjq_py.trial.training import Training

# In patients whose outcome is not the commonest.
_WIDEN_BELOW, _WARN_BELOW = 10, 5


def reward_limits(training: Training) -> tuple[float, float]:
    """The least and the greatest reward that a patient could have."""
    objective, whole = training.objective, Rewards.whole(training.objective, training.trial)
    at_once = whole.of_event(np.zeros(len(training.trial)))
    return at_once.min() + objective.worst_gain, whole.greatest.max()


def unseen_margins(
    training: Training, weights: Floats, effective_n: pd.Series, tail: float
) -> Floats:
    """By strategy, the margin below its mean reward and that above, from an exact binomial bound.

    ``weights`` is by patient and strategy. Both margins are 0 where the outcomes vary enough.
    """
    reward, limits = total_rewards(training.objective, training.trial), reward_limits(training)
    margins, scarce = np.zeros((2, len(effective_n))), []
    for j, (name, n) in enumerate(effective_n.items()):
        seen = reward[weights[:, j] > 0]
        if not len(seen):
            margins[:, j] = limits[1] - limits[0]
            continue
        usual = np.median(seen)
        unusual = seen[~np.isclose(seen, usual, rtol=1e-9, atol=0)] - usual
        if len(unusual) >= min(_WIDEN_BELOW, len(seen) / 2):
            continue
        scarce += [name] * (len(unusual) < _WARN_BELOW)
        for side, limit in enumerate(limits):
            gaps = unusual[unusual * (limit - usual) > 0]
            share = len(gaps) / len(seen)
            # Clopper and Pearson's bound, and the size of those outcomes with one at the limit.
            unseen = betaincinv(share * n + 1, (1 - share) * n, 1 - tail) - share
            margins[side, j] = unseen * np.sqrt(np.mean(np.r_[gaps, limit - usual] ** 2))
    if scarce:
        warn(
            f"Under {listing(scarce)}, all but fewer than {_WARN_BELOW} patients had the same "
            f"outcome for the {training.objective}. The standard errors are too small there, so "
            "the intervals come from an exact binomial bound.",
            FewEventsWarning,
        )
    return margins
