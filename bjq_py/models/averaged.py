"""Outcome models that find their own form, by Bayesian model averaging."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.averaging.fits import fit_arm_means
from bjq_py.averaging.function import ShapeSum
from bjq_py.averaging.hazards import Baseline, fit_hazards, relative_risks
from bjq_py.boosting.base import Regression
from bjq_py.models.base import SAVED_FIELDS, OutcomeModel, canonical_order
from bjq_py.models.location import SAVED_LOCATION_FIELDS, LocationModel
from bjq_py.schema.kinds import Sized, Sizes, integers, numbers
from bjq_py.schema.records import Field, One, saved
from bjq_py.survival.censored import Censored, unit_mean
from bjq_py.survival.periods import PeriodLifetimes


def _has_baseline(model: "AveragedHazards", sizes: Sizes) -> str | None:
    in_order = (np.diff(model._period, prepend=0) >= 0).all()
    known = sizes["times"] and model._period[-1] < len(model._log_risks.intercept)
    return None if in_order and known else "has no baseline hazard"


@saved(
    "averaged_hazards",
    "model",
    check=_has_baseline,
    **SAVED_FIELDS,
    log_risks=Field(One("surface"), "_log_risks"),
    times=Field(numbers("times"), "_times"),
    steps=Field(numbers("times"), "_steps"),
    period=Field(integers("times"), "_period"),
)
class AveragedHazards(OutcomeModel):
    """A hazard model with curves, thresholds, interactions and changing hazard ratios.

    It has as much of each as the data bear (docs/methods.md, "Model averaging"), and no settings.
    Its name is "auto".
    """

    _shared: tuple[ShapeSum, Floats] | None = None

    def for_arms(self, X: Floats, times: Censored, arm: Ints) -> list[Self]:
        """Copies that know their hazard ratios, since the arms share most of those."""
        order = canonical_order(X, times)
        fits, ends = _fit_hazards(X[order], times.take(order), arm[order])
        models = [type(self)() for _ in fits]
        for model, fit in zip(models, fits, strict=True):
            model._shared = fit, ends
        return models

    def learn(self, X: Floats, times: Censored) -> None:
        """Fit on checked arrays."""
        if self._shared is None:
            (self._log_risks,), ends = _fit_hazards(X, times, np.zeros(len(X), dtype=int))
        else:
            (self._log_risks, ends), self._shared = self._shared, None
        baseline = Baseline.of(times, ends)
        steps = baseline.steps(relative_risks(self._log_risks.predict(X)))
        # The curves go on flat to the end of follow-up.
        self._times, self._steps = np.r_[baseline.times, times.value.max()], np.r_[steps, 0]
        self._period = np.r_[baseline.period, baseline.period[-1]]

    def lifetimes(self, X: Floats) -> PeriodLifetimes:
        """Predict the distribution for each row of a checked array."""
        risk = relative_risks(self._log_risks.predict(X))
        return PeriodLifetimes(risk, self._times, self._steps, self._period, self.smallest_time_)

    def for_means(self) -> "AveragedMean":
        """An unfitted model of like flexibility for the mean of any number."""
        return AveragedMean()


def _fit_hazards(X: Floats, times: Censored, arm: Ints) -> tuple[list[ShapeSum], Floats]:
    if times.has_left_censoring:
        raise ValueError("The model 'auto' cannot use left-censored times. Use BuckleyJames.")
    return fit_hazards(X, replace(times, weight=unit_mean(times.weight)), arm)


@saved("averaged", "function", shapes=Sized(One("surface"), lambda *_: {"responses": 1}))
@dataclass(frozen=True)
class _Mean:
    shapes: ShapeSum

    @property
    def importances(self) -> Floats:
        raise AttributeError("The model 'auto' has no feature_importances_.")

    def predict(self, X: Floats) -> Floats:
        return self.shapes.predict(X)[:, 0]


@saved("averaged_mean", "model", **SAVED_LOCATION_FIELDS)
class AveragedMean(LocationModel):
    """The same search, for the mean of numbers that are not censored."""

    learner, scale = "auto", "time"
    _shared: ShapeSum | None = None

    def for_arms(self, X: Floats, times: Censored, arm: Ints) -> list[Self]:
        """Copies that know their means, since the arms share most of their terms."""
        own = times.take(order := canonical_order(X, times))
        fit = fit_arm_means(X[order], own.value, arm[order], own.weight, own.cluster)
        models = [type(self)() for _ in fit.intercept]
        for model, column in zip(models, np.eye(len(models)), strict=True):
            model._shared = fit.combined(column[:, None])
        return models

    def fit_function(self, X: Floats, outcome: Censored) -> Regression:
        """Fit the function to exact values."""
        shared, self._shared, one_arm = self._shared, None, np.zeros(len(X), dtype=int)
        return _Mean(
            shared or fit_arm_means(X, outcome.value, one_arm, outcome.weight, outcome.cluster)
        )

    def for_means(self) -> Self:
        """An unfitted copy."""
        return type(self)()
