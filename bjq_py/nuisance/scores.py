"""Doubly robust (AIPW) scores of held-out patients (docs/methods.md, equation 11)."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import get_args

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.settings import DefaultName, check_choice, check_positive
from bjq_py.checks.warning import located
from bjq_py.models.base import OutcomeModel
from bjq_py.models.names import DEFAULT_MODEL, ModelLike
from bjq_py.nuisance.arm_models import ArmFitter
from bjq_py.nuisance.caps import check_caps
from bjq_py.nuisance.censoring import decision_ipcw, fit_censoring
from bjq_py.nuisance.corrections import augmented
from bjq_py.nuisance.propensity import fit_propensity, is_averaged, treatment_weight
from bjq_py.nuisance.rewards import Rewards
from bjq_py.nuisance.stage_model import StageModel
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.design import MIN_PROPENSITY, CensoringName, Propensity
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial


def aipw(expected: Floats, arm: Ints, outcome: Floats, weight: Floats) -> Floats:
    """By patient and arm: the model's value, plus the weighted residual on the arm received."""
    received = arm[:, None] == np.arange(expected.shape[1])
    return np.where(received, expected + weight[:, None] * (outcome[:, None] - expected), expected)


@dataclass(frozen=True)
class Nuisances:
    """How the models behind the scores are to be fitted."""

    objective: Objective
    model: OutcomeModel
    propensity: Propensity
    censoring: CensoringName
    min_propensity: float
    max_censoring_weight: float
    seed: int
    trim: float | None = None

    def __post_init__(self) -> None:
        check_choice("censoring", self.censoring, get_args(CensoringName))
        check_caps(self.max_censoring_weight, self.min_propensity)
        if self.trim is not None:
            check_positive("trim", self.trim, most=0.5)

    def chances(self, trial: Trial, k: int, patients: StageFeatures, training: Bools) -> Floats:
        """The propensity scores of stage k, by patient and arm."""
        fit = partial(fit_propensity, self.propensity, trial, k, patients, training, self.seed)
        if k > 0 or self.trim is None:
            return fit(self.min_propensity)
        # A model of all the patients gave these at least ``trim``, so one far below it is noise.
        return np.maximum(fit(0.0), max(self.trim / 2, self.min_propensity))


@dataclass(frozen=True)
class ContinuationValue:
    """What each patient of the trial is worth from some decision on, under some policy.

    ``expected`` is the models' value. ``score`` corrects it by what was seen, and ``weight`` is
    how much the patient's own outcome counts in that. Those two hold for held-out patients.
    """

    expected: Floats
    score: Floats
    weight: Floats


@dataclass(frozen=True)
class StageOutcomes:
    """For those who reached a stage: the models' value of each arm, and what the held-out got.

    ``completed`` is corrected for censoring, and ``weight`` is its IPCW.
    """

    expected: Floats
    completed: Floats
    weight: Floats


class FoldStage:
    """One stage's models, fitted on training patients and applied to all who reached it.

    The outcome model learns only from those of them whom ``enough`` marks, by row of the trial.
    """

    def __init__(
        self,
        trial: Trial,
        k: int,
        patients: StageFeatures,
        training: Ints,
        nuisances: Nuisances,
        costs: Floats,
        enough: Bools | None = None,
    ) -> None:
        self._trial, self._k, self._timeline, self._n = trial, k, trial.timelines[k], len(trial)
        self._objective, self.costs = nuisances.objective, costs
        timeline, cap = self._timeline, nuisances.max_censoring_weight
        trained: Bools = np.isin(timeline.rows, training)
        self.held_out, self._available = ~trained, patients.available
        # After the horizon, neither the arm nor the follow-up matters.
        self.before_horizon = timeline.start < nuisances.objective.cutoff
        self.chances = nuisances.chances(trial, k, patients, trained)
        self._decision_ipcw = decision_ipcw(timeline, trained & self.before_horizon, cap)

        self._fitter = ArmFitter(nuisances.model, False, k, timeline.arms)
        self.modelled = trained if enough is None else trained & enough[timeline.rows]
        with located(ignore=(Warning,)):
            self.durations = self._fitter.fit_durations(
                patients.features[self.modelled], timeline.take(self.modelled)
            )[0]
        self._features, self._tested = patients.features, ~trained[self.before_horizon]
        if not self.before_horizon.all():
            self._features = self._features[self.before_horizon]
        self._censoring = fit_censoring(
            self._rewards_from(0).take(self.before_horizon),
            cap,
            nuisances.censoring,
            self._features,
            among=~self._tested,
        )

    @property
    def overlap(self) -> Floats:
        """Each patient's overlap weight, which is the precision of their scores' contrasts."""
        # Arms whose chances are unknown share what the others leave.
        unknown = self._available & np.isnan(self.chances)
        rest = (1 - np.nansum(self.chances, axis=1)) / np.maximum(unknown.sum(axis=1), 1)
        chances = np.where(unknown, np.maximum(rest, MIN_PROPENSITY)[:, None], self.chances)
        return self._available.sum(axis=1) ** 2 / np.nansum(1 / chances, axis=1)

    def until(self, objective: Objective) -> "FoldStage":
        """The same models, for an objective whose horizon is no later, and with no costs."""
        stage = copy(self)
        stage.costs = 0 * self.costs
        stage._objective, stage.before_horizon = objective, self._timeline.start < objective.cutoff
        kept, rewards = (
            stage.before_horizon[self.before_horizon],
            stage._rewards_from(0).take(stage.before_horizon),
        )
        stage._features, stage._tested = self._features[kept], self._tested[kept]
        stage._censoring = replace(
            self._censoring.take(kept), exit=rewards.followed_to, duration=rewards.followed_for
        )
        return stage

    def capped_at(self, cap: float) -> "FoldStage":
        """The same models, with another cap on the censoring weights."""
        stage = copy(self)
        stage._censoring = replace(self._censoring, cap=cap)
        stage._decision_ipcw = decision_ipcw(
            self._timeline, ~self.held_out & self.before_horizon, cap
        )
        return stage

    def _rewards_from(self, origin: int) -> Rewards:
        return Rewards.total(self._objective, self._trial, self._k, origin)

    @property
    def _arm_weight(self) -> Floats:
        return treatment_weight(self.chances, self._timeline.arm) * self._decision_ipcw

    @property
    def _follow_up_weight(self) -> Floats:
        weight = np.ones(len(self.before_horizon))
        weight[self.before_horizon] = self._censoring.at()
        return weight

    def outcomes(
        self, later: ContinuationValue | None, origin: int = 0, for_all: bool = True
    ) -> StageOutcomes:
        """The rewards from the decision ``origin`` on, given what follows this stage.

        An earlier stage needs the models' values ``for_all``, and not just for the held-out.
        """
        rewards = self._rewards_from(origin).take(self.before_horizon)
        stage, X = rewards.stage, self._features.to_numpy()
        none = np.full(self._n, np.nan)
        later = later or ContinuationValue(none, none, none)
        fit_on = self.modelled[self.before_horizon] & (stage.arm >= 0)
        guess, seen = (rewards.seen(each[stage.rows]) for each in (later.expected, later.score))
        with located(ignore=(Warning,)):
            model = StageModel.fit(
                rewards.take(fit_on), guess[fit_on], self._features[fit_on], self.durations,
                self._fitter,
            )  # fmt: skip

        result = StageOutcomes(
            np.zeros(self.chances.shape), *np.zeros((2, len(self.before_horizon)))
        )
        position, wanted = np.flatnonzero(self.before_horizon), self._tested | for_all
        valued = (rewards, X) if for_all else (rewards.take(wanted), X[wanted])
        for arm in range(len(stage.arms)):
            means, own = model.conditional_means(*valued, arm), self._tested & (stage.arm == arm)
            result.expected[position[wanted], arm] = means.at_start
            result.completed[position[own]] = augmented(
                rewards.take(own), seen[own], means.take(own[wanted]), self._censoring.take(own)
            )
        onward = np.where(stage.moved_on & rewards.ended, later.weight[stage.rows], rewards.known)
        result.weight[position] = self._follow_up_weight[position] * onward
        return result

    def scores(self, outcomes: StageOutcomes) -> Floats:
        """Each held-out patient's score for each arm, or NaN for a closed arm."""
        scores = aipw(outcomes.expected, self._timeline.arm, outcomes.completed, self._arm_weight)
        return np.where(self._available, scores, np.nan)

    def weights(self, outcomes: StageOutcomes) -> Floats:
        """By patient and arm, how much their own outcome counts in those scores."""
        received = self._timeline.arm[:, None] == np.arange(self.chances.shape[1])
        return received * (self._arm_weight * outcomes.weight)[:, None]

    def onward_weight(self, choice: Ints) -> Floats:
        """How much the next stage's score counts in this one's, under the chosen arms."""
        return (self._timeline.arm == choice) * self._arm_weight * self._follow_up_weight

    def follow(self, outcomes: StageOutcomes, choice: Ints | None) -> ContinuationValue:
        """Take the chosen arms, or with None those received. Each pays its cost."""
        arm, rows = self._timeline.arm, np.arange(len(self.before_horizon))
        paid = self.before_horizon[:, None] * self.costs
        outcomes = StageOutcomes(
            outcomes.expected - paid, outcomes.completed - paid[rows, arm], outcomes.weight
        )
        if choice is None:
            usual = np.nan_to_num(self.chances) + 1e-12 * self._available
            expected = (usual * outcomes.expected).sum(axis=1) / usual.sum(axis=1)
            followed, weight = arm >= 0, self._decision_ipcw
        else:
            expected = outcomes.expected[rows, choice]
            followed, weight = arm == choice, self._arm_weight
        # The policy is one arm here, which some patients received.
        score = aipw(expected[:, None], followed - 1, outcomes.completed, weight)[:, 0]
        onward = np.full((3, self._n), np.nan)
        onward[:, self._timeline.rows] = expected, score, followed * weight * outcomes.weight
        return ContinuationValue(*onward)

    def smallest_chances(self) -> tuple[float, float]:
        """Over held-out patients: that of an open arm, and that of being followed to the end."""
        rows, followed = (
            self.held_out & self.before_horizon,
            1 / (self._decision_ipcw * self._follow_up_weight),
        )
        return float(np.nanmin(self.chances[rows], initial=1.0)), followed[rows].min(initial=1.0)


def outcome_model_for(
    trial: Trial, propensity: Propensity, censoring: CensoringName, given: ModelLike = DEFAULT_MODEL
) -> ModelLike:
    """By default "auto" where a weight is, since their errors cancel only if it is as flexible."""
    if not isinstance(given, DefaultName):
        return given
    averaged = any(is_averaged(propensity, trial, k) for k in range(len(trial.stages)))
    return "auto" if averaged or censoring == "auto" else "componentwise"


def fit_stages(
    training: Training, histories: list[StageFeatures], rows: Ints, nuisances: Nuisances,
    enough: Bools | None = None,
) -> list[FoldStage]:  # fmt: skip
    """Every stage's models, learned from these rows of the trial."""
    return [
        FoldStage(training.trial, k, patients, rows, nuisances, training.costs[k], enough)
        for k, patients in enumerate(histories)
    ]
