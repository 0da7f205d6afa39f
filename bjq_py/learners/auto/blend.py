"""The candidates of ``AutoLearner``, and how they are blended (docs/methods.md, "Stacking")."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.averaging.fits import fit_contrasts
from bjq_py.averaging.terms import MANY_ARMS
from bjq_py.learners.auto.regressions import (
    Regressor,
    fit_constant,
    fit_kernel,
    fit_ridge,
    fit_sparse,
)
from bjq_py.learners.auto.reward_candidates import (
    HAZARDS,
    PooledHazards,
    boosted_last_stage,
    reward_candidates,
)
from bjq_py.learners.auto.risk import RiskRegression
from bjq_py.learners.auto.score_regression import ScoreRegression, split_scores
from bjq_py.learners.auto.stacking import Candidates, RewardModel, StackedRule, stack
from bjq_py.learners.backward_scores import BackwardScores
from bjq_py.learners.fitted_stage import Rule
from bjq_py.learners.patient.outcomes import RuleWithOutcomes
from bjq_py.learners.projected_q import ProjectedQ
from bjq_py.trial.objectives.utilities import ceilings
from bjq_py.trial.training import Training

# Each regression of the advantages, and its alpha in the weights' Dirichlet prior. The alphas
# are tuning choices. Being below 1, each lets the data take a weight to nearly 0.
_REGRESSIONS: dict[str, tuple[Regressor, float]] = {
    "best single arm": (fit_constant, 0.25),
    "sparse regression": (fit_sparse, 0.3),
    "ridge regression": (fit_ridge, 0.2),
    "kernel regression": (fit_kernel, 0.35),
    "averaged contrasts": (fit_contrasts, 0.3),
}
# The regression of the risk counts like those.
_RISK = "risk regression"
_RISK_ALPHA = 0.3
# The alpha that the hazard models share, by the number of patients. With more they find more of
# their own form.
_HAZARDS_ALPHA = {200: 2.5, 1000: 6, 5000: 12}


class Blend:
    """Solves the stages from the last to the first, on all the patients and without each fold."""

    def __init__(self, training: Training, backward: BackwardScores) -> None:
        self._training = training
        self._backward = backward
        # The first learns from all the patients, and each of the others from one fold's.
        self._reward_candidates = [reward_candidates(training, rows=None, fold_stages=None)]
        for rows, fold_stages in zip(backward.rows, backward.folds, strict=True):
            self._reward_candidates.append(reward_candidates(training, rows, fold_stages))

    def solve(self, k: int) -> Rule:
        """Weigh the candidates of stage k, and tell the stage before what was decided."""
        training = self._training
        patients = training.outcome_blind[k]
        timeline = training.trial.timelines[k]
        scores, used = self._backward.scores(k)
        weight = timeline.sample.weight * used * self._backward.overlap(k)

        # Fit the candidates. Every fold must have the same ones.
        solved = []
        for candidates in self._reward_candidates:
            fits = {name: candidate.solve(k) for name, candidate in candidates.items()}
            solved.append({name: fit for name, fit in fits.items() if fit is not None})
        names = [name for name in solved[0] if all(name in each for each in solved)]
        learning_rows = [used, *(stages[k].modelled for stages in self._backward.folds)]
        on_everyone, *by_fold = [
            self._fit_candidates(k, scores, weight * rows, {name: models[name] for name in names})
            for rows, models in zip(learning_rows, solved, strict=True)
        ]

        # Weigh them by how well they predict the held-out scores.
        is_last = k + 1 == len(training.patients)
        boosts = is_last and training.objective.of_time_alone and not training.has_visits
        alphas = self._alphas(k, n_patients=used.sum(), hazard_models=names)
        if boosts:
            alphas[HAZARDS] *= 2
        predicted_advantages, predicted_main_effect = self._predict_held_out(k, by_fold)
        advantages, main_effect = split_scores(scores)
        weights = stack(
            predicted=predicted_advantages[used],
            observed=advantages[used],
            available=patients.available[used],
            weight=weight[used],
            prior=np.array(list(alphas.values())),
        )
        if k > 0:
            blended = [candidates.predict(patients)[0] @ weights for candidates in by_fold]
            self._set_continuation(k, blended, scores)

        # Boosting takes half of the hazards' weight. Its own held-out fits would double the time.
        by_name = dict(zip(alphas, weights, strict=True))
        if boosts:
            by_name[HAZARDS] = by_name["adaptive Buckley-James"] = by_name[HAZARDS] / 2
            reward_models = [*on_everyone.reward_models, boosted_last_stage(training)]
            on_everyone = replace(on_everyone, reward_models=reward_models)
        weights = np.array(list(by_name.values()))

        # Correct the main effect. A line added to a risk would take it out of its range.
        residuals = (main_effect - predicted_main_effect)[used, None]
        residuals = residuals * training.objective.of_time_alone
        correction = fit_sparse(patients.features.to_numpy()[used], residuals, weight[used])

        rule = StackedRule(
            objective=training.objective,
            candidates=on_everyone,
            names=list(by_name),
            weights=weights,
            correction=correction,
            ceilings=ceilings(training.objective, k, timeline.arms),
        )
        return self._as_deciding(rule, k)

    def check_main_effect(self) -> None:
        """Check a risk's main effect over many visits, where the errors of the visits add up."""
        hazards = self._reward_candidates[0][HAZARDS]
        if isinstance(hazards, PooledHazards) and not self._training.objective.of_time_alone:
            hazards.check_fit()

    def _as_deciding(self, stacked: StackedRule, k: int) -> Rule:
        """The rule in the variables that may decide, with the outcomes for any intervals."""
        training = self._training
        if training.is_part and not training.is_tailored(k):
            return stacked
        q = stacked.values(training.outcome_blind[k])
        rule: Rule = stacked
        if training.is_tailored(k):
            projected = ProjectedQ.of(training, k, q)
            rule = replace(projected, names=stacked.names, weights=stacked.weights)
        return RuleWithOutcomes.of(rule, self._backward.own_outcomes(k), q)

    def _fit_candidates(
        self, k: int, scores: Floats, weight: Floats, hazard_models: dict[str, RewardModel]
    ) -> Candidates:
        """Fit the regressions to the patients with a weight above 0, and add the hazard models."""
        patients = self._training.outcome_blind[k]
        advantages, _ = split_scores(scores)
        regressions = [
            ScoreRegression.fit(regressor, patients, advantages, weight=weight)
            for regressor, _ in self._regressions(k).values()
        ]
        reward_models = [
            RiskRegression.fit(patients, scores, weight) if name == _RISK else hazard_models[name]
            for name in self._reward_names(list(hazard_models))
        ]
        return Candidates(regressions, reward_models, main_effect_from_first=True)

    def _regressions(self, k: int) -> dict[str, tuple[Regressor, float]]:
        """The regressions of stage k. Averaged contrasts would be too slow for many arms."""
        has_many_arms = len(self._training.trial.timelines[k].arms) > MANY_ARMS
        return {
            name: (regressor, alpha)
            for name, (regressor, alpha) in _REGRESSIONS.items()
            if not (has_many_arms and regressor is fit_contrasts)
        }

    def _alphas(self, k: int, n_patients: int, hazard_models: list[str]) -> dict[str, float]:
        """The Dirichlet prior's parameters by name, in the order of the fitted candidates."""
        alphas = {name: alpha for name, (_, alpha) in self._regressions(k).items()}
        alpha = np.interp(n_patients, list(_HAZARDS_ALPHA), list(_HAZARDS_ALPHA.values()))
        for name in self._reward_names(hazard_models):
            alphas[name] = _RISK_ALPHA if name == _RISK else float(alpha) / len(hazard_models)
        return alphas

    def _reward_names(self, hazard_models: list[str]) -> list[str]:
        """The candidates that model the reward, in order. The first gives the main effect.

        Nothing corrects the main effect of a risk. So the regression of its doubly robust scores
        comes before the hazards that a few stages share, which assume more.
        """
        if self._training.objective.of_time_alone:
            return hazard_models
        n_before = int(HAZARDS in hazard_models)
        return [*hazard_models[:n_before], _RISK, *hazard_models[n_before:]]

    def _predict_held_out(self, k: int, by_fold: list[Candidates]) -> tuple[Floats, Floats]:
        """Each patient's advantages and main effect, from the candidates that never saw them."""
        patients = self._training.outcome_blind[k]
        positions = []
        advantages = []
        main_effects = []
        for candidates, stages in zip(by_fold, self._backward.folds, strict=True):
            held_out = stages[k].held_out
            fold_advantages, fold_main_effect = candidates.predict(patients.take(held_out))
            positions.append(np.flatnonzero(held_out))
            advantages.append(fold_advantages)
            main_effects.append(fold_main_effect)
        order = np.argsort(np.concatenate(positions))
        return np.concatenate(advantages)[order], np.concatenate(main_effects)[order]

    def _set_continuation(self, k: int, blended: Sequence[Floats], scores: Floats) -> None:
        """Decide stage k by each fold's ``blended`` advantages, which are by patient and arm."""
        training = self._training
        patients = training.outcome_blind[k]
        costs = training.costs[k]
        net_advantages = [patients.choose(advantages - costs)[0] for advantages in blended]
        ratings = net_advantages
        if training.is_tailored(k):
            projections = [ProjectedQ.of(training, k, advantages) for advantages in net_advantages]
            ratings = [projection.values(training.deciding[k]) for projection in projections]
        evidence = self._backward.decide(
            k, ratings=ratings, scores=scores - costs, advantages=net_advantages
        )
        for candidates in self._reward_candidates:
            for candidate in candidates.values():
                candidate.set_continuation(evidence)
