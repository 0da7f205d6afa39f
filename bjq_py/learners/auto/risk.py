"""The chance of failing from a cause, by a regression of each arm's scores."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import exp1

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.learners.auto.regressions import KernelRidgeFit, fit_constant, fit_sparse
from bjq_py.schema.kinds import Sized
from bjq_py.schema.records import One, saved
from bjq_py.survival.censored import unit_mean
from bjq_py.trial.covariates.history import StageFeatures

# Normal priors for the intercept and the slopes, in standard units. Scores may lie beyond 0 and 1,
# and without these the fit could run off.
_PRECISIONS = 0.05, 1.0
_FAR = 30


@saved(
    "risk_regression",
    "rule",
    link=Sized(One("surface"), lambda _, sizes: {"responses": sizes["arms"]}),
)
@dataclass(frozen=True)
class RiskRegression:
    """Each arm's risk, as a line under the complementary log-log ``link`` of Fine and Gray."""

    link: KernelRidgeFit

    @classmethod
    def fit(cls, patients: StageFeatures, scores: Floats, weight: Floats) -> "RiskRegression":
        """Learn from the patients whose weight is above 0. A score is minus the risk."""
        used = weight > 0
        X, risks, weight = patients.features.to_numpy()[used], -scores[used], weight[used]
        is_open, filled = ~np.isnan(risks), np.nan_to_num(risks)
        flat = fit_constant(X, filled, weight)
        intercept, coef, Z = np.zeros(len(flat.intercept)), flat.coef, flat.standardise(X)
        level = np.nanmean(risks, axis=1, keepdims=True)
        shared = _chosen(X, level, weight)
        for arm, own in enumerate(is_open.T):
            if own.any():
                contrast = filled[own, arm, None] - level[own]
                chosen = (shared | _chosen(X[own], contrast, weight[own]))[flat.kept]
                line = _fit_line(Z[own][:, chosen], filled[own, arm], weight[own])
                intercept[arm], coef[chosen, arm] = line[0], line[1:]
        return cls(replace(flat, intercept=intercept, coef=coef))

    def values(self, patients: StageFeatures) -> Floats:
        """Minus each open arm's risk, so that higher is better."""
        return patients.choose(-_risk(self.link.predict(patients.features.to_numpy())))[0]

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """Those values, and each patient's best arm."""
        return patients.choose(self.values(patients))


def within_range(level: Floats, contrasts: Floats) -> Floats:
    """Shrink a patient's contrasts together, as far as keeps every value between -1 and 0."""
    room_above, room_below = np.maximum([-level, 1 + level], 1e-12)
    reach = np.maximum(contrasts.max(axis=1) / room_above, -contrasts.min(axis=1) / room_below)
    return contrasts / (1 + reach[:, None] ** 4) ** 0.25


def _chosen(X: Floats, Y: Floats, weight: Floats) -> Bools:
    """The columns that forward selection takes."""
    fit, chosen = fit_sparse(X, Y, weight), np.zeros(X.shape[1], dtype=bool)
    chosen[fit.kept] = fit.coef.any(axis=1)
    return chosen


def _risk(link: Floats) -> Floats:
    return -np.expm1(-_hazard(link))


def _hazard(link: Floats) -> Floats:
    return np.exp(np.clip(link, -_FAR, _FAR))


def _fit_line(Z: Floats, y: Floats, weight: Floats) -> Floats:
    """Make the residuals orthogonal to the design. The loss with that slope is convex for any y."""
    design, weight = np.column_stack([np.ones(len(Z)), Z]), unit_mean(weight)
    precision = np.repeat(_PRECISIONS, [1, Z.shape[1]])

    def loss(line: Floats) -> tuple[float, Floats]:
        link = design @ line
        integral = np.maximum(link, -_FAR) + exp1(_hazard(link))
        value = weight @ (integral - y * link) + precision @ line**2 / 2
        return value, (weight * (_risk(link) - y)) @ design + precision * line

    def curvature(line: Floats) -> Floats:
        hazard = _hazard(design @ line)
        return design.T * (weight * hazard * np.exp(-hazard)) @ design + np.diag(precision)

    start = np.zeros(design.shape[1])
    return minimize(loss, start, jac=True, hess=curvature, method="trust-exact", tol=1e-9).x
