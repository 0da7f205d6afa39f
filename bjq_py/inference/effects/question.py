"""Which effects are asked of a stage, and their ``Effects`` once the scores are made."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.checks.phrases import show
from bjq_py.inference.arms.hazards import Hazards
from bjq_py.inference.arms.result import ArmComparison
from bjq_py.inference.effects.modifiers import find_modifiers
from bjq_py.inference.effects.over_time import EffectsOverTime
from bjq_py.inference.effects.result import Effects
from bjq_py.inference.effects.stage_covariates import StageCovariates
from bjq_py.inference.regimes import Learnable
from bjq_py.inference.scoring.checks import Checks
from bjq_py.inference.scoring.population import Population
from bjq_py.inference.scoring.references import open_together, references_of
from bjq_py.inference.scoring.stage_scores import StageScores, reference_code
from bjq_py.nuisance.cross_fit import CrossFit
from bjq_py.nuisance.policy_scorer import Choices
from bjq_py.nuisance.weights.propensity import is_fitted_propensity
from bjq_py.trial.covariates.encoding import Variable
from bjq_py.trial.objectives.survival import RestrictedMean
from bjq_py.trial.objectives.utilities import QualityAdjusted


@dataclass(frozen=True)
class Question:
    """What is asked of stage k. It is checked before any model is fitted.

    ``references`` maps each arm that has an effect to the arm that it is set against. That is the
    ``reference``, wherever the two were open together.
    """

    cross_fit: CrossFit
    k: int
    covariates: StageCovariates
    modifiers: list[tuple[Variable, Floats]]
    reference: int
    references: dict[int, int]
    population: Population

    @classmethod
    def of(
        cls,
        cross_fit: CrossFit,
        k: int,
        *,
        reference: Hashable | None,
        modifiers: Sequence[Hashable] | None,
        population: Population,
    ) -> "Question":
        """Require a choice of arms, a reference that was part of one, and known modifiers."""
        arms = cross_fit.training.trial.timelines[k].arms
        code = reference_code(reference, arms)
        together = open_together(cross_fit.training, k)
        if not together.any():
            raise ValueError(
                f"No patient had a choice of arms at stage {k + 1} before the horizon, so there is "
                "no effect to estimate. Choose another stage or horizon."
            )
        if reference is not None and not together[code].any():
            raise ValueError(
                f"No patient had a choice between arm {show(arms[code])} and another, so it "
                "cannot be the reference."
            )
        covariates = StageCovariates.of(cross_fit.training, k)
        return cls(
            cross_fit=cross_fit,
            k=k,
            covariates=covariates,
            modifiers=covariates.named(modifiers),
            reference=code,
            references=references_of(together, code),
            population=population,
        )

    def answer(
        self,
        scores: StageScores,
        checks: Checks,
        *,
        later: Learnable | Choices,
        later_in_words: str,
        confidence: float,
    ) -> Effects:
        """Test the modifiers and build the result."""
        training = self.cross_fit.training
        trial = training.trial
        stage = self.k + 1
        table, directions, p_value = find_modifiers(
            scores,
            self.modifiers,
            recording_weights=self.covariates.recording_weights,
            population=self.population,
            reference=self.reference,
            confidence=confidence,
            seed=training.seed,
        )
        arms = pd.Index(trial.arms(stage), name="arm", tupleize_cols=False)
        by_patient = np.full((len(trial), len(arms)), np.nan)
        mean_scores = scores.scores.mean(axis=(0, 1))
        by_patient[scores.timeline.rows] = training.objective.direction * mean_scores
        settings = self.cross_fit.settings
        # No cost is taken off an effect.
        settings.pop("min_gain", None)
        if self.population != "all":
            settings["population"] = self.population
        return Effects(
            modifiers=table,
            p_value=p_value,
            scores=pd.DataFrame(by_patient, index=trial.index, columns=arms),
            stage=stage,
            later=later_in_words if stage < len(trial.stages) else "",
            objective=training.objective,
            confidence=confidence,
            population=self.population,
            arms=self._arm_comparison(confidence),
            _over_time=EffectsOverTime(
                self.cross_fit, self.k, later, self.references, self.population
            ),
            _stage=scores,
            _imbalance=checks.imbalance[self.k],
            _covariates=self.covariates,
            _references=self.references,
            _observational=is_fitted_propensity(training, self.k),
            trimmed=self.cross_fit.trimmed,
            directions=directions,
            settings=settings,
        )

    def _arm_comparison(self, confidence: float) -> ArmComparison:
        """The stage's arms, compared by hazard ratios. It computes nothing until asked."""
        training = self.cross_fit.training
        objective = training.objective
        if isinstance(objective, QualityAdjusted):
            objective = RestrictedMean(objective.cutoff)
        hazards = Hazards(training, self.k, self.references)
        names = [variable.name for variable, _ in self.modifiers]
        return ArmComparison(objective, confidence, hazards, self.covariates, names)
