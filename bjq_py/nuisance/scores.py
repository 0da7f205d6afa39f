"""Doubly robust (AIPW) scores of held-out patients (docs/methods.md, equation 11).

The score of a patient with history H, for arm a, is

    score(a) = Q(H, a) + 1{A = a} / (propensity(a | H) * P(treated)) * (Y - Q(H, a))

Q is the outcome model's mean, and A the arm received. Y is the reward from this decision on,
corrected for censoring by augmented IPCW. For a patient who reaches the next decision, Y holds
that decision's score. The mean score is right if either Q is, or the weights are (Robins, Rotnitzky
and Zhao 1994).
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.warning import located
from bjq_py.models.names import outcome_model
from bjq_py.nuisance.choices import Nuisances
from bjq_py.nuisance.linear_terms import LinearTerms
from bjq_py.nuisance.outcomes.adjustment import LinearAdjustment
from bjq_py.nuisance.outcomes.arm_models import ArmFitter
from bjq_py.nuisance.outcomes.corrections import augmented
from bjq_py.nuisance.outcomes.rewards import Rewards
from bjq_py.nuisance.outcomes.stage_model import ConditionalMeans, StageModel
from bjq_py.nuisance.weights.caps import CAP_FOR_REGRESSIONS
from bjq_py.nuisance.weights.censoring import fit_baselines, fit_censoring
from bjq_py.nuisance.weights.leaving import decision_ipcw
from bjq_py.nuisance.weights.propensity import (
    fit_propensity,
    is_fitted_propensity,
    treatment_weight,
)
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.design import MIN_PROPENSITY
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.training import Training


def aipw(expected: Floats, arm: Ints, outcome: Floats, weight: Floats) -> Floats:
    """The AIPW score by patient and arm: Q, plus the weighted residual on the arm received."""
    received = arm[:, None] == np.arange(expected.shape[1])
    residual = outcome[:, None] - expected
    return np.where(received, expected + weight[:, None] * residual, expected)


@dataclass(frozen=True)
class ContinuationValue:
    """Each patient's value from some decision on, under some policy, by row of the trial.

    ``expected`` is the outcome model's Q, and ``score`` the AIPW score. ``weight`` is how much the
    patient's own outcome counts in that score. Those two hold for held-out patients.
    """

    expected: Floats
    score: Floats
    weight: Floats


@dataclass(frozen=True)
class StageOutcomes:
    """The parts of the scores of those who reached a stage.

    ``expected`` is Q, by patient and arm, and ``predicted`` the same before any linear adjustment.
    For a held-out patient, ``completed`` is Y, and ``weight`` is the product of the weights that
    their own outcome carries in Y. ``event_variance`` is the part of Y's variance that the model
    expects from an event in the stage, or 0 if it does not say.
    """

    expected: Floats
    predicted: Floats
    completed: Floats
    weight: Floats
    event_variance: Floats


class FoldStage:
    """The nuisance models of one stage, fitted without one fold and applied to all who reached it.

    ``training_rows`` are rows of the trial. The outcome model learns only from those of them that
    are ``modelled``. If it is ``for_estimates``, and some weights come from a model of the history,
    that model's means get a linear adjustment. A ``censoring_risk`` that is given, by patient who
    began before the horizon, takes the place of the censoring model's.
    """

    def __init__(
        self,
        *,
        training: Training,
        k: int,
        patients: StageFeatures,
        training_rows: Ints,
        modelled: Bools,
        nuisances: Nuisances,
        for_estimates: bool,
        censoring_risk: Floats | None = None,
    ) -> None:
        timeline = training.trial.timelines[k]
        self._trial = training.trial
        self._k = k
        self.timeline = timeline
        self.objective = training.objective
        self._available = patients.available
        self.costs = training.costs[k]
        self.held_out: Bools = ~np.isin(timeline.rows, training_rows)
        self.modelled = ~self.held_out & modelled[timeline.rows]
        # After the horizon, neither the arm nor the follow-up matters.
        self.before_horizon = timeline.start < training.objective.cutoff
        self._features = patients.features
        if not self.before_horizon.all():
            self._features = self._features[self.before_horizon]
        self._cap = nuisances.max_censoring_weight
        self._adjusts_q = False
        self._terms: LinearTerms | None = None
        self._adjustment: LinearAdjustment | None = None

        self._fit_weights(training, patients, nuisances.trim, censoring_risk)
        self._fit_outcomes(training, patients, nuisances, for_estimates)

    def outcomes(
        self, later: ContinuationValue | None, origin: int = 0, for_all: bool = True
    ) -> StageOutcomes:
        """Compute Q and Y for the rewards from the decision ``origin`` on.

        ``later`` is the value of reaching the next decision, or None at the last. An earlier stage
        needs Q ``for_all`` the patients, and not just for those held out.
        """
        if later is None:
            nothing = np.full(len(self._trial), np.nan)
            later = ContinuationValue(nothing, nothing, nothing)
        rewards = self._rewards(origin)
        timeline = rewards.timeline
        observed = rewards.observed(later.score[timeline.rows])

        # What follows is for those who began the stage before the horizon. The others earn 0.
        position = np.flatnonzero(self.before_horizon)
        held_out = self.held_out[self.before_horizon]
        wanted = held_out | for_all | (self._adjustment is not None)
        by_arm = self._conditional_means(rewards, later.expected[timeline.rows], wanted)
        change = np.zeros(self.propensity.shape)
        if self._adjustment is not None:
            by_arm = list(by_arm)
            residuals = self._residuals(rewards, by_arm, later.expected[timeline.rows])
            change[position] = self._adjustment.fit(residuals[self._adjustment.among])

        predicted = np.zeros(self.propensity.shape)
        completed = np.zeros(len(predicted))
        event_variance = np.zeros(len(predicted))
        for arm, means in enumerate(by_arm):
            predicted[position[wanted], arm] = means.at_start
            if self._adjustment is not None and len(position):
                means = means.shifted(change[position, arm], rewards.greatest)
            on_arm = held_out & (timeline.arm == arm)
            completed[position[on_arm]] = augmented(
                rewards.take(on_arm),
                observed[on_arm],
                means.take(on_arm[wanted]),
                self._censoring.take(on_arm),
            )
            if means.event_variance is not None:
                event_variance[position[on_arm]] = means.event_variance[on_arm[wanted]]
        expected = predicted + change if self._adjusts_q else predicted

        moved_on = timeline.moved_on & rewards.ended
        onward_weight = np.where(moved_on, later.weight[timeline.rows], rewards.known)
        weight = np.zeros(len(expected))
        weight[position] = self._follow_up_weight[position] * onward_weight
        return StageOutcomes(expected, predicted, completed, weight, event_variance)

    def carried(self, outcomes: StageOutcomes, origin: int) -> StageOutcomes:
        """Restate the outcomes from this decision on as those from an earlier ``origin``."""
        accrued = np.zeros(len(self.before_horizon))
        accrued[self.before_horizon] = self._rewards(origin).accrued
        carry = self.objective.carry
        return replace(
            outcomes,
            expected=carry(outcomes.expected, accrued[:, None]),
            predicted=carry(outcomes.predicted, accrued[:, None]),
            completed=carry(outcomes.completed, accrued),
        )

    def scores(self, outcomes: StageOutcomes) -> Floats:
        """The AIPW scores, by patient and arm. They are NaN for a closed arm."""
        scores = aipw(outcomes.expected, self.timeline.arm, outcomes.completed, self._arm_weight)
        return np.where(self._available, scores, np.nan)

    def follow(self, outcomes: StageOutcomes, choice: Ints | None) -> ContinuationValue:
        """Score a choice of arm for each patient, or with None the arms as they were given.

        The value is net of each arm's cost.
        """
        arm = self.timeline.arm
        patient = np.arange(len(arm))
        costs = self.before_horizon[:, None] * self.costs
        by_arm = outcomes.expected - costs
        outcome = outcomes.completed - costs[patient, arm]

        if choice is None:
            # The open arms count alike for a patient whose propensity scores are all unknown.
            mix = np.nan_to_num(self.propensity) + 1e-12 * self._available
            expected = (mix * by_arm).sum(axis=1) / mix.sum(axis=1)
            followed = arm >= 0
            weight = self._decision_ipcw
        else:
            expected = by_arm[patient, choice]
            followed = arm == choice
            weight = self._arm_weight
        # The policy counts as a single arm, which those who followed it received.
        score = aipw(expected[:, None], np.where(followed, 0, -1), outcome, weight)[:, 0]

        return ContinuationValue(
            expected=self._by_row_of_trial(expected),
            score=self._by_row_of_trial(score),
            weight=self._by_row_of_trial(followed * weight * outcomes.weight),
        )

    def weights(self, outcomes: StageOutcomes) -> Floats:
        """How much each patient's own outcome counts in their scores, by patient and arm."""
        received = self.timeline.arm[:, None] == np.arange(self.propensity.shape[1])
        return received * (self._arm_weight * outcomes.weight)[:, None]

    def onward_weight(self, choice: Ints | None) -> Floats:
        """How much the stage's end counts in its score, under the chosen arms or those given."""
        if choice is None:
            return self.ipcw
        inverse_propensity = treatment_weight(self.propensity, self.timeline.arm)
        return (self.timeline.arm == choice) * inverse_propensity * self.ipcw

    @property
    def overlap(self) -> Floats:
        """Each patient's overlap weight, which is the precision of their scores' contrasts."""
        # Arms whose propensity scores are unknown share what the others leave.
        unknown = self._available & np.isnan(self.propensity)
        rest = (1 - np.nansum(self.propensity, axis=1)) / np.maximum(unknown.sum(axis=1), 1)
        propensity = np.where(unknown, np.maximum(rest, MIN_PROPENSITY)[:, None], self.propensity)
        return self._available.sum(axis=1) ** 2 / np.nansum(1 / propensity, axis=1)

    @property
    def ipcw(self) -> Floats:
        """Each patient's IPCW for this stage alone, or 0 if they were censored in it."""
        known = np.zeros(len(self.before_horizon), dtype=bool)
        known[self.before_horizon] = self._rewards(self._k).known
        return (known & (self.timeline.arm >= 0)) * self._decision_ipcw * self._follow_up_weight

    def smallest_probabilities(self) -> tuple[float, float]:
        """The held-out patients' least propensity score and probability of remaining uncensored.

        At the last stage, that is all the way to the horizon. Earlier it is to the stage's end.
        """
        censoring = replace(self._censoring, cap=np.inf)
        if self._k + 1 == len(self._trial.stages):
            horizon = np.full(len(censoring.entry), self.objective.cutoff)
            censoring = replace(censoring, exit=horizon, duration=horizon - censoring.entry)
        weight = self._uncapped_decision_ipcw[self.before_horizon] * censoring.at()
        least_uncensored = 1 / weight[self.held_out[self.before_horizon]].max(initial=1.0)
        rows = self.held_out & self.before_horizon
        return float(np.nanmin(self.propensity[rows], initial=1.0)), least_uncensored

    def without_costs(self) -> "FoldStage":
        """A copy that shares the models, and in which no arm has a cost."""
        other = copy(self)
        other.costs = 0 * self.costs
        return other

    def until(self, objective: Objective) -> "FoldStage":
        """A copy that shares the models, for an objective with an earlier horizon and no costs."""
        other = self.without_costs()
        other.objective = objective
        other.before_horizon = self.timeline.start < objective.cutoff
        kept = other.before_horizon[self.before_horizon]
        rewards = other._rewards(self._k)
        other._features = self._features[kept]
        other._censoring = replace(
            self._censoring.take(kept), exit=rewards.followed_to, duration=rewards.followed_for
        )
        if self._terms is not None and not kept.all():
            other._adjustment = other._prepare_adjustment(self._terms)
        return other

    def capped_at(self, cap: float) -> "FoldStage":
        """A copy that shares the models, with another cap on the censoring weights."""
        other = copy(self)
        other._cap = cap
        other._censoring = replace(self._censoring, cap=cap)
        return other

    def _fit_weights(
        self, training: Training, patients: StageFeatures, trim: float | None, risk: Floats | None
    ) -> None:
        """Fit the model of treatment, and those of censoring at the decision and in the stage."""
        k = self._k
        model = training.design.censoring
        self.propensity = self._fit_propensity(training, patients, trim)
        among = ~self.held_out & self.before_horizon
        self._uncapped_decision_ipcw = decision_ipcw(training, k, patients, among, model)
        if risk is not None:
            treated = (among & (self.timeline.arm >= 0))[self.before_horizon]
            self._censoring = fit_baselines(self._rewards(k), self._cap, treated, lambda *_: risk)
            return
        features = None
        if model != "kaplan-meier":
            features = training.with_gaps(k, patients).features[self.before_horizon]
        self._censoring = fit_censoring(
            self._rewards(k), self._cap, model, features, among=among[self.before_horizon]
        )

    def _fit_propensity(
        self, training: Training, patients: StageFeatures, trim: float | None
    ) -> Floats:
        among = ~self.held_out
        if self._k > 0 or trim is None:
            return fit_propensity(training, self._k, patients, among)
        # An earlier model gave these patients at least ``trim``, so a score far below is noise.
        propensity = fit_propensity(training, self._k, patients, among, min_propensity=0.0)
        return np.maximum(propensity, max(trim / 2, training.design.min_propensity))

    def _fit_outcomes(
        self, training: Training, patients: StageFeatures, nuisances: Nuisances, for_estimates: bool
    ) -> None:
        """Fit the model of the time to the stage's end, and prepare any linear adjustment."""
        timeline = self.timeline
        model = outcome_model(nuisances.outcome_model_for(training), training.seed)
        self._fitter = ArmFitter(
            model, pooled=False, k=self._k, arms=timeline.arms, only_predict=True
        )
        # If the weights are right, its errors do not bias the scores, so its warnings are noise.
        with located(ignore=(Warning,)):
            self.durations, _ = self._fitter.fit_durations(
                patients.features[self.modelled], timeline.take(self.modelled)
            )

        # Q is adjusted only where it stands for patients whom a model weights, as that adds noise.
        is_modelled = training.design.censoring != "kaplan-meier"
        some_left = bool((timeline.arm < 0).any())
        self._adjusts_q = is_fitted_propensity(training, self._k) or (is_modelled and some_left)
        if for_estimates and (self._adjusts_q or is_modelled):
            self._terms = LinearTerms.of(training, self._k, patients)
            self._adjustment = self._prepare_adjustment(self._terms)

    def _rewards(self, origin: int) -> Rewards:
        rewards = Rewards.total(self.objective, self._trial, self._k, origin)
        return rewards.take(self.before_horizon)

    def _conditional_means(
        self, rewards: Rewards, later_q: Floats, wanted: Bools
    ) -> Iterable[ConditionalMeans]:
        """Each arm's m for the ``wanted`` patients.

        It is fitted to the next decision's Q, since a score is valid only for held-out patients.
        """
        rows = self.modelled[self.before_horizon] & (rewards.timeline.arm >= 0)
        response = rewards.observed(later_q)
        with located(ignore=(Warning,)):
            model = StageModel.fit(
                rewards=rewards.take(rows),
                observed=response[rows],
                features=self._features[rows],
                durations=self.durations,
                fitter=self._fitter,
            )
        rewards = rewards.take(wanted)
        X = self._features.to_numpy()
        if not wanted.all():
            X = X[wanted]
        return (model.conditional_means(rewards, X, arm) for arm in range(len(self.timeline.arms)))

    def _prepare_adjustment(self, terms: LinearTerms) -> LinearAdjustment:
        rewards = self._rewards(self._k)
        return LinearAdjustment(
            replace(terms, values=terms.values[self.before_horizon]),
            rewards.timeline,
            among=self.modelled[self.before_horizon] & (rewards.timeline.arm >= 0),
            censored=~rewards.known,
        )

    def _residuals(
        self, rewards: Rewards, by_arm: list[ConditionalMeans], later_q: Floats
    ) -> Floats:
        """Y less Q for those who are not held out, with the next decision's Q for its score."""
        observed = rewards.observed(later_q)
        censoring = replace(self._censoring, cap=min(self._cap, CAP_FOR_REGRESSIONS))
        residuals = np.zeros(len(observed))
        for arm, means in enumerate(by_arm):
            rows = self.modelled[self.before_horizon] & (rewards.timeline.arm == arm)
            own = means.take(rows)
            completed = augmented(rewards.take(rows), observed[rows], own, censoring.take(rows))
            residuals[rows] = completed - own.at_start
        return residuals

    @property
    def _decision_ipcw(self) -> Floats:
        """One over the probability of being treated at this decision."""
        return np.minimum(self._uncapped_decision_ipcw, self._cap)

    @property
    def _arm_weight(self) -> Floats:
        """One over the probability of being treated, and of getting the arm received."""
        return treatment_weight(self.propensity, self.timeline.arm) * self._decision_ipcw

    @property
    def _follow_up_weight(self) -> Floats:
        """One over the probability of remaining uncensored for as long as the patient did."""
        weight = np.ones(len(self.before_horizon))
        weight[self.before_horizon] = self._censoring.at()
        return weight

    def _by_row_of_trial(self, values: Floats) -> Floats:
        spread = np.full(len(self._trial), np.nan)
        spread[self.timeline.rows] = values
        return spread
