"""Linear Q-learning by censoring-weighted estimating equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
    FittedStage,
    QValueLearner,
    cannot_serve,
)
from bjq_py.nuisance.diagnostics.assumptions import check_censoring
from bjq_py.nuisance.outcomes.corrections import ipcw, pooled_ipcw
from bjq_py.nuisance.outcomes.unseen_levels import UnseenLevelMap
from bjq_py.nuisance.regret import Evidence, calibrated, held_out_gains, net_choice, regret
from bjq_py.nuisance.weights.caps import CAP_FOR_ESTIMATES, check_caps
from bjq_py.nuisance.weights.censoring import uneven_censoring
from bjq_py.nuisance.weights.propensity import fit_propensity, sample_proportions, treatment_weight
from bjq_py.nuisance.weights.tailoring import tailoring_sample
from bjq_py.schema.kinds import NUMBER, TEXT, ListOf, Sized, numbers
from bjq_py.schema.records import saved
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.design import KAPLAN_MEIER, CensoringName, Design
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.costs import MinGain
from bjq_py.trial.objectives.survival import RestrictedMean
from bjq_py.trial.objectives.utilities import TotalOutcome
from bjq_py.trial.training import Training


def count_terms(_: object, sizes: dict[str, int]) -> dict[str, int]:
    """An intercept and the slopes."""
    return {"terms": 1 + sizes["features"]}


@saved(
    "linear_q",
    "rule",
    names=ListOf(TEXT, "features"),
    own=Sized(numbers("arms", "terms"), count_terms),
    later=Sized(numbers("arms", "terms"), count_terms),
    time_weights=numbers("arms"),
    horizon=NUMBER,
)
@dataclass(frozen=True)
class LinearQ:
    """Q = time weight x ``own`` + ``later``. Each has a row per arm: an intercept and slopes."""

    own: Floats
    later: Floats
    time_weights: Floats
    horizon: float
    names: Sequence[str]

    @property
    def lines(self) -> Floats:
        """Each arm's Q-function."""
        return self.time_weights[:, None] * self.own + self.later

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """The Q-values, and each patient's best arm."""
        X = np.ascontiguousarray(patients.features)
        fitted = np.column_stack([combine(line[0], X, line[1:]) for line in self.lines])
        q_values = fitted * (patients.start < self.horizon)[:, None]
        return patients.choose(q_values)[0], patients.choose(fitted)[1]


@saved("weighted_q_learner", "learner", **SAVED_FIELDS)
class WeightedQLearner(QValueLearner):
    """Linear Q-learning on the patients whose outcome is known, weighted for censoring.

    The weights are the inverse probabilities of remaining uncensored (IPCW). It assumes nothing
    about the distribution of the times, and its Q-values are linear in the history and in the
    utilities. They are not held within the outcome's range.

    Parameters
    ----------
    objective : QualityAdjusted, RestrictedMean or TotalOutcome, optional
        By default a restricted mean, or the total outcome for ``Trial.from_outcomes``.
    censoring : {"kaplan-meier", "cox", "auto", "pooled"}, default="kaplan-meier"
        A curve of censoring for each sequence of arms, which also allows for patients who leave at
        a decision; or the same with Cox or flexible models on the history, as for ``evaluate``; or
        the paper's one curve for all.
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
        """Each stage's Q-functions."""
        return {
            k + 1: pd.DataFrame(stage.rule.lines, stage.arms, ["(intercept)", *stage.rule.names])
            for k, stage in enumerate(self.stages_)
        }

    @override
    def linear_terms(self, k: int) -> Coefficients:
        return self.coef_[k + 1].stack().to_dict()

    @override
    def learn(self, training: Training) -> list[LinearQ]:
        check_caps(self.max_censoring_weight)
        objective, trial = training.objective, training.trial
        if not isinstance(objective, RestrictedMean | TotalOutcome):
            raise cannot_serve(objective, "WeightedQLearner adds up the stages")
        weight = self._censoring_weights(training) * trial.sample.weight
        # What each patient got from the next decision on, plus what better arms would have added.
        onward, rules = np.zeros(len(trial)), []
        for k, stage in reversed(list(enumerate(trial.timelines))):
            spent, rows = trial.earned(k, objective.cutoff), stage.rows
            problem = _Stage(training, k, weight[rows], spent, onward[rows])
            rules.append(problem.tailored(function := problem.fit(problem.used)))
            if k > 0:
                onward[rows] = problem.outcome + problem.regrets(function)
        return rules[::-1]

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
        if self.censoring == "pooled" or training.design.censoring == "kaplan-meier":
            check_censoring(training)

    def _censoring_weights(self, training: Training) -> Floats:
        objective, trial, cap = training.objective, training.trial, self.max_censoring_weight
        if self.censoring != "pooled":
            return ipcw(objective, trial, cap, training.design.censoring, training.patients)
        if reason := uneven_censoring(objective, trial):
            warn(
                reason
                + ". One curve cannot allow for that, so use "
                + setting("censoring", "kaplan-meier")
                + ".",
                kind="uneven censoring",
            )
        return pooled_ipcw(objective, trial, cap)


@dataclass(frozen=True)
class _Stage:
    """The patients at stage k, with the time ``spent`` in it and the outcome ``onward``."""

    training: Training
    k: int
    weight: Floats
    spent: Floats
    onward: Floats

    @property
    def objective(self) -> Objective:
        return self.training.objective

    @property
    def timeline(self) -> StageTimeline:
        return self.training.trial.timelines[self.k]

    @property
    def patients(self) -> StageFeatures:
        return self.training.patients[self.k]

    @property
    def before_horizon(self) -> Bools:
        return self.timeline.start < self.objective.cutoff

    @property
    def costs(self) -> Floats:
        """By patient and arm."""
        return self.before_horizon[:, None] * self.training.costs[self.k]

    @property
    def used(self) -> Bools:
        return self.before_horizon & (self.timeline.arm >= 0) & (self.weight > 0)

    @property
    def outcome(self) -> Floats:
        time_weights = self.objective.time_weights(self.k, self.timeline.arms)
        paid = self.before_horizon * self.training.costs[self.k][self.timeline.arm]
        return time_weights[self.timeline.arm] * self.spent + self.onward - paid

    def fit(self, among: Bools) -> LinearQ:
        stage, features, horizon = self.timeline, self.patients.features, self.objective.cutoff
        lines = np.zeros((2, len(stage.arms), 1 + features.shape[1]))
        for arm, label in enumerate(stage.arms if (stage.start < horizon).any() else []):
            own = among & (stage.arm == arm)
            with located(k=self.k, arm=label):
                lines[:, arm] = _regress(
                    features[own], self.weight[own], self.spent[own], self.onward[own]
                )
        time_weights = self.objective.time_weights(self.k, stage.arms)
        return LinearQ(lines[0], lines[1], time_weights, horizon, list(features))

    def tailored(self, function: LinearQ) -> LinearQ:
        """Each arm's lines regressed on the tailoring variables, in all who had it open."""
        if not self.training.is_tailored(self.k):
            return function
        features, X = self.training.deciding[self.k].features, self.patients.features.to_numpy()
        lines = np.zeros((2, len(function.own), 1 + features.shape[1]))
        weight = tailoring_sample(self.training, self.k).weight
        for arm, rows in enumerate(self.patients.available.T & self.before_horizon):
            if rows.any():
                both = (
                    line[0] + X[rows] @ line[1:]
                    for line in (function.own[arm], function.later[arm])
                )
                lines[:, arm] = _regress(features[rows], weight[rows], *both)
        return replace(function, own=lines[0], later=lines[1], names=list(features))

    def _net(self, function: LinearQ) -> tuple[Floats, Floats, Ints]:
        """Net of the costs: the Q-values, those that may decide, and the arms that they choose."""
        deciding = self.training.tailored(self.k, self.patients)
        ratings, best = self.tailored(function).decide(deciding)
        best = net_choice(ratings, best, self.training.costs[self.k])
        return function.decide(self.patients)[0] - self.costs, ratings - self.costs, best

    def regrets(self, function: LinearQ) -> Floats:
        """The lines' regrets, as far as held-out patients bear them out."""
        values, _, best = self._net(function)
        regrets, used = regret(values, best, self.timeline.arm), self.used
        if not regrets[used].any():
            return regrets
        own, patients = self.timeline.take(used), self.patients.take(used)
        own = replace(own, sample=replace(own.sample, weight=self.weight[used]))

        def learn(some: Bools) -> tuple[Floats, Floats]:
            among = used.copy()
            among[used] = some
            values, ratings, _ = self._net(self.fit(among))
            return values[used], ratings[used]

        if self.training.design.propensity is None:
            propensity = sample_proportions(own, used[used])
        else:
            propensity = fit_propensity(self.training, self.k, self.patients, used)[used]
        arm_weight = treatment_weight(propensity, own.arm)
        gains = held_out_gains(learn, own.sample, own.arm, self.outcome[used], arm_weight)
        if gains is None:
            return regrets
        regrets[used] = calibrated(regrets[used], gains, own.group, own.sample, cautious=True)
        evidence = Evidence.of(gains, patients.available, own.sample)
        return regrets * evidence.credit_for(self.patients.available)


def _regress(features: pd.DataFrame, weight: Floats, *responses: Floats) -> Floats:
    """Each response's intercept and slopes."""
    if not len(X := features.to_numpy()):
        raise ValueError("No patient is followed to the event or the horizon.")
    fits = [fit for fit, _ in map(LeastSquares(X, weight).fit, responses)]
    slopes, unseen_level_map = (
        np.array([fit.coef for fit in fits]),
        UnseenLevelMap.of(features.columns, X, weight),
    )
    slopes[:, unseen_level_map.absent] = slopes @ unseen_level_map.mix.T
    return np.column_stack([[fit.intercept for fit in fits], slopes])
