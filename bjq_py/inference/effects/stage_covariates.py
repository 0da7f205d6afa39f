"""The covariates by which a stage's effects are described, and an effect's regression on them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import did_you_mean
from bjq_py.checks.phrases import either, show
from bjq_py.checks.redundancy import redundant
from bjq_py.inference.effects.projection import project
from bjq_py.inference.scoring.contrasts import ESTIMATES
from bjq_py.inference.scoring.stage_scores import StageScores
from bjq_py.nuisance.heterogeneity import LEAST_ON_AN_ARM
from bjq_py.nuisance.means import pool_repeats
from bjq_py.trial.covariates.encoding import Variable
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.stage import as_names
from bjq_py.trial.training import Training

# With fewer, the mean leverage is above a half, and the HC3 variance divides by 1 less each.
_LEAST_PATIENTS_PER_COEFFICIENT = 2


@dataclass(frozen=True)
class StageCovariates:
    """The history of the patients who reached a stage before the horizon.

    ``recorded`` is by patient and variable, with NaN where a value is missing. ``features`` has
    the same history encoded for a regression. ``recording_weights`` has, for each covariate whose
    gaps follow the outcome, one over each patient's probability of having a value.
    """

    variables: Sequence[Variable]
    recorded: Floats
    features: pd.DataFrame
    recording_weights: dict[Hashable, Floats]

    @classmethod
    def of(cls, training: Training, k: int) -> "StageCovariates":
        """Take the history of stage k."""
        before_horizon = training.trial.timelines[k].start < training.objective.cutoff
        variables = training.histories[k].variables
        recorded = training.recorded[k][before_horizon]
        timeline = training.trial.timelines[k].take(before_horizon)
        return cls(
            variables=variables,
            recorded=recorded,
            features=training.outcome_blind[k].features[before_horizon],
            recording_weights={
                variable.name: _recording_weight(training, timeline, ~np.isnan(column))
                for variable, column in zip(variables, recorded.T, strict=True)
                if variable.name in training.trial.gaps.follow_outcome
            },
        )

    def named(self, names: Sequence[Hashable] | None) -> list[tuple[Variable, Floats]]:
        """The variables with these names, or by default all, each with its recorded values."""
        known = {
            variable.name: (variable, self.recorded[:, j])
            for j, variable in enumerate(self.variables)
        }
        wanted = list(dict.fromkeys(known if names is None else as_names(names)))
        for name in wanted:
            if name not in known:
                raise ValueError(
                    f"{show(name)} is not a covariate at this stage.{did_you_mean(name, known)} If "
                    "it was known before the decision, list it among "
                    + either("the Trial's covariates", "--covariates")
                    + "."
                )
        return [known[name] for name in wanted]

    def project(
        self,
        stage: StageScores,
        names: Sequence[Hashable] | None,
        *,
        arm: int,
        reference: int,
        confidence: float,
    ) -> pd.DataFrame:
        """By term, the regression of an arm's gain over its reference on the covariates named."""
        terms = []
        used: Bools = stage.available[:, arm] & stage.available[:, reference]
        for variable, column in self.named(names):
            terms += _terms(variable, column)
            used &= ~np.isnan(column)
        # Such covariates are mostly recorded together, so the first one's weights serve for all.
        for variable, _ in self.named(names):
            if variable.name in self.recording_weights:
                stage = stage.weighted(self.recording_weights[variable.name])
                used &= stage.timeline.sample.weight > 0
                break
        X = self.features.loc[used, terms].to_numpy()
        kept = _independent_columns(X)
        if _LEAST_PATIENTS_PER_COEFFICIENT * (kept.sum() + 1) > len(X):
            raise ValueError(
                f"{len(terms)} terms are too many for the {len(X)} patients who have them all. "
                "Name fewer."
            )

        # By repeat, imputation and patient.
        gains = stage.scores[:, :, used, arm] - stage.scores[:, :, used, reference]
        by_imputation = np.broadcast_to(X[:, kept], (gains.shape[1], len(X), kept.sum()))
        sample = stage.timeline.sample.take(used)
        fit = pool_repeats([project(of_repeat, by_imputation, sample) for of_repeat in gains])
        margin = fit.margin((1 - confidence) / 2)

        # The first row is the intercept's.
        table = np.full((len(terms) + 1, len(ESTIMATES)), np.nan)
        table[np.r_[True, kept]] = np.column_stack(
            [fit.value, fit.std_error, fit.value - margin, fit.value + margin, fit.p_value()]
        )
        has_outcome = stage.weights[used][:, [arm, reference]] > 0
        # A variance also collapses on a side where all the outcomes are alike.
        is_unusual = stage.observed.take(used).unusual(has_outcome[:, 0] | has_outcome[:, 1])
        counted = np.column_stack([has_outcome, is_unusual])
        table[np.r_[False, _too_rare(X, counted, sample.cluster)]] = np.nan
        table[np.isnan(table).any(axis=1)] = np.nan
        index = ["(intercept)", *terms]
        return pd.DataFrame(table, index=index, columns=ESTIMATES).assign(n=len(X))


def _recording_weight(training: Training, timeline: StageTimeline, is_recorded: Bools) -> Floats:
    """One over the share with a value, among those with the same arm and the same kind of outcome.

    The kinds are an event by the horizon, a later one, and none. If many are of a kind that nobody
    with a value stands for, all the weights are 0, and so nothing is estimated.
    """
    follow_up = training.trial.follow_up.take(timeline.rows)
    kind = follow_up.died * (1 + (follow_up.end > training.objective.cutoff))
    _, cell = np.unique(3 * timeline.arm + kind, return_inverse=True)
    weight = timeline.sample.weight
    share = (np.bincount(cell, weight * is_recorded) / np.bincount(cell, weight))[cell]
    if (share == 0).sum() > np.sqrt(len(cell)):
        return np.zeros(len(cell))
    return np.divide(1, share, out=np.zeros(len(cell)), where=share > 0)


def _terms(variable: Variable, column: Floats) -> list[str]:
    """A variable's features. A category of several has its commonest level left out."""
    names = list(variable.feature_names)
    if len(names) > 1:
        codes = column[~np.isnan(column)].astype(int)
        del names[np.bincount(codes, minlength=1).argmax()]
    return names


def _independent_columns(X: Floats) -> Bools:
    """By column, whether it varies and does not follow from the earlier ones."""
    if not len(X):
        return np.zeros(X.shape[1], dtype=bool)
    is_constant, is_dependent = redundant(X)
    return ~(is_constant | is_dependent)


def _too_rare(X: Floats, has_outcome: Bools, cluster: Ints) -> Bools:
    """By column, whether a kind of outcome comes from hardly any clusters on one side of its mean.

    ``has_outcome`` is by patient and kind, such as an outcome on one arm.
    """
    above_mean = X.mean(axis=0) < X
    n_clusters = [
        [len(np.unique(cluster[on_arm & on_side])) for on_side in side.T]
        for side in (above_mean, ~above_mean)
        for on_arm in has_outcome.T
    ]
    return np.min(n_clusters, axis=0) < LEAST_ON_AN_ARM
