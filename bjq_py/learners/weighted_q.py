"""Linear Q-learning by censoring-weighted estimating equations (Johnson 2016).

From the last stage back, and within each arm, it regresses on the history H

    Y = u(A) * min(D, tau) + Y of the next stage + the regret of the next stage's arm   (16)

by least squares with IPCW. D is the time in the stage, tau the time left to the horizon, and u(A)
the utility of the arm received. The first term is regressed apart from the rest, which makes Q
linear in the utilities (docs/methods.md, "Weighted Q-learning").
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd
from typing_extensions import override

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.boosting.base import combine
from bjq_py.boosting.least_squares import LeastSquares
from bjq_py.checks.phrases import setting
from bjq_py.checks.settings import RandomState, check_choice
from bjq_py.checks.warning import located, warn
from bjq_py.learners.base import (
    SAVED_FIELDS,
    Coefficients,
    QValueLearner,
    cannot_serve,
)
from bjq_py.learners.fitted_stage import FittedStage
from bjq_py.nuisance.diagnostics.assumptions import FLEXIBLE_CENSORING, check_design
from bjq_py.nuisance.diagnostics.residuals import check_weighted_residuals
from bjq_py.nuisance.outcomes.corrections import ipcw, pooled_ipcw
from bjq_py.nuisance.outcomes.unseen_levels import UnseenLevelMap
from bjq_py.nuisance.regret import Evidence, calibrated, held_out_gains, net_choice, regret
from bjq_py.nuisance.weights.caps import CAP_FOR_ESTIMATES, check_caps
from bjq_py.nuisance.weights.censoring import uneven_censoring
from bjq_py.nuisance.weights.propensity import fit_propensity, sample_proportions, treatment_weight
from bjq_py.nuisance.weights.tailoring import tailoring_sample
from bjq_py.schema.kinds import NUMBER, TEXT, ListOf, Sized, numbers
from bjq_py.schema.records import Field, saved
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.design import KAPLAN_MEIER, CensoringName, Design
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.costs import MinGain
from bjq_py.trial.objectives.survival import RestrictedMean
from bjq_py.trial.objectives.utilities import TotalOutcome
from bjq_py.trial.training import Training


def _count_terms(_: object, sizes: dict[str, int]) -> dict[str, int]:
    """The size of a saved line: an intercept and the slopes."""
    return {"terms": 1 + sizes["features"]}


@saved(
    "linear_q",
    "rule",
    names=ListOf(TEXT, "features"),
    own=Field(Sized(numbers("arms", "terms"), _count_terms), "stage_time"),
    later=Sized(numbers("arms", "terms"), _count_terms),
    time_weights=numbers("arms"),
    horizon=NUMBER,
)
@dataclass(frozen=True)
class LinearQ:
    """A linear Q-function: the arm's time weight x ``stage_time`` + ``later``.

    ``stage_time`` is the regression of the time in this stage, and ``later`` that of what later
    stages add. Both are by arm and term: the intercept, and then the slopes of the ``names``.
    """

    stage_time: Floats
    later: Floats
    time_weights: Floats
    horizon: float
    names: Sequence[str]

    @property
    def lines(self) -> Floats:
        """The coefficients of Q, by arm and term."""
        return self.time_weights[:, None] * self.stage_time + self.later

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """The Q-values by patient and arm, and each patient's best arm."""
        X = np.ascontiguousarray(patients.features)
        fitted = np.column_stack([combine(line[0], X, line[1:]) for line in self.lines])
        # After the horizon every arm is worth 0, and the lines still choose between them.
        before_horizon = patients.start < self.horizon
        q_values, _ = patients.choose(fitted * before_horizon[:, None])
        _, best = patients.choose(fitted)
        return q_values, best


@saved("weighted_q_learner", "learner", **SAVED_FIELDS)
class WeightedQLearner(QValueLearner):
    """Linear Q-learning on the patients whose outcome is known, weighted for censoring.

    The weights are the inverse probabilities of remaining uncensored (IPCW). It assumes nothing
    about the distribution of the times, and its Q-values are linear in the history and in the
    utilities. They are not held within the outcome's range.

    From the trial's ``Design`` it takes the censoring model of those weights, and the propensity
    scores by which a later stage's rule is judged.

    Parameters
    ----------
    objective : QualityAdjusted, RestrictedMean or TotalOutcome, optional
        By default a restricted mean, or the total outcome for ``Trial.from_outcomes``.
    censoring : {"kaplan-meier", "cox", "auto", "pooled"}, optional
        As in ``Design``, where it is better stated once. By default the trial's. Only this learner
        has "pooled", the paper's one curve for all the arms and stages.
    max_censoring_weight : float, default=100
        The cap on each stage's censoring weights.
    min_gain : dict from arm to number, or list of one per stage, optional
        As for ``AutoLearner``.
    random_state : int or NumPy generator, optional
        Seeds the imputation of covariates.

    Attributes
    ----------
    coef_ : dict of DataFrame
        By stage, each arm's Q-function in the covariates' own units.
    objective_, n_patients_, n_imputed_
        As for ``QLearner``.

    References
    ----------
    Johnson GS (2016). Quality adjusted Q-learning and conditional structural mean models for
    optimizing dynamic treatment regimes. PhD dissertation, University of Pittsburgh.

    Examples
    --------
    >>> from bjq_py import RestrictedMean, WeightedQLearner, datasets
    >>> trial = datasets.simulate_remission_trial(random_state=0).trial
    >>> regime = WeightedQLearner(objective=RestrictedMean(36)).fit(trial)
    >>> regime.q_values(trial).head(2).round(1)
    restricted mean to 36  intensive  standard
    0                            9.2      13.3
    1                           13.4      15.1
    """

    stages_: Sequence[FittedStage[LinearQ]]
    tailors = True

    def __init__(
        self,
        *,
        objective: Objective | None = None,
        censoring: CensoringName | Literal["pooled"] = KAPLAN_MEIER,
        max_censoring_weight: float = CAP_FOR_ESTIMATES,
        min_gain: MinGain = None,
        random_state: RandomState = None,
    ) -> None:
        self.objective = objective
        self.censoring = censoring
        self.max_censoring_weight = max_censoring_weight
        self.min_gain = min_gain
        self.random_state = random_state

    @property
    def coef_(self) -> dict[int, pd.DataFrame]:
        """The coefficients of each stage's Q-function, by arm and term."""
        tables = {}
        for k, stage in enumerate(self.stages_):
            terms = ["(intercept)", *stage.rule.names]
            tables[k + 1] = pd.DataFrame(stage.rule.lines, index=stage.arms, columns=terms)
        return tables

    @override
    def linear_terms(self, k: int) -> Coefficients:
        return self.coef_[k + 1].stack().to_dict()

    @override
    def learn(self, training: Training) -> list[LinearQ]:
        check_caps(self.max_censoring_weight)
        trial = training.trial
        if not isinstance(training.objective, RestrictedMean | TotalOutcome):
            raise cannot_serve(training.objective, "WeightedQLearner adds up the stages")
        weight = self._ipcw(training) * trial.sample.weight

        rules: list[LinearQ] = []
        # What each patient got from the next decision on, plus what better arms would have added.
        continuation = np.zeros(len(trial))
        for k in reversed(range(len(trial.stages))):
            rows = trial.timelines[k].rows
            problem = _LinearStage(
                training, k, weight=weight[rows], continuation=continuation[rows]
            )
            q_function = problem.fit(among=problem.used)
            rules.insert(0, problem.rule(q_function))
            check_weighted_residuals(training, k, partial(problem.residuals, q_function))
            if k > 0:
                continuation[rows] = problem.outcome + problem.regrets(q_function)
        return rules

    @property
    @override
    def shrinks(self) -> bool:
        return False

    @property
    @override
    def stated_design(self) -> Design:
        check_choice("censoring", self.censoring, (*get_args(CensoringName), "pooled"))
        return Design() if self.censoring == "pooled" else Design(censoring=self.censoring)

    @override
    def check_assumptions(self, training: Training) -> None:
        is_random = self.censoring == "pooled" or training.design.censoring == "kaplan-meier"
        check_design(training, censoring=FLEXIBLE_CENSORING if is_random else None)

    def _ipcw(self, training: Training) -> Floats:
        """Each patient's IPCW for the whole follow-up, which is 0 if their outcome is unknown."""
        objective = training.objective
        trial = training.trial
        if self.censoring != "pooled":
            return ipcw(training, cap=self.max_censoring_weight, model=training.design.censoring)
        if reason := uneven_censoring(objective, trial):
            by_sequence = setting("censoring", "kaplan-meier")
            warn(
                reason + ". One curve cannot allow for that, so use " + by_sequence + ".",
                kind="uneven censoring",
            )
        return pooled_ipcw(objective, trial, cap=self.max_censoring_weight)


class _LinearStage:
    """The regressions of stage k. Arrays are by patient who reached it, and then by arm."""

    def __init__(self, training: Training, k: int, *, weight: Floats, continuation: Floats) -> None:
        objective = training.objective
        timeline = training.trial.timelines[k]
        self._training = training
        self._k = k
        self._timeline = timeline
        self._patients = training.patients[k]
        self._weight = weight
        self._continuation = continuation
        self._time_in_stage = training.trial.earned(k, objective.cutoff)
        self._time_weights = objective.time_weights(k, timeline.arms)
        self._before_horizon = timeline.start < objective.cutoff
        self.used = self._before_horizon & (timeline.arm >= 0) & (weight > 0)

        # Y of equation 16, net of the cost of the arm received.
        earned = self._time_weights[timeline.arm] * self._time_in_stage
        paid = self._before_horizon * training.costs[k][timeline.arm]
        self.outcome = earned + continuation - paid

    def fit(self, among: Bools) -> LinearQ:
        """Fit each arm's two regressions to some of the patients who are used."""
        features = self._patients.features
        arms = self._timeline.arms
        stage_time = np.zeros((len(arms), 1 + features.shape[1]))
        later = np.zeros_like(stage_time)
        if self._before_horizon.any():
            for arm, label in enumerate(arms):
                rows = among & (self._timeline.arm == arm)
                responses = [self._time_in_stage[rows], self._continuation[rows]]
                with located(k=self._k, arm=label):
                    stage_time[arm], later[arm] = _regress(
                        features[rows], responses, self._weight[rows]
                    )
        return LinearQ(
            stage_time=stage_time,
            later=later,
            time_weights=self._time_weights,
            horizon=self._training.objective.cutoff,
            names=list(features),
        )

    def rule(self, q_function: LinearQ) -> LinearQ:
        """The stage's rule: the Q-function, or its regression on the tailoring variables.

        That regression is over all the patients who had the arm open.
        """
        if not self._training.is_tailored(self._k):
            return q_function
        X = self._patients.features.to_numpy()
        tailoring = self._training.deciding[self._k].features
        weight = tailoring_sample(self._training, self._k).weight
        stage_time = np.zeros((len(self._timeline.arms), 1 + tailoring.shape[1]))
        later = np.zeros_like(stage_time)
        for arm, is_open in enumerate(self._patients.available.T):
            rows = is_open & self._before_horizon
            if rows.any():
                lines = [q_function.stage_time[arm], q_function.later[arm]]
                fitted = [line[0] + X[rows] @ line[1:] for line in lines]
                stage_time[arm], later[arm] = _regress(tailoring[rows], fitted, weight[rows])
        return replace(q_function, stage_time=stage_time, later=later, names=list(tailoring))

    def residuals(self, q_function: LinearQ) -> Floats:
        """Each patient's outcome less the Q of their own arm, times their IPCW."""
        q, _, _ = self._net_of_costs(q_function)
        own_q = q[np.arange(len(q)), self._timeline.arm]
        ipcw = self._weight / self._timeline.sample.weight
        return np.where(self.used, ipcw * (self.outcome - own_q), 0.0)

    def regrets(self, q_function: LinearQ) -> Floats:
        """Each patient's regret, as far as held-out patients bear the regrets out."""
        used = self.used
        available = self._patients.available
        q, _, best = self._net_of_costs(q_function)
        regrets = regret(q, best, self._timeline.arm)
        if not regrets[used].any():
            return regrets

        # The patients whose outcome is known stand in for the others, by their IPCW.
        known = self._timeline.take(used)
        known = replace(known, sample=replace(known.sample, weight=self._weight[used]))
        gains = self._held_out_gains(known)
        if gains is None:
            return regrets
        regrets[used] = calibrated(
            regrets[used], gains, group=known.group, sample=known.sample, cautious=True
        )
        evidence = Evidence.of(gains, available[used], known.sample)
        return regrets * evidence.credit_for(available)

    def _held_out_gains(self, known: StageTimeline) -> Floats | None:
        """The used patients' gains under rules that never saw them, or None if too few are used."""
        used = self.used

        def learn(learning: Bools) -> tuple[Floats, Floats]:
            among = used.copy()
            among[used] = learning
            q, ratings, _ = self._net_of_costs(self.fit(among))
            return q[used], ratings[used]

        if self._training.design.propensity is None:
            propensity = sample_proportions(known, np.ones(used.sum(), dtype=bool))
        else:
            propensity = fit_propensity(self._training, self._k, self._patients, among=used)[used]
        return held_out_gains(
            learn,
            sample=known.sample,
            arm=known.arm,
            outcome=self.outcome[used],
            weight=treatment_weight(propensity, known.arm),
        )

    def _net_of_costs(self, q_function: LinearQ) -> tuple[Floats, Floats, Ints]:
        """The Q-values, the rule's own values and its choice, all net of the arms' costs."""
        costs = self._training.costs[self._k]
        costs_by_patient = self._before_horizon[:, None] * costs
        deciding = self._training.tailored(self._k, self._patients)
        ratings, best = self.rule(q_function).decide(deciding)
        q, _ = q_function.decide(self._patients)
        return q - costs_by_patient, ratings - costs_by_patient, net_choice(ratings, best, costs)


def _regress(features: pd.DataFrame, responses: Sequence[Floats], weight: Floats) -> Floats:
    """Weighted least squares, by response and term: the intercept, and then the slopes."""
    X = features.to_numpy()
    if not len(X):
        raise ValueError("No patient is followed to the event or the horizon.")
    least_squares = LeastSquares(X, weight)
    fits = [least_squares.fit(response)[0] for response in responses]
    intercepts = [fit.intercept for fit in fits]
    slopes = np.array([fit.coef for fit in fits])
    # A level that none of these patients had counts as the mix of those that they did have.
    unseen_levels = UnseenLevelMap.of(features.columns, X, weight)
    slopes[:, unseen_levels.absent] = slopes @ unseen_levels.mix.T
    return np.column_stack([intercepts, slopes])
