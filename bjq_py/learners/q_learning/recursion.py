"""Backward recursion over the stages (docs/methods.md, "Q-learning")."""

from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.warning import is_heard, located
from bjq_py.exceptions import MisfitWarning
from bjq_py.learners.projected_q import ProjectedQ
from bjq_py.learners.q_learning.misfit import warn_if_misfit, warn_if_tied_at_horizon
from bjq_py.learners.q_learning.q_function import QFunction
from bjq_py.models.base import OutcomeModel
from bjq_py.nuisance.outcomes.arm_models import ArmFitter, ArmModels
from bjq_py.nuisance.outcomes.corrections import augmented_on_own_arms, imputed
from bjq_py.nuisance.outcomes.rewards import Rewards
from bjq_py.nuisance.outcomes.stage_model import StageModel
from bjq_py.nuisance.regret import (
    Evidence,
    best_arms,
    calibrated,
    gains_of,
    net_choice,
    regret,
    regret_folds,
)
from bjq_py.nuisance.scores import aipw
from bjq_py.nuisance.weights.caps import CAP_FOR_REGRESSIONS
from bjq_py.nuisance.weights.censoring import CensoringWeights, decision_ipcw, fit_censoring
from bjq_py.nuisance.weights.propensity import fit_propensity, treatment_weight
from bjq_py.parallel import unlocked_property
from bjq_py.trial.objectives.utilities import ceilings
from bjq_py.trial.training import Training

# With fewer observed stage ends on an arm, held-out patients cannot tell the size of a regret.
_ENOUGH_TO_CALIBRATE = 30


@dataclass(frozen=True)
class Recursion:
    """How to learn. Unless ``corrected``, it is equation 19 of Lee and Kim.

    ``later_arms`` fixes the arms that follow the first decision, in place of the best ones.
    """

    model: OutcomeModel
    pooled: bool
    corrected: bool = True
    max_censoring_weight: float = CAP_FOR_REGRESSIONS
    later_arms: tuple[int, ...] = ()

    def learn(self, training: Training) -> list[QFunction | ProjectedQ]:
        """Solve the last stage first, and hand each patient's value to the stage before."""
        rules: list[QFunction | ProjectedQ] = []
        # The value of going on from the next decision, measured from each origin that needs it.
        later: dict[int, Floats] = {}
        for k in reversed(range(len(training.patients))):
            problem = StageProblem(self, training, k, later)
            rules.insert(0, problem.rule(function := problem.function(k)))
            if problem.is_last:
                problem.check(function)
            if k > 0:
                later = problem.continuations(function)
        return rules


class StageProblem:
    """The patients who reached stage k, and how to learn from those who were treated.

    An ``origin`` is the stage from whose start rewards are measured. ``durations`` are the models
    of the time to the stage's end, if they were fitted already.
    """

    def __init__(
        self,
        recursion: Recursion,
        training: Training,
        k: int,
        later: dict[int, Floats],
        durations: ArmModels | None = None,
    ) -> None:
        self._recursion, self._trial, self._k, self._later = recursion, training.trial, k, later
        self._objective, self._patients = training.objective, training.patients[k]
        self._stage, self._training = training.trial.timelines[k], training
        self._costs, self._given_durations = training.costs[k], durations
        self._fitter = ArmFitter(recursion.model, recursion.pooled, k, self._stage.arms)
        self._before_horizon = self._stage.start < self._objective.cutoff
        self._useful = self._before_horizon & (self._stage.arm >= 0)
        self._outcomes: dict[int, Floats] = {}
        # The corrections for censoring, which give each patient an outcome, assume right censoring.
        self._has_outcomes = self._useful.any() and not self._stage.left_censored.any()
        self.is_last = k + 1 == len(training.patients)

    def function(self, origin: int, among: Bools | None = None) -> QFunction:
        """Learn the mean reward of each arm, from all the patients or ``among`` some."""
        stage, features = self._stage, self._patients.features
        if self.is_last or not self._useful.any():
            models = self._durations[0]
            if among is not None:
                models = self._fitter.fit_durations(features[among], stage.take(among))[0]
            return QFunction(
                self._objective, models, self._objective.time_weights(self._k, stage.arms)
            )
        rows = self._useful if among is None else self._useful & among
        models = self._fitter.fit_means(
            features[rows], stage.take(rows), self.outcomes(origin)[rows]
        )
        return QFunction(
            self._objective, models, None, ceilings(self._objective, self._k, stage.arms)
        )

    def rule(self, function: QFunction) -> QFunction | ProjectedQ:
        """The function, as far as it may decide."""
        if not self._training.is_tailored(self._k):
            return function
        return ProjectedQ.of(self._training, self._k, function.values(self._patients))

    def _decide(self, function: QFunction, rows: Bools | None = None) -> tuple[Floats, Ints]:
        """That rule's rating of each arm net of its cost, and its choice."""
        patients = self._training.tailored(self._k, self._patients)
        ratings, best = self.rule(function).decide(
            patients if rows is None else patients.take(rows)
        )
        return ratings - self._costs, net_choice(ratings, best, self._costs)

    def outcomes(self, origin: int) -> Floats:
        """Each treated patient's reward if the best arms follow, corrected for censoring."""
        if origin not in self._outcomes:
            self._outcomes[origin] = np.full(len(self._useful), np.nan)
            if self._useful.any():
                self._outcomes[origin][self._useful] = self._complete(origin)
        return self._outcomes[origin]

    def check(self, function: QFunction) -> None:
        """Warn if the last stage's models are at odds with the follow-up."""
        if self._objective.cutoff < np.inf and self._has_outcomes and is_heard(MisfitWarning):
            values = function.values(self._patients)
            warn_if_misfit(self._trial, self._objective, values, self.outcomes(self._k))
            warn_if_tied_at_horizon(self._trial, function, values)

    def continuations(
        self, function: QFunction, evidence: Evidence | None = None
    ) -> dict[int, Floats]:
        """By origin, what reaching this decision is worth to each patient of the trial.

        Unless the ``evidence`` for the regrets is given, they are checked on held-out patients.
        """
        k, stage, (ratings, best) = self._k, self._stage, self._decide(function)
        if fixed := self._recursion.later_arms:
            is_open, withheld = self._patients.available, self._patients.withheld
            is_open = is_open if withheld is None else is_open & ~withheld
            best = np.where(is_open, np.nan_to_num(ratings), -np.inf).argmax(axis=1)
            best = np.where(is_open[:, fixed[k - 1]], fixed[k - 1] % len(stage.arms), best)
        if self._objective.carries_exactly or not self._recursion.corrected:
            value = self._pseudo_outcome(function, best, k, evidence)
            before = self._trial.timelines[k - 1]
            before = before.take(np.searchsorted(before.rows, stage.rows))
            time_weight = self._objective.time_weights(k - 1, before.arms)[before.arm]
            values = {k - 1: self._objective.carry(value, time_weight * self._elapsed(k - 1))}
        else:
            values = {
                j: self._pseudo_outcome(self.function(j), best, j, evidence) for j in range(k)
            }
        spread = {origin: np.full(len(self._trial), np.nan) for origin in values}
        for origin, value in values.items():
            spread[origin][stage.rows] = value
        return spread

    def _pseudo_outcome(
        self, function: QFunction, best: Ints, origin: int, evidence: Evidence | None
    ) -> Floats:
        """The observed outcome plus the regret, so that only the regret rests on the models."""
        stage, useful = self._stage, self._useful
        values = function.values(self._patients, self._elapsed(origin)) - self._costs
        predicted = values[np.arange(len(best)), best]
        if not (self._recursion.corrected and self._has_outcomes):
            return predicted
        # Those who stayed stand in for the patients who left at the decision.
        decision_weight = decision_ipcw(
            stage, self._before_horizon, self._recursion.max_censoring_weight
        )
        outcome = self.outcomes(origin) - self._costs[stage.arm]
        if self._recursion.later_arms:
            weight = decision_weight * self._treatment_weight
            scores = aipw(values, np.where(useful, stage.arm, -1), outcome, weight)
            return scores[np.arange(len(best)), best]
        regrets = regret(values, best, stage.arm)
        if evidence is not None:
            regrets *= evidence.credit_for(self._patients.available)
        elif regrets[useful].any() and self._fold_functions:
            regrets = self._checked(regrets, self._held_out_gains(origin)[useful])
        return aipw(predicted[:, None], useful - 1, outcome + regrets, decision_weight)[:, 0]

    def _checked(self, regrets: Floats, gains: Floats) -> Floats:
        """The regrets, as far as the treated patients' held-out gains bear them out."""
        useful, available = self._useful, self._patients.available
        own = self._stage.take(useful)
        if np.bincount(own.arm[own.ended], minlength=len(own.arms)).min() >= _ENOUGH_TO_CALIBRATE:
            regrets[useful] = calibrated(regrets[useful], gains, own.group, own.sample)
        return regrets * Evidence.of(gains, available[useful], own.sample).credit_for(available)

    def _held_out_gains(self, origin: int) -> Floats:
        """Each patient's AIPW score under a rule that never saw them, less their own outcome."""
        stage, outcome = self._stage, self.outcomes(origin) - self._costs[self._stage.arm]
        weight = self._treatment_weight
        gains, elapsed = np.empty(len(outcome)), self._elapsed(origin)
        for out, function in self._fold_functions:
            patients = self._patients.take(out)
            best = best_arms(self._decide(function, out)[0])
            if origin != self._k and not self.is_last:
                with located(ignore=(Warning,)):
                    function = self.function(origin, ~out)
            values = function.values(patients, elapsed[out]) - self._costs
            gains[out] = gains_of(best, values, stage.arm[out], outcome[out], weight[out])
        return gains

    @unlocked_property
    def _fold_functions(self) -> list[tuple[Bools, QFunction]]:
        held_out = regret_folds(self._stage.sample)
        try:
            with located(ignore=(Warning,)):
                return [(out, self.function(self._k, ~out)) for out in held_out]
        except ValueError:  # The model needs all the patients, as least squares may.
            return []

    def _complete(self, origin: int) -> Floats:
        rewards = Rewards.total(self._objective, self._trial, self._k, origin).take(self._useful)
        features, rows = self._patients.features[self._useful], rewards.timeline.rows
        if not self.is_last:
            rewards.report_zeros()
        seen = rewards.observed(np.nan if self.is_last else self._later[origin][rows])
        if rewards.known.all():
            return seen
        durations, imputed_times = self._durations
        if self.is_last and self._objective.cutoff == np.inf:
            return imputed(rewards, durations, features.to_numpy())
        if self.is_last:
            model = StageModel.of_last_stage(rewards, durations)
        elif self._recursion.corrected:
            model = StageModel.fit(rewards, seen, features, durations, self._fitter)
        else:
            return np.where(rewards.known, seen, rewards.of_event(imputed_times[self._useful]))
        return augmented_on_own_arms(rewards, seen, model, features.to_numpy(), self._censoring)

    def _elapsed(self, origin: int) -> Floats:
        first = self._trial.timelines[origin]
        return self._stage.start - first.start[np.searchsorted(first.rows, self._stage.rows)]

    @unlocked_property
    def _censoring(self) -> CensoringWeights:
        rewards = Rewards.total(self._objective, self._trial, self._k).take(self._useful)
        return fit_censoring(
            rewards,
            cap=self._recursion.max_censoring_weight,
            model=self._training.design.censoring,
            features=self._patients.features[self._useful],
        )

    @unlocked_property
    def _treatment_weight(self) -> Floats:
        propensity = fit_propensity(self._training, self._k, self._patients, self._useful)
        return treatment_weight(propensity, self._stage.arm)

    @unlocked_property
    def _durations(self) -> tuple[ArmModels, Floats]:
        if self._given_durations is not None:
            return self._given_durations, self._stage.duration
        unrestricted = self._objective.cutoff == np.inf
        return self._fitter.fit_durations(self._patients.features, self._stage, unrestricted)
