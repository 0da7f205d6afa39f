"""How far a value may be off when nearly all of a strategy's patients had the same outcome.

Their scores then hardly vary, and a standard error says nothing of the outcomes that were not seen.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import betaincinv

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.messages import listing
from bjq_py.checks.warning import warn
from bjq_py.exceptions import FewEventsWarning
from bjq_py.nuisance.outcomes.rewards import Rewards, total_rewards
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.training import Training

# In patients whose outcome is not the commonest.
_WIDEN_BELOW, _WARN_BELOW = 10, 5


@dataclass(frozen=True)
class ObservedRewards:
    """Each patient's reward, where known, and the least and the greatest that one could have."""

    reward: Floats
    limits: tuple[float, float]

    @classmethod
    def of(cls, training: Training, k: int = 0) -> "ObservedRewards":
        """From decision k on, for those who reached it before the horizon."""
        objective, trial = training.objective, training.trial
        before_horizon = trial.timelines[k].start < objective.cutoff
        rewards = Rewards.total(objective, trial, k, origin=k).take(before_horizon)
        least = (
            rewards.of_event(np.zeros(before_horizon.sum())).min(initial=np.inf)
            + objective.worst_gain
        )
        limits = least, rewards.greatest.max(initial=-np.inf)
        return cls(total_rewards(objective, trial, k)[rewards.timeline.rows], limits)

    def take(self, which: Bools) -> "ObservedRewards":
        """Select patients."""
        return replace(self, reward=self.reward[which])

    @property
    def vary(self) -> bool:
        """Whether enough of them differ from the commonest for a standard error to hold."""
        return len(self.reward) > 0 and len(_unusual(self.reward)) >= _WIDEN_BELOW

    def unseen_margins(self, weights: Floats, tail: float) -> tuple[Floats, Bools]:
        """By strategy, the margins below and above its mean reward, and whether to warn.

        ``weights`` is by patient and strategy. Both margins are 0 where the outcomes vary enough.
        """
        margins, scarce = np.zeros((2, weights.shape[1])), np.zeros(weights.shape[1], dtype=bool)
        for j, n in enumerate(effective_size(weights)):
            seen = self.reward[weights[:, j] > 0]
            if not len(seen):
                margins[:, j] = np.ptp(self.limits)
                continue
            usual, unusual = np.median(seen), _unusual(seen)
            if len(unusual) >= min(_WIDEN_BELOW, len(seen) / 2):
                continue
            scarce[j] = len(unusual) < _WARN_BELOW
            for side, limit in enumerate(self.limits):
                gaps = unusual[unusual * (limit - usual) > 0]
                share = len(gaps) / len(seen)
                # Clopper and Pearson's bound, and the size of those outcomes with one at the limit.
                unseen = betaincinv(share * n + 1, (1 - share) * n, 1 - tail) - share
                margins[side, j] = unseen * np.sqrt(np.mean(np.r_[gaps, limit - usual] ** 2))
        return margins, scarce


def _unusual(rewards: Floats) -> Floats:
    """How far from the median the others are."""
    usual = np.median(rewards)
    return rewards[~np.isclose(rewards, usual, rtol=1e-9, atol=0)] - usual


def effective_size(weights: Floats) -> Floats:
    """Kish's effective number of rows, for each column."""
    return weights.sum(axis=0) ** 2 / np.maximum((weights**2).sum(axis=0), 1e-300)


def warn_of_few_events(strategies: Iterable[Any], objective: Objective) -> None:
    """Name the strategies, if any, whose intervals rest on the bound."""
    if strategies := list(strategies):
        warn(
            f"Under {listing(strategies)}, all but fewer than {_WARN_BELOW} patients had the same "
            f"outcome for the {objective}. The standard errors are too small there, so "
            "the intervals come from an exact binomial bound.",
            FewEventsWarning,
            kind="few distinct outcomes",
            size=len(strategies),
        )
