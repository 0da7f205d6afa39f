"""Q-learning over many visits, with one model of the hazard (docs/methods.md, "Many visits").

A visit has too few events for a Q-function of its own. So Q is put together from the hazard until
the next visit, which all the visits share, and a regression of the next visit's best Q.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.warning import is_heard, located
from bjq_py.exceptions import MisfitWarning
from bjq_py.learners.patient.outcomes import RuleWithOutcomes
from bjq_py.learners.projected_q import ProjectedQ
from bjq_py.learners.q_learning.misfit import check_first_visit
from bjq_py.learners.q_learning.q_function import bounded_choice
from bjq_py.models.base import OutcomeModel
from bjq_py.nuisance.outcomes.corrections import stage_weights
from bjq_py.nuisance.outcomes.rewards import Rewards
from bjq_py.nuisance.regret import net_choice
from bjq_py.nuisance.visits.person_visits import PersonVisits
from bjq_py.nuisance.visits.pooled import fit_visit_models
from bjq_py.nuisance.visits.visit_model import VisitModel, VisitRisks
from bjq_py.nuisance.weights.caps import CAP_FOR_CHOICES
from bjq_py.parallel import unlocked_property
from bjq_py.schema.kinds import INTEGER, NUMBER, ListOf
from bjq_py.schema.records import PLAIN, One, saved
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.training import Training


@saved(
    "visit_q_function",
    "rule",
    objective=One("objective"),
    k=INTEGER,
    arms=ListOf(PLAIN, "arms"),
    least_time=NUMBER,
    model=One("visit_model"),
)
@dataclass(frozen=True)
class VisitQFunction:
    """Q(H, a) at visit k: the mean reward of each arm, if the best arms follow.

    ``least_time`` is what a time of 0 counts as, where the objective takes logarithms.
    """

    objective: Objective
    k: int
    arms: Sequence[Any]
    least_time: float
    model: VisitModel

    def values(self, patients: StageFeatures) -> Floats:
        """Mean rewards by patient and arm. They are NaN if closed, or from the horizon on."""
        in_time = patients.start < self.objective.cutoff
        rewards = Rewards.of_new_patients(
            self.objective, self.k, self.arms, patients.start[in_time], self.least_time
        )
        values = np.full(patients.available.shape, np.nan)
        risks = self.model.risks(rewards, patients.features.to_numpy()[in_time])
        values[in_time] = self.model.q(rewards, risks)
        return np.where(patients.available, values, np.nan)

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """The Q-values that users see, by patient and arm, and each patient's best arm."""
        values = np.nan_to_num(self.values(patients))
        return bounded_choice(self.objective, patients, values, ceilings=None)


class VisitRecursion:
    """Solves the visits from the last to the first, ``among`` some rows of the trial.

    ``models`` is by stage, and has the hazards that were fitted to those rows.
    """

    def __init__(self, training: Training, models: Sequence[VisitModel], among: Bools) -> None:
        self._training = training
        self._models = models
        self._among = among
        # By stage: the arm that the rule gives each patient, and its Q net of its cost.
        self._choice: dict[int, Ints] = {}
        self._value: dict[int, Floats] = {}
        self._q: dict[int, Floats] = {}
        self.rules: dict[int, VisitQFunction | ProjectedQ] = {}

    @classmethod
    def of(
        cls, training: Training, model: OutcomeModel, among: Bools, pools_arms: bool = False
    ) -> "VisitRecursion":
        """Fit the hazards too."""
        visits = PersonVisits.of(training, training.patients)
        return cls(training, fit_visit_models(training, visits, among, model, pools_arms), among)

    def solve(self, k: int) -> VisitQFunction:
        """Fit the Q-function of visit k, and decide it. The later visits must have been solved."""
        training = self._training
        model, rewards, _ = self._fit(k, origin=k)
        q_function = VisitQFunction(
            objective=training.objective,
            k=k,
            arms=rewards.timeline.arms,
            least_time=rewards.least_time,
            model=model,
        )
        patients = training.patients[k]
        values = q_function.values(patients)
        self._q[k] = values
        self.rules[k] = q_function
        if training.is_tailored(k):
            self.rules[k] = ProjectedQ.of(training, k, values)
        q_values, best = self.rules[k].decide(training.tailored(k, patients))
        costs = training.costs[k]
        choice = net_choice(training.objective.direction * q_values, best, costs)
        self._choice[k] = choice
        self._value[k] = values[np.arange(len(choice)), choice] - costs[choice]
        return q_function

    def rules_with_outcomes(self) -> list[RuleWithOutcomes]:
        """Each solved visit's rule, with the patients' outcomes from that visit on."""
        return [
            RuleWithOutcomes.of(self.rules[k], outcomes, self._q[k])
            for k, outcomes in enumerate(self._outcomes)
        ]

    def check_fit(self) -> None:
        """Warn if the first visit's Q is at odds with the follow-up, once all are solved."""
        if is_heard(MisfitWarning):
            check_first_visit(self._training, self._q[0], self._outcomes[0])

    @unlocked_property
    def _outcomes(self) -> list[Floats]:
        """By visit, each patient's Q plus a residual. It is NaN if they were not treated in time.

            residual = IPCW * (the visit's reward + the next one's value + its residual - Q)

        The IPCW is 0 for those who are censored within the visit. Every visit must be solved first.
        """
        training = self._training
        # The weights only correct the residuals, so their own faults are no news.
        with located(ignore=(Warning,)):
            censoring = training.design.censoring
            weights = list(stage_weights(training, CAP_FOR_CHOICES, censoring, training.patients))

        by_visit: list[Floats] = []
        later = np.full(len(training.trial), np.nan)
        for k, timeline in reversed(list(enumerate(training.trial.timelines))):
            in_time = timeline.start < training.objective.cutoff
            used = in_time & (timeline.arm >= 0)
            rewards = Rewards.total(training.objective, training.trial, k, origin=k).take(used)
            own = self._q[k][np.arange(len(used)), timeline.arm]
            errors = rewards.observed(later[rewards.timeline.rows]) - own[used]
            residuals = np.zeros(len(used))
            residuals[used] = np.where(rewards.known, np.nan_to_num(errors), 0.0)
            residuals[in_time] *= weights[k].during_stage.at()
            by_visit.insert(0, np.where(used, own + residuals, np.nan))
            if k > 0:
                # For the visit before, the treated also stand for those who left untreated.
                residuals[in_time] *= weights[k].at_decision
                later[timeline.rows] = self._reaching(k, origin=k - 1) + residuals
        return by_visit

    def _fit(self, k: int, origin: int) -> tuple[VisitModel, Rewards, VisitRisks]:
        """The model of visit k, and the rewards and risks of those who reached it in time."""
        training = self._training
        in_time = training.trial.timelines[k].start < training.objective.cutoff
        rewards = Rewards.total(training.objective, training.trial, k, origin).take(in_time)
        risks = self._models[k].risks(rewards, training.patients[k].features.to_numpy()[in_time])
        later_q = np.full(len(training.trial), np.nan)
        if k + 1 < len(self._models):
            later_q[training.trial.timelines[k + 1].rows] = self._reaching(k + 1, origin)
        rows = rewards.timeline.rows
        model = self._models[k].with_next_visit(rewards, risks, later_q[rows], self._among[rows])
        return model, rewards, risks

    def _reaching(self, k: int, origin: int) -> Floats:
        """The value of reaching visit k, counted from an earlier one."""
        training = self._training
        rewards = Rewards.total(training.objective, training.trial, k, origin)
        if training.objective.carries_exactly:
            return training.objective.carry(self._value[k], rewards.accrued)
        # A mean logarithm cannot be shifted, so the visit is solved again for each earlier origin.
        in_time = rewards.timeline.start < training.objective.cutoff
        model, rewards, risks = self._fit(k, origin)
        q = model.q(rewards, risks)
        value = np.full(len(in_time), np.nan)
        value[in_time] = q[np.arange(len(q)), self._choice[k][in_time]]
        return value
