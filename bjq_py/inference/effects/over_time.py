"""A stage's effects at other horizons (docs/methods.md, "Effects over time")."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bjq_py.checks.settings import check_choice
from bjq_py.checks.warning import located
from bjq_py.inference.policies import read_policy
from bjq_py.inference.regimes import Learnable, fitted_copy
from bjq_py.inference.scoring.contrasts import Comparison, as_effects, estimate_contrast
from bjq_py.inference.scoring.horizons import horizons_at, read_times
from bjq_py.inference.scoring.population import Population, in_population
from bjq_py.inference.scoring.stage_scores import FoldScores, StageScores
from bjq_py.nuisance.cross_fit import CrossFit, Fold
from bjq_py.nuisance.diagnostics.follow_up import check_follow_up
from bjq_py.nuisance.policy_scorer import Choices
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.survival import Incidence, SurvivalAt

Measure = Literal["survival", "objective"]


@dataclass(frozen=True)
class EffectsOverTime:
    """What is needed to estimate stage k's effects again, under the same ``later`` treatment."""

    cross_fit: CrossFit
    k: int
    later: Learnable | Choices
    references: Mapping[int, int]
    population: Population

    def table(self, times: ArrayLike | None, measure: Measure, confidence: float) -> pd.DataFrame:
        """By time and arm, the effect on survival, or on the objective up to that time."""
        check_choice("measure", measure, get_args(Measure))
        objective = self.cross_fit.training.objective
        grid = read_times(times, objective.cutoff, beyond=True)
        cross_fit = self._as_far_as(grid.max())
        trial = cross_fit.training.trial
        starts = trial.timelines[self.k].start
        if times is None:
            grid = grid[grid > np.median(starts)]
        elif grid[0] <= starts.min():
            raise ValueError(f"Nobody reaches stage {self.k + 1} before the time {grid[0]:g}.")

        horizons = horizons_at(grid, trial, cross_fit.training.objective.cutoff)
        objectives = [_objective_at(objective, horizon, measure) for horizon in horizons]
        # The effects have given these folds' warnings already.
        with located(ignore=(Warning,)):
            results = cross_fit.run(partial(self._score_fold, objectives))

        tables = {}
        for j, (time, at_time) in enumerate(zip(grid.tolist(), objectives, strict=True)):
            by_repeat = [[fold[j] for fold in folds] for folds in results]
            stage = StageScores.of(cross_fit.until(at_time), self.k, by_repeat)
            tables[time] = as_effects(self._effects(stage, confidence), at_time)
        table = pd.concat(tables, names=["time"])
        table.attrs = {
            "measure": _in_words(objectives[0]),
            "no_effect": float(objectives[0].q_value(np.array(0.0))),
            "confidence": confidence,
        }
        return table

    def _as_far_as(self, time: float) -> CrossFit:
        """The cross-fitting, made again if its models of censoring stop short of this time."""
        cross_fit = self.cross_fit
        training = cross_fit.training
        if time <= training.objective.cutoff:
            return cross_fit
        longer = cross_fit.extended(_objective_at(training.objective, time, "objective"))
        check_follow_up(longer.training)
        return longer

    def _score_fold(self, objectives: Sequence[Objective], fold: Fold) -> list[FoldScores]:
        later = self.later
        if isinstance(later, Learnable):
            regime = fitted_copy(later, fold.training_trial())
            later = read_policy(regime, fold.cross_fit.training.trial, first=self.k + 1)
        return [FoldScores.of(fold.until(objective), self.k, later) for objective in objectives]

    def _effects(self, stage: StageScores, confidence: float) -> pd.DataFrame:
        arms = stage.timeline.arms
        rows = []
        for arm, reference in self.references.items():
            tilted = in_population(stage, self.population, arm, reference)
            compared = Comparison.between(tilted, arm, reference)
            row = estimate_contrast(tilted, compared, confidence, is_subgroup=False)
            rows.append({"reference": arms[reference], **row})
        labels = [arms[arm] for arm in self.references]
        return pd.DataFrame(rows, index=pd.Index(labels, name="arm", tupleize_cols=False))


def _objective_at(objective: Any, time: float, measure: Measure) -> Objective:
    """Survival at a time, or the objective with that horizon. An incidence stays one."""
    if isinstance(objective, SurvivalAt | Incidence):
        return replace(objective, time=time)
    if measure == "survival":
        return SurvivalAt(time)
    if not hasattr(objective, "horizon"):
        raise ValueError(f"The {objective} has no horizon to move. Use measure='survival'.")
    return replace(objective, horizon=time)


def _in_words(objective: Objective) -> str:
    """An effect's name without its horizon, such as "difference in survival"."""
    name = objective.effect_name
    return name[: max(name.rfind(word) for word in (" at ", " to ", " by "))]
