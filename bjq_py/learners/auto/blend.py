"""The candidates of ``AutoLearner``, and their blend at each stage."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.averaging.fits import fit_contrasts
from bjq_py.learners.auto.cause_specific import CauseSpecific
from bjq_py.learners.auto.regressions import (
    Regressor,
    fit_constant,
    fit_kernel,
    fit_ridge,
    fit_sparse,
)
from bjq_py.learners.auto.risk import RiskRegression
from bjq_py.learners.auto.score_regression import ScoreRegression, split_scores
from bjq_py.learners.auto.stacking import Candidates, Function, StackedRule, stack
from bjq_py.learners.backward_scores import BackwardScores
from bjq_py.learners.projected_q import ProjectedQ
from bjq_py.learners.q_learning.q_function import QFunction
from bjq_py.learners.q_learning.recursion import Recursion, StageProblem
from bjq_py.models.averaged import AveragedHazards
from bjq_py.nuisance.regret import Evidence
from bjq_py.nuisance.scores import FoldStage
from bjq_py.trial.design import Design
from bjq_py.trial.objectives.utilities import ceilings
from bjq_py.trial.training import Training

# Each regression of the contrasts, and its parameter in the weights' Dirichlet prior.
_REGRESSIONS: dict[str, tuple[Regressor, float]] = {
    "best single arm": (fit_constant, 0.25),
    "sparse regression": (fit_sparse, 0.3),
    "ridge regression": (fit_ridge, 0.2),
    "kernel regression": (fit_kernel, 0.35),
    "averaged contrasts": (fit_contrasts, 0.3),
}
_RISK = {"risk regression": 0.3}
# That of the hazard model, by the number of patients. With more it finds more of its own form.
_HAZARDS_PRIOR = (200, 1000, 5000), (2.5, 6, 12)


class Blend:
    """Solves the stages from the last to the first, on all the patients and without each fold."""

    def __init__(self, training: Training, backward: BackwardScores) -> None:
        self._training, self._backward = training, backward
        self._parts = [_Part(training, None, None)] + [
            _Part(training, rows, stages)
            for rows, stages in zip(backward.rows, backward.folds, strict=True)
        ]

    def solve(self, k: int) -> StackedRule | ProjectedQ:
        """Weigh the candidates of stage k, and tell the stage before what was decided."""
        training, backward = self._training, self._backward
        of_time_alone = training.objective.of_time_alone
        patients, (scores, used) = training.outcome_blind[k], backward.scores(k)
        sampling = training.trial.timelines[k].sample.weight * used
        weight, held_out = (
            sampling * backward.overlap(k),
            [each[k].held_out for each in backward.folds],
        )
        solved = [part.solve(k) for part in self._parts]
        # Every fold must have the same candidates.
        has_hazards = all(solved)
        learning = [used, *(each[k].modelled for each in backward.folds)]
        whole, *by_fold = (
            self._candidates(k, scores, weight * rows, own if has_hazards else [])
            for rows, own in zip(learning, solved, strict=True)
        )
        priors = {name: prior for name, (_, prior) in _REGRESSIONS.items()}
        if has_hazards:
            priors["averaged hazards"] = float(np.interp(used.sum(), *_HAZARDS_PRIOR))
        priors |= {} if of_time_alone else _RISK
        names, prior = list(priors), np.array(list(priors.values()))
        contrasts, level = self._held_out(k, by_fold, held_out)
        seen, seen_level = split_scores(scores)
        weights = stack(contrasts[used], seen[used], patients.available[used], weight[used], prior)
        if k > 0:
            self._set_continuation(
                k, [each.predict(patients)[0] @ weights for each in by_fold], scores
            )
        # A line added to a risk would take it out of its range.
        missed = (seen_level - level)[used, None] * of_time_alone
        correction = fit_sparse(patients.features.to_numpy()[used], missed, weight[used])
        most = ceilings(training.objective, k, training.trial.timelines[k].arms)
        rule = StackedRule(training.objective, whole, names, weights, correction, most)
        if not training.is_tailored(k):
            return rule
        return replace(
            ProjectedQ.of(training, k, rule.values(patients)), names=names, weights=weights
        )

    def _candidates(
        self, k: int, scores: Floats, weight: Floats, functions: list[Function]
    ) -> Candidates:
        patients, contrasts = self._training.outcome_blind[k], split_scores(scores)[0]
        fitted = [
            ScoreRegression.fit(each, patients, contrasts, weight)
            for each, _ in _REGRESSIONS.values()
        ]
        if not self._training.objective.of_time_alone:
            functions = [*functions, RiskRegression.fit(patients, scores, weight)]
        return Candidates(fitted, functions, level_from_first=True)

    def _held_out(
        self, k: int, by_fold: list[Candidates], held_out: list[Bools]
    ) -> tuple[Floats, Floats]:
        """Each patient's contrasts and level, from the candidates that never saw them."""
        patients = self._training.outcome_blind[k]
        found = [
            each.predict(patients.take(out)) for each, out in zip(by_fold, held_out, strict=True)
        ]
        places = np.argsort(np.concatenate([np.flatnonzero(out) for out in held_out]))
        contrasts, level = (np.concatenate(each)[places] for each in zip(*found, strict=True))
        return contrasts, level

    def _set_continuation(self, k: int, contrasts: list[Floats], scores: Floats) -> None:
        training, costs = self._training, self._training.costs[k]
        ratings = contrasts = [
            training.outcome_blind[k].choose(own - costs)[0] for own in contrasts
        ]
        if training.is_tailored(k):
            deciding = training.deciding[k]
            ratings = [ProjectedQ.of(training, k, own).values(deciding) for own in contrasts]
        evidence = self._backward.decide(k, ratings, scores - costs, contrasts)
        for part in self._parts:
            part.set_continuation(evidence)


class _Part:
    """The hazard model's Q-learning on some patients. A fold's ``stages`` have its fits already."""

    def __init__(
        self, training: Training, rows: Ints | None, stages: Sequence[FoldStage] | None
    ) -> None:
        # Its own recursion is a candidate only, and the design's weights go into the scores.
        self._training = replace(training, design=Design())
        self._rows = rows
        self._stages = stages
        self._later: dict[int, Floats] = {}
        self._solved: tuple[StageProblem, QFunction] | None = None

    def solve(self, k: int) -> list[Function]:
        """Its Q-function, if it has one for this objective and stage."""
        training = self._training if self._rows is None else self._training.take(self._rows)
        if not training.objective.of_time_alone:
            found = CauseSpecific.fit(training) if k + 1 == len(training.patients) else None
            return [found] if found else []
        recursion = Recursion(AveragedHazards(), pooled=False)
        durations = self._stages[k].durations if self._stages else None
        problem = StageProblem(recursion, training, k, self._later, durations)
        function = problem.function(k)
        # The first stage hands nothing back, so its copy of the patients can go.
        self._solved = (problem, function) if k > 0 else None
        return [function]

    def set_continuation(self, evidence: Evidence) -> None:
        if self._solved:
            problem, function = self._solved
            self._later = problem.continuations(function, evidence)
