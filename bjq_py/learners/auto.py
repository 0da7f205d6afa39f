"""The learner to use when there is no reason to prefer another."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.messages import located
from bjq_py.learners.base import QValueLearner, Rule
from bjq_py.learners.q_learning import QLearner
from bjq_py.learners.recursion import QFunction
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.models.forest import SurvivalForest
from bjq_py.nuisance.cross_fit import CrossFit
from bjq_py.learners.regressions import fit_constant, fit_kernel, fit_ridge, fit_sparse
from bjq_py.learners.stacking import (
    Candidates,
    ScoreRegression,
    StackedRule,
    split_scores,
    stack,
)
from bjq_py.trial.history import Patients
from bjq_py.trial.objectives import Objective, TimeObjective
from bjq_py.trial.trial import Trial

_REGRESSIONS = {
    "best single arm": fit_constant,
    "sparse regression": fit_sparse,
    "ridge regression": fit_ridge,
    "kernel regression": fit_kernel,
}
# Each outcome model, and whether the arms share it.
_MODELS = {
    "componentwise boosting": (BuckleyJames(), False),
    "componentwise boosting (time scale)": (BuckleyJames(scale="time"), False),
    "twin boosting (pooled)": (BuckleyJames("twin"), True),
    "tree boosting": (BuckleyJames("tree", n_steps=60, max_iter=8), False),
    "forest (pooled)": (SurvivalForest(n_trees=50, min_events=8), True),
}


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

    def __init__(
        self,
        *,
        objective: Objective | None = None,
        propensity: Any = None,
        censoring: str = "kaplan-meier",
        random_state: Any = None,
    ) -> None:
        self.objective = objective
        self.propensity = propensity
        self.censoring = censoring
        self.random_state = random_state

    def _learn(self, trial: Trial, patients: list[Patients], seed: int) -> Sequence[Rule]:
        cross_fit = CrossFit(self, trial, patients, seed)
        models = _MODELS if isinstance(self.objective_, TimeObjective) else {}
        # A candidate that fits badly loses weight, which is no news for the user.
        with located(ignore=(Warning,)):
            by_fold = [
                self._q_functions(
                    models, part, [s.patients.take(~s.held_out) for s in stages], seed
                )
                for part, stages in zip(cross_fit.parts, cross_fit.folds, strict=True)
            ]
            whole = self._q_functions(models, trial, patients, seed)
            rules = [
                self._stage(cross_fit, k, patients[k], whole[k], [fold[k] for fold in by_fold])
                for k in reversed(range(len(patients)))
            ][::-1]
        weights = {k + 1: rule.weights for k, rule in enumerate(rules)}
        self.weights_ = pd.DataFrame(weights, [*_REGRESSIONS, *models])
        return rules

    def _q_functions(
        self, models: dict[str, Any], trial: Trial, patients: list[Patients], seed: int
    ) -> list[list[QFunction]]:
        """By stage and model."""
        fitted = []
        for model, pooled in models.values():
            learner = QLearner(model, pooled=pooled)
            learner.objective_ = self.objective_
            fitted.append(learner._learn(trial, patients, seed))
        return [[functions[k] for functions in fitted] for k in range(len(patients))]

    def _stage(
        self,
        cross_fit: CrossFit,
        k: int,
        patients: Patients,
        functions: list[QFunction],
        by_fold: list[list[QFunction]],
    ) -> StackedRule:
        scores, used = cross_fit.scores(k)
        seen, seen_level = split_scores(scores)
        held_out = np.empty((*seen.shape, len(_REGRESSIONS) + len(functions)))
        stages, predicted = [fold[k] for fold in cross_fit.folds], []
        for stage, own in zip(stages, by_fold, strict=True):
            candidates = _candidates(patients, seen, used & ~stage.held_out, own)
            # The patients that it was learned from matter only to the stage before.
            rows = stage.held_out | (k > 0)
            leads, level = candidates.predict(stage.patients.take(rows))
            held_out[stage.held_out] = leads[stage.held_out[rows]]
            seen_level[stage.held_out] -= level[stage.held_out[rows]]
            predicted.append(leads)
        weights = stack(held_out[used], seen[used], patients.available[used])
        if k > 0:
            cross_fit.decide(k, [leads @ weights for leads in predicted], are_leads=True)
        correction = fit_sparse(patients.features.to_numpy()[used], seen_level[used, None])
        return StackedRule(
            self.objective_, _candidates(patients, seen, used, functions), weights, correction
        )

    def _source(self, k: int) -> str:
        weights = self.weights_[k + 1].sort_values(ascending=False, kind="stable")
        parts = [f"{name} {weight:.0%}" for name, weight in weights[weights >= 0.005].items()]
        return f"A blend of: {', '.join(parts)}." if len(self._arms[k]) > 1 else ""


def _candidates(
    patients: Patients, leads: Floats, used: Bools, functions: list[QFunction]
) -> Candidates:
    fitted = [ScoreRegression.fit(each, patients, leads, used) for each in _REGRESSIONS.values()]
    return Candidates(fitted, functions)
