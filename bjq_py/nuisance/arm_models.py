"""An outcome model for each arm of a stage, fitted separately or pooled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.messages import located
from bjq_py.exceptions import RedundantCovariateWarning
from bjq_py.models.base import LEAST_EVENTS, OutcomeModel
from bjq_py.survival.censored import Censored, smallest_time
from bjq_py.survival.lifetimes import Lifetimes
from bjq_py.trial.encoding import Variable
from bjq_py.trial.support import arm_place
from bjq_py.trial.timeline import StageTimeline


@dataclass(frozen=True)
class ArmModels:
    """Fitted models by arm. A pooled model serves every arm, and has the features' ``centre``."""

    models: Sequence[OutcomeModel]
    centre: Floats | None

    def lifetimes(self, X: Floats, arm: int) -> Lifetimes:
        """Predict for these patients as if all got one arm."""
        if self.centre is not None:
            X = _interact(X, np.full(len(X), arm), len(self.models), self.centre)
        return self.models[arm].lifetimes(X)

    def means(self, X: Floats, arm: int) -> Floats:
        """Predict from models that were fitted by ``fit_means``."""
        return self.lifetimes(X, arm).ranking


@dataclass(frozen=True)
class ArmFitter:
    """How the arms of stage k (from 0) are fitted."""

    model: OutcomeModel
    pooled: bool
    k: int
    arms: Sequence[Any]

    def fit_times(
        self, features: pd.DataFrame, arm: Ints, times: Censored, unrestricted: bool
    ) -> tuple[ArmModels, Floats]:
        """Model censored times, and give them back with the censored ones imputed."""
        return self._fit(self.model, features, arm, times, unrestricted)

    def fit_durations(
        self, features: pd.DataFrame, stage: StageTimeline, unrestricted: bool = False
    ) -> tuple[ArmModels, Floats]:
        """Model the time to the end of the stage, and give those times as imputed."""
        rows = stage.arm >= 0
        times, imputed = Censored.from_events(stage.duration, stage.ended), stage.duration.copy()
        models, imputed[rows] = self.fit_times(
            features if rows.all() else features[rows],
            stage.arm[rows],
            times.take(rows),
            unrestricted,
        )
        return models, imputed

    def fit_means(self, features: pd.DataFrame, arm: Ints, values: Floats) -> ArmModels:
        """Model the mean of uncensored numbers."""
        if np.bincount(arm, minlength=len(self.arms)).min() < LEAST_EVENTS and not self.pooled:
            return replace(self, pooled=True).fit_means(features, arm, values)
        complete = Censored.from_events(values, np.ones(len(values), dtype=bool))
        return self._fit(self.model.for_means(), features, arm, complete, False)[0]

    def _fit(
        self,
        model: OutcomeModel,
        features: pd.DataFrame,
        arm: Ints,
        outcome: Censored,
        unrestricted: bool,
    ) -> tuple[ArmModels, Floats]:
        centre, n_arms = None, len(self.arms)
        groups = {arm_place(self.k, label): arm == code for code, label in enumerate(self.arms)}
        if self.pooled and n_arms > 1:
            centre = features.to_numpy().mean(axis=0)
            design = _interact(features.to_numpy(), arm, n_arms, centre)
            features = pd.DataFrame(design, columns=self._pooled_names(features.columns))
            groups = {f"Stage {self.k + 1}": np.ones(len(arm), dtype=bool)}
        models, imputed, least_time = [], np.empty(len(arm)), smallest_time(outcome.value)
        for place, rows in groups.items():
            # Redundant covariates were reported already, in the user's own names.
            with located(place, ignore=(RedundantCovariateWarning,)):
                data = features[rows], outcome.take(rows)
                models.append(clone(model).fit_censored(*data, least_time=least_time))
                if unrestricted:
                    models[-1].warn_if_tail_heavy()
            imputed[rows] = models[-1].imputed_times_
        return ArmModels(models if centre is None else models * n_arms, centre), imputed

    def _pooled_names(self, names: Sequence[str]) -> list[str]:
        arms = Variable("arm", tuple(self.arms)).feature_names
        return [*names, *arms, *(f"{arm}:{name}" for arm in arms for name in names)]


def _interact(X: Floats, arm: Ints, n_arms: int, centre: Floats) -> Floats:
    """Main effects, centred arm indicators and their products, with no arm as the reference."""
    indicators = Variable("arm", tuple(range(n_arms))).expand(arm.astype(float)) - 1 / n_arms
    products = [indicator[:, None] * (X - centre) for indicator in indicators.T]
    return np.ascontiguousarray(np.hstack([X, indicators, *products]))
