"""Regressions of how the arms differ, for patients whose open arms may differ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats
from bjq_py.averaging.function import ShapeSum
from bjq_py.learners.auto.regressions import KernelRidgeFit, Regressor
from bjq_py.schema.kinds import ListOf, flags
from bjq_py.schema.records import One, saved
from bjq_py.trial.arms.options import fits_open_arms
from bjq_py.trial.covariates.history import StageFeatures


@saved(
    "score_regression",
    check=lambda fit, _: fits_open_arms(fit.open_arms, [each.intercept for each in fit.surfaces]),
    open_arms=ListOf(flags("arms"), "groups"),
    surfaces=ListOf(One("surface"), "groups"),
)
@dataclass(frozen=True)
class ScoreRegression:
    """A regression of the arms' contrasts for each set of open arms."""

    open_arms: Sequence[Bools]
    surfaces: Sequence[KernelRidgeFit | ShapeSum]

    @classmethod
    def fit(
        cls, regressor: Regressor, patients: StageFeatures, contrasts: Floats, weight: Floats
    ) -> "ScoreRegression":
        """Learn from the patients whose weight is above 0."""
        X, open_arms, surfaces = patients.features.to_numpy(), [], []
        for is_open, rows in patients.by_open_arms():
            if is_open.sum() > 1:
                used = rows & (weight > 0)
                open_arms.append(is_open)
                surfaces.append(regressor(X[used], contrasts[used][:, is_open], weight[used]))
        return cls(open_arms, surfaces)

    def contrasts(self, patients: StageFeatures) -> Floats:
        """Each arm's contrast with the mean of the open arms, or 0 if it is closed."""
        X, result = patients.features.to_numpy(), np.zeros(patients.available.shape)
        for is_open, surface in zip(self.open_arms, self.surfaces, strict=True):
            rows = (patients.available == is_open).all(axis=1)
            predicted = surface.predict(X[rows])
            result[np.ix_(rows, is_open)] = predicted - predicted.mean(axis=1, keepdims=True)
        return result


def split_scores(scores: Floats) -> tuple[Floats, Floats]:
    """Each arm's contrast with the mean of the patient's arms, and that mean. NaN gives 0."""
    level = np.nansum(scores, axis=1) / np.maximum((~np.isnan(scores)).sum(axis=1), 1)
    return np.nan_to_num(scores - level[:, None]), level
