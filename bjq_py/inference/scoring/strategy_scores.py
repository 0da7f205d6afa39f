"""Every patient's held-out scores under several strategies, and the values that they give.

See docs/methods.md, "Evaluation" and "Few events". An array of margins has a column for each
strategy, and two rows: the margin toward a worse result, and that toward a better one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.inference.policies import Policy
from bjq_py.inference.scoring.stability import warn_of_small_samples
from bjq_py.nuisance.cross_fit import CrossFit, Fold
from bjq_py.nuisance.few_events import ObservedRewards, effective_size, warn_of_few_events
from bjq_py.nuisance.means import estimate_repeated, fold_dependence
from bjq_py.nuisance.policy_scorer import Choices
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.training import Training


@dataclass(frozen=True)
class StrategyScores:
    """The folds' scores, put together.

    Attributes
    ----------
    choices
        By repeat, fold and strategy. They differ between folds for a strategy that is learned.
    scores
        The AIPW scores, by repeat, imputation, patient and strategy.
    weights
        How much each patient's own outcome counts, by patient and strategy.
    dependence
        By strategy, what the folds' covariances add to the variance of its mean score.
    """

    cross_fit: CrossFit
    names: pd.Index
    choices: Sequence[Sequence[Sequence[Choices]]]
    scores: Floats
    weights: Floats
    dependence: Floats

    def take(self, which: slice) -> "StrategyScores":
        """Select strategies."""
        return StrategyScores(
            cross_fit=self.cross_fit,
            names=self.names[which],
            choices=[[fold[which] for fold in folds] for folds in self.choices],
            scores=self.scores[..., which],
            weights=self.weights[:, which],
            dependence=self.dependence[which],
        )


@dataclass(frozen=True)
class StrategyValues:
    """Each strategy's value, with its interval.

    Attributes
    ----------
    table
        By strategy, the ``value``, ``std_error``, ``low``, ``high`` and ``effective_n``.
    linearised
        The scores on the scale of the values.
    dependence
        That of ``StrategyScores``, on the same scale.
    widening
        What few events add to the squared margins.
    """

    table: pd.DataFrame
    linearised: Floats
    dependence: Floats
    widening: Floats

    @classmethod
    def of(cls, scored: StrategyScores, confidence: float) -> "StrategyValues":
        """Estimate the values, and warn of those that rest on few patients or few events.

            value = g(the mean score), where g puts a mean reward on the objective's scale

        Standard errors are by the delta method: those of the mean of g' x score.
        """
        training = scored.cross_fit.training
        objective = training.objective
        sample = training.trial.sample
        tail = (1 - confidence) / 2

        means = estimate_repeated(scored.scores, sample).value
        value = objective.q_value(means)
        gradient = np.array([objective.q_slope(mean) for mean in means])
        linearised = scored.scores * gradient
        dependence = scored.dependence * gradient**2
        estimate = estimate_repeated(linearised, sample, dependence)

        weights = scored.weights * sample.weight[:, None]
        observed = ObservedRewards.of(training)
        few_events_margins, has_few_events = observed.unseen_margins(weights, tail)
        few_events_margins *= abs(gradient)
        warn_of_few_events(scored.names[has_few_events], objective)
        margins = np.maximum(estimate.margin(tail), few_events_margins)
        widening = margins**2 - estimate.margin(tail) ** 2
        is_widened = few_events_margins.any(axis=0)
        if is_widened.any():
            room = _distance_to_limits(value, observed, training)
            margins = np.where(is_widened, np.minimum(margins, room), margins)

        low, high = interval_ends(value, margins, objective)
        columns = {
            "value": value,
            "std_error": estimate.std_error,
            "low": low,
            "high": high,
            "effective_n": effective_size(weights),
        }
        table = pd.DataFrame(columns, index=scored.names)
        warn_of_small_samples(table["effective_n"])
        return cls(table, linearised, dependence, widening)


def held_out_scores(fold: Fold, strategies: Sequence[Choices]) -> tuple[Floats, Floats]:
    """A fold's scores, by patient, imputation and strategy, and weights by patient and strategy."""
    held_out = fold.scorers[0].stages[0].held_out
    # By imputation and strategy.
    values = [[scorer.value(strategy) for strategy in strategies] for scorer in fold.scorers]
    scores = [[value.score[held_out] for value in by_strategy] for by_strategy in values]
    weights = [value.weight[held_out] for value in values[0]]
    return np.transpose(scores, (2, 0, 1)), np.transpose(weights)


def held_out_changes(fold: Fold, policy: Policy) -> list[Floats]:
    """How a fold's scores would change if only one choice did, by stage, patient and arm."""
    scorer = fold.scorers[0]
    reached = [timeline.rows for timeline in fold.cross_fit.training.trial.timelines]
    changes = scorer.score_changes(policy, reached)
    return [change[stage.held_out] for change, stage in zip(changes, scorer.stages, strict=True)]


def dependence_of_regime(
    cross_fit: CrossFit, policies: list[list[Policy]], changes: list[list[list[Floats]]]
) -> float:
    """The folds' dependence, from how each score would change under each fold's regime.

    The regimes' ``policies`` and their ``held_out_changes`` are by repeat and fold.
    """
    trial = cross_fit.training.trial
    swings = np.zeros((len(policies), cross_fit.n_folds, len(trial)))
    for k, timeline in enumerate(trial.timelines):
        of_stage = cross_fit.gather([[fold[k] for fold in folds] for folds in changes], k)
        patient = np.arange(len(timeline.rows))
        for repeat, folds in enumerate(policies):
            arms = [policy[k] for policy in folds]
            swings[repeat][:, timeline.rows] += of_stage[repeat][patient, arms]
    return float(np.mean([fold_dependence(of_repeat, trial.sample) for of_repeat in swings]))


def interval_ends(estimate: Floats, margins: Floats, objective: Objective) -> tuple[Floats, Floats]:
    """The lower and the upper ends of the intervals with these margins."""
    toward_worse, toward_better = margins
    if objective.higher_is_better:
        return estimate - toward_worse, estimate + toward_better
    return estimate - toward_better, estimate + toward_worse


def _distance_to_limits(value: Floats, observed: ObservedRewards, training: Training) -> Floats:
    """The margins that would take each value to the worst and the best that are possible."""
    worst, best = observed.limits
    most_cost = sum(costs.max() for costs in training.costs)
    limits = training.objective.q_value(np.array([worst - most_cost, best]))
    return abs(limits[:, None] - value)
