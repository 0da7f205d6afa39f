"""One visit's scores, from models that a fold's visits share."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from typing_extensions import override

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.warning import located
from bjq_py.models.names import outcome_model
from bjq_py.nuisance.choices import Nuisances
from bjq_py.nuisance.outcomes.rewards import Rewards
from bjq_py.nuisance.outcomes.stage_model import ConditionalMeans
from bjq_py.nuisance.scores import FoldStage
from bjq_py.nuisance.visits.pooled import fit_visit_models
from bjq_py.nuisance.visits.visit_model import VisitModel, VisitRisks
from bjq_py.nuisance.visits.weights import VisitWeights
from bjq_py.parallel import unlocked_property
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.training import Training


class FoldVisit(FoldStage):
    """A stage whose ``weights`` and outcome ``model`` were fitted with the other visits."""

    def __init__(self, *, weights: VisitWeights, model: VisitModel, **arguments: Any) -> None:
        self._pooled_weights = weights
        self.model = model
        super().__init__(**arguments)

    @override
    def _fit_weights(
        self, training: Training, patients: StageFeatures, trim: float | None, risk: Floats | None
    ) -> None:
        weights = self._pooled_weights
        if self._k == 0:
            self.propensity = self._fit_propensity(training, patients, trim)
        else:
            self.propensity = weights.propensity(self._k)
        self._uncapped_decision_ipcw = weights.decision_ipcw(self._k)
        self._censoring = weights.censoring(self._rewards(self._k), self._cap)

    @override
    def _fit_outcomes(self, *_: Any, **__: Any) -> None:
        """Fit nothing. The regression of the next visit's value is its linear adjustment too."""

    @override
    def until(self, objective: Objective) -> FoldStage:
        other = super().until(objective)
        vars(other).pop("_risks", None)
        return other

    @override
    def _conditional_means(
        self, rewards: Rewards, later_q: Floats, wanted: Bools
    ) -> Iterator[ConditionalMeans]:
        among = self.modelled[self.before_horizon]
        model = self.model.with_next_visit(rewards, self._risks, later_q, among)
        for arm in range(len(self.timeline.arms)):
            means = model.conditional_means(rewards, self._risks, arm)
            yield means if wanted.all() else means.take(wanted)

    @unlocked_property
    def _risks(self) -> VisitRisks:
        return self.model.risks(self._rewards(self._k), self._features.to_numpy())


def fit_fold_visits(
    training: Training,
    by_stage: list[StageFeatures],
    *,
    training_rows: Ints,
    modelled: Bools,
    nuisances: Nuisances,
) -> list[FoldStage]:
    """Fit the pooled models to a fold's ``training_rows``, and give each visit its part of them."""
    trained = np.isin(np.arange(len(training.trial)), training_rows)
    weights = VisitWeights(training, by_stage, trained, training.design.censoring)
    model = outcome_model(nuisances.outcome_model_for(training), training.seed)
    # If the weights are right, its errors do not bias the scores, so its warnings are noise.
    with located(ignore=(Warning,)):
        models = fit_visit_models(training, weights.visits, trained & modelled, model)
    return [
        FoldVisit(
            weights=weights,
            model=models[k],
            training=training,
            k=k,
            patients=patients,
            training_rows=training_rows,
            modelled=modelled,
            nuisances=nuisances,
            for_estimates=False,
        )
        for k, patients in enumerate(by_stage)
    ]
