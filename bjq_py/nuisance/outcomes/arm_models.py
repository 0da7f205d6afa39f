"""An outcome model for each arm of a stage, fitted separately or pooled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.warning import located
from bjq_py.exceptions import RedundantCovariateWarning
from bjq_py.models.base import LEAST_EVENTS, OutcomeModel
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.nuisance.outcomes.unseen_levels import UnseenLevelMap
from bjq_py.schema.kinds import INTEGER, ListOf, OrNone, Sized, Sizes, numbers
from bjq_py.schema.records import Field, One, saved
from bjq_py.survival.censored import Censored, smallest_time
from bjq_py.survival.lifetimes import Lifetimes
from bjq_py.trial.covariates.encoding import Variable
from bjq_py.trial.follow_up.timeline import StageTimeline


def _model_sizes(fields: dict[str, Any], sizes: Sizes) -> Sizes:
    if fields["centre"] is None:
        return {"models": sizes["arms"]}
    width, n_arms = sizes["features"], sizes["arms"]
    design = _interact(np.zeros((1, width)), np.zeros(1, dtype=int), n_arms, np.zeros(width))
    return {"models": 1, "features": design.shape[1]}


@saved(
    "arm_models",
    check=lambda models, sizes: None if models.n_arms == sizes["arms"] else "has other arms",
    n_arms=INTEGER,
    centre=OrNone(numbers("features")),
    stand_ins=Field(ListOf(One("stand_in"), "arms"), "unseen_levels", optional=True),
    models=Sized(ListOf(One("model"), "models"), _model_sizes),
)
@dataclass(frozen=True)
class ArmModels:
    """A fitted model for each arm, or one pooled model and the ``centre`` of its features."""

    n_arms: int
    centre: Floats | None
    models: Sequence[OutcomeModel]
    unseen_levels: Sequence[UnseenLevelMap] | None = None

    def of_arm(self, arm: int) -> OutcomeModel:
        """The model that serves an arm."""
        return self.models[arm if self.centre is None else 0]

    def lifetimes(self, X: Floats, arm: int) -> Lifetimes:
        """Predict for these patients as if all got one arm."""
        if self.unseen_levels is not None:
            X = self.unseen_levels[arm].apply(X)
        if self.centre is not None:
            X = _interact(X, np.full(len(X), arm), self.n_arms, self.centre)
        return self.of_arm(arm).lifetimes(X)

    def means(self, X: Floats, arm: int) -> Floats:
        """Predict from models that were fitted by ``fit_means``."""
        return self.lifetimes(X, arm).ranking


@dataclass(frozen=True)
class ArmFitter:
    """How the arms of stage k are fitted."""

    model: OutcomeModel
    pooled: bool
    k: int
    arms: Sequence[Any]

    def fit_durations(
        self, features: pd.DataFrame, timeline: StageTimeline, unrestricted: bool = False
    ) -> tuple[ArmModels, Floats]:
        """Model the time to the end of the stage, and give those times as imputed."""
        rows = timeline.arm >= 0
        times, imputed = timeline.durations(), timeline.duration.copy()
        models, imputed[rows] = self._fit(
            self.model,
            features if rows.all() else features[rows],
            timeline.arm[rows],
            times.take(rows),
            unrestricted,
        )
        return models, imputed

    def fit_times(self, features: pd.DataFrame, arm: Ints, times: Censored) -> ArmModels:
        """Model any censored times, for patients who were all treated."""
        return self._fit(self.model, features, arm, times, False)[0]

    def fit_means(
        self, features: pd.DataFrame, timeline: StageTimeline, values: Floats
    ) -> ArmModels:
        """Model the mean of uncensored numbers, for patients who were all treated."""
        if (
            np.bincount(timeline.arm, minlength=len(self.arms)).min() < LEAST_EVENTS
            and not self.pooled
        ):
            return replace(self, pooled=True).fit_means(features, timeline, values)
        model = self.model.for_means() or BuckleyJames(scale="time", random_state=0)
        return self._fit(model, features, timeline.arm, timeline.sample.censored(values), False)[0]

    def _fit(
        self,
        model: OutcomeModel,
        features: pd.DataFrame,
        arm: Ints,
        outcome: Censored,
        unrestricted: bool,
    ) -> tuple[ArmModels, Floats]:
        centre, n_arms = None, len(self.arms)
        groups = {label: arm == code for code, label in enumerate(self.arms)}
        X, names = features.to_numpy(), features.columns
        unseen_levels = [
            UnseenLevelMap.of(names, X, outcome.weight * own) for own in groups.values()
        ]
        if self.pooled and n_arms > 1:
            centre = X.mean(axis=0)
            X, names = _interact(X, arm, n_arms, centre), pd.Index(self._pooled_names(names))
            groups = {None: np.ones(len(arm), dtype=bool)}
        models, imputed, least_time = [], np.empty(len(arm)), smallest_time(outcome.value)
        # An arm with too few events gets its error below.
        if len(groups) > 1 and np.bincount(arm[outcome.exact], minlength=n_arms).all():
            copies = model.for_arms(X, outcome, arm)
        else:
            copies = [clone(model) for _ in groups]
        for (label, rows), copy in zip(groups.items(), copies, strict=True):
            # Redundant covariates were reported already, in the user's own names.
            with located(k=self.k, arm=label, ignore=(RedundantCovariateWarning,)):
                data = X.compress(rows, axis=0), names, outcome.take(rows)
                models.append(copy.fit_censored(*data, least_time=least_time))
                if unrestricted:
                    models[-1].warn_if_tail_heavy()
            imputed[rows] = models[-1].imputed_times_
        lacks_levels = any(len(each.absent) for each in unseen_levels)
        return ArmModels(n_arms, centre, models, unseen_levels if lacks_levels else None), imputed

    def _pooled_names(self, names: Sequence[str]) -> list[str]:
        arms = Variable("arm", tuple(self.arms)).feature_names
        return [*names, *arms, *(f"{arm}:{name}" for arm in arms for name in names)]


def _interact(X: Floats, arm: Ints, n_arms: int, centre: Floats) -> Floats:
    """Main effects, centred arm indicators and their products, with no arm as the reference."""
    indicators = Variable("arm", tuple(range(n_arms))).expand(arm.astype(float)) - 1 / n_arms
    products = [indicator[:, None] * (X - centre) for indicator in indicators.T]
    return np.ascontiguousarray(np.hstack([X, indicators, *products]))
