"""The learner to use when there is no reason to prefer another."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from typing_extensions import override

from bjq_py.arrays import Floats
from bjq_py.checks.messages import located
from bjq_py.checks.settings import RandomState
from bjq_py.learners.base import SAVED_FIELDS, FittedStage, QValueLearner, Rule
from bjq_py.learners.misfit import ties_matter
from bjq_py.learners.q_function import QFunction
from bjq_py.learners.recursion import Recursion, StageProblem
from bjq_py.learners.regressions import fit_constant, fit_kernel, fit_ridge, fit_sparse
from bjq_py.learners.risk import RiskRegression
from bjq_py.learners.stacking import (
    Candidates,
    ScoreRegression,
    StackedRule,
    split_scores,
    stack,
)
from bjq_py.models.base import OutcomeModel
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.models.cox import Cox
from bjq_py.models.forest import SurvivalForest
from bjq_py.models.names import outcome_model
from bjq_py.nuisance.assumptions import check_censoring, check_chances
from bjq_py.nuisance.caps import (
    CAP_FOR_CHOICES,
    MIN_PROPENSITY,
)
from bjq_py.nuisance.censoring import CensoringName
from bjq_py.nuisance.cross_fit import CrossFit
from bjq_py.nuisance.propensity import Propensity
from bjq_py.nuisance.regret import Evidence
from bjq_py.nuisance.scores import Nuisances
from bjq_py.schema.records import saved
from bjq_py.trial.history import Patients
from bjq_py.trial.objectives import Objective
from bjq_py.trial.training import Training
from bjq_py.trial.utilities import ceilings

_REGRESSIONS = {
    "best single arm": fit_constant,
    "sparse regression": fit_sparse,
    "ridge regression": fit_ridge,
    "kernel regression": fit_kernel,
}
# Each outcome model, and whether the arms share it.
_Models = dict[str, tuple[OutcomeModel, bool]]
_MODELS: _Models = {
    "componentwise boosting": (BuckleyJames(), False),
    "componentwise boosting (time scale)": (BuckleyJames(scale="time"), False),
    "twin boosting (pooled)": (BuckleyJames("twin"), True),
    "tree boosting": (BuckleyJames("tree", n_steps=60, max_iter=8), False),
    "forest (pooled)": (SurvivalForest(n_trees=50, min_events=8), True),
}
# Buckley-James cannot keep many events exactly on the horizon.
_MODELS_FOR_TIES: _Models = {
    "Cox model": (Cox(), False),
    # It gives half of Q's level here, so its leaves are larger.
    "forest (pooled)": (SurvivalForest(n_trees=50, min_events=24), True),
}


@saved("auto_learner", "learner", **SAVED_FIELDS)
class AutoLearner(QValueLearner):
    """Blend several ways of learning a regime, by how well each predicts held-out patients.

    The best single arm is one of them, so the regime moves toward that where the evidence for
    personalising is weak (docs/methods.md, equation 17). It serves every objective for survival
    times, with any number of stages and arms. Once fitted, it prints its weights.

    Parameters
    ----------
    objective : objective, optional
        By default a restricted mean.
    propensity, censoring
        As for ``evaluate``. The defaults suit a randomized trial.
    min_propensity : float, default=0.01
        A fitted propensity score below this is raised to it.
    max_censoring_weight : float, default=4
        The cap on each stage's censoring weights. It is low because a choice suffers more from
        noise than from leaning on the outcome model.
    random_state : int or NumPy generator, optional
        Seeds the folds, the forest and the imputation of covariates.

    Attributes
    ----------
    weights_ : DataFrame
        One row per candidate and one column per stage, which adds up to 1.
    objective_, n_patients_, n_imputed_
        As for ``QLearner``.

    Examples
    --------
    >>> from bjq_py import AutoLearner, RestrictedMean, datasets
    >>> trial = datasets.simulate_cd4_trial(random_state=0).trial
    >>> regime = AutoLearner(objective=RestrictedMean(9), random_state=0).fit(trial)
    >>> bool(regime.weights_.loc["best single arm", 1] < 0.1)
    True
    """

    stages_: Sequence[FittedStage[StackedRule]]

    def __init__(
        self,
        *,
        objective: Objective | None = None,
        propensity: Propensity = None,
        censoring: CensoringName = "kaplan-meier",
        min_propensity: float = MIN_PROPENSITY,
        max_censoring_weight: float = CAP_FOR_CHOICES,
        random_state: RandomState = None,
    ) -> None:
        self.objective = objective
        self.propensity = propensity
        self.censoring = censoring
        self.min_propensity = min_propensity
        self.max_censoring_weight = max_censoring_weight
        self.random_state = random_state

    @override
    def learn(self, training: Training) -> Sequence[Rule]:
        trial, objective, seed = training.trial, training.objective, training.seed
        nuisances = Nuisances(
            objective, BuckleyJames(random_state=seed), self.propensity, self.censoring,
            self.min_propensity, self.max_censoring_weight, seed,
        )  # fmt: skip
        cross_fit, models, rules = CrossFit(training, nuisances), {}, []
        if objective.of_time_alone:
            tied = ties_matter(trial, objective, trial.timelines[-1].arm >= 0)
            models = _MODELS_FOR_TIES if tied else _MODELS
        # A candidate that fits badly loses weight, which is no news for the user.
        with located(ignore=(Warning,)):
            parts = [
                _Recursions(models, each)
                for each in [training, *map(training.take, cross_fit.rows)]
            ]
            for k in reversed(range(len(trial.stages))):
                functions = [part.solve(k) for part in parts]
                rule, evidence = _stack(training, cross_fit, k, list(models), *functions)
                rules.append(rule)
                if evidence is not None:
                    for part in parts:
                        part.hand_back(evidence)
        return rules[::-1]

    @override
    def check_assumptions(self, training: Training) -> None:
        check_chances(training, self.propensity)
        if self.censoring != "cox":
            check_censoring(training)

    @property
    def weights_(self) -> pd.DataFrame:
        """Each candidate's weight, by stage."""
        weights = {k + 1: stage.rule.weights for k, stage in enumerate(self.stages_)}
        return pd.DataFrame(weights, self.stages_[0].rule.names)

    @override
    def source_text(self, k: int) -> str:
        weights = self.weights_[k + 1].sort_values(ascending=False, kind="stable")
        parts = [f"{name} {weight:.0%}" for name, weight in weights[weights >= 0.005].items()]
        return f"A blend of: {', '.join(parts)}." if len(self.stages_[k].arms) > 1 else ""


class _Recursions:
    """Each model's Q-learning on some patients, a stage at a time, so that the stack checks it."""

    def __init__(self, models: _Models, training: Training) -> None:
        self._training = training
        self._recursions = [
            Recursion(outcome_model(model, training.seed), pooled)
            for model, pooled in models.values()
        ]
        self._later: list[dict[int, Floats]] = [{} for _ in models]
        self._solved: list[tuple[StageProblem, QFunction]] = []

    def solve(self, k: int) -> list[QFunction]:
        problems = [
            StageProblem(recursion, self._training, k, later)
            for recursion, later in zip(self._recursions, self._later, strict=True)
        ]
        self._solved = [(problem, problem.function(k)) for problem in problems]
        return [function for _, function in self._solved]

    def hand_back(self, evidence: Evidence) -> None:
        self._later = [problem.continuations(each, evidence) for problem, each in self._solved]


def _stack(
    training: Training,
    cross_fit: CrossFit,
    k: int,
    model_names: list[str],
    functions: list[QFunction],
    *by_fold: list[QFunction],
) -> tuple[StackedRule, Evidence | None]:
    """Weigh the candidates of stage k (from 0), and tell the cross-fit what was decided."""
    patients, (scores, used) = training.as_new[k], cross_fit.scores(k)
    weight = training.trial.timelines[k].sample.weight * used
    seen, seen_level = split_scores(scores)
    # With no survival model to give Q's level, a regression of the risk does.
    names = [*_REGRESSIONS, *(model_names or ["risk regression"])]
    held_out, predicted = np.empty((*seen.shape, len(names))), []
    for fold, own in zip(cross_fit.folds, by_fold, strict=True):
        out = fold[k].held_out
        # The patients that it was learned from matter only to the stage before.
        rows = out | (k > 0)
        contrasts, level = _candidates(patients, scores, weight * ~out, own).predict(
            patients.take(rows)
        )
        held_out[out] = contrasts[out[rows]]
        seen_level[out] -= level[out[rows]]
        predicted.append(contrasts)
    weights = stack(held_out[used], seen[used], patients.available[used], weight[used])
    evidence = None
    if k > 0:
        blended = [contrasts @ weights for contrasts in predicted]
        evidence = cross_fit.decide(k, blended, scores, are_contrasts=True)
    # A line added to a risk would take it out of its range.
    missed = seen_level[used, None] * bool(functions)
    correction = fit_sparse(patients.features.to_numpy()[used], missed, weight[used])
    objective, arms = training.objective, training.trial.timelines[k].arms
    candidates, most = (
        _candidates(patients, scores, weight, functions),
        ceilings(objective, k, arms),
    )
    return StackedRule(objective, candidates, names, weights, correction, most), evidence


def _candidates(
    patients: Patients, scores: Floats, weight: Floats, functions: list[QFunction]
) -> Candidates:
    contrasts = split_scores(scores)[0]
    fitted = [
        ScoreRegression.fit(each, patients, contrasts, weight) for each in _REGRESSIONS.values()
    ]
    return Candidates(fitted, functions or [RiskRegression.fit(patients, scores, weight)])
