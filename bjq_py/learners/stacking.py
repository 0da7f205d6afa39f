"""A weighted mean of several estimates of how the arms differ (docs/methods.md, equation 17)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.learners.q_function import QFunction
from bjq_py.learners.regressions import Regressor, Surface
from bjq_py.learners.risk import RiskRegression, within_range
from bjq_py.nuisance.regret import best_arms
from bjq_py.schema.kinds import TEXT, ListOf, Sized, Sizes, flags, numbers
from bjq_py.schema.records import Field, One, saved
from bjq_py.trial.history import Patients
from bjq_py.trial.objectives import Objective
from bjq_py.trial.options import fits_open_arms

# How firmly the weights are held to their prior: each has a standard deviation of about 0.4.
_FIRMNESS = 5.0
_PRIOR_OF_FIRST = 1 / 3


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
    surfaces: Sequence[Surface]

    @classmethod
    def fit(
        cls, regressor: Regressor, patients: Patients, contrasts: Floats, weight: Floats
    ) -> "ScoreRegression":
        """Learn from the patients whose weight is above 0."""
        X, open_arms, surfaces = patients.features.to_numpy(), [], []
        for is_open, rows in patients.by_open_arms():
            if is_open.sum() > 1:
                used = rows & (weight > 0)
                open_arms.append(is_open)
                surfaces.append(regressor(X[used], contrasts[used][:, is_open], weight[used]))
        return cls(open_arms, surfaces)

    def contrasts(self, patients: Patients) -> Floats:
        """Each arm's contrast with the mean of the open arms, or 0 if it is closed."""
        X, result = patients.features.to_numpy(), np.zeros(patients.available.shape)
        for is_open, surface in zip(self.open_arms, self.surfaces, strict=True):
            rows = (patients.available == is_open).all(axis=1)
            predicted = surface.predict(X[rows])
            result[np.ix_(rows, is_open)] = predicted - predicted.mean(axis=1, keepdims=True)
        return result


@saved("candidates", regressions=ListOf(One("score_regression")), functions=ListOf(One("rule")))
@dataclass(frozen=True)
class Candidates:
    """Regressions of the scores, and then the Q-functions of survival models or of the risk."""

    regressions: Sequence[ScoreRegression]
    functions: Sequence[QFunction | RiskRegression]

    def predict(self, patients: Patients) -> tuple[Floats, Floats]:
        """Contrasts by patient, arm and candidate, and the survival models' mean over arms."""
        parts = [split_scores(function.values(patients)) for function in self.functions]
        contrasts = [each.contrasts(patients) for each in self.regressions] + [
            own for own, _ in parts
        ]
        level = sum((own for _, own in parts), np.zeros(len(patients.start)))
        return np.stack(contrasts, axis=-1), level / max(len(parts), 1)


def _weighs_each_candidate(rule: "StackedRule", sizes: Sizes) -> str | None:
    regressions, functions = rule.candidates.regressions, rule.candidates.functions
    if not all(isinstance(function, QFunction | RiskRegression) for function in functions):
        return "has a candidate that is no q_function or risk_regression"
    fits = len(regressions) + len(functions) == sizes["candidates"]
    return None if fits else "needs one weight for each candidate"


@saved(
    "stack",
    "rule",
    check=_weighs_each_candidate,
    objective=One("objective"),
    candidates=One("candidates"),
    names=ListOf(TEXT, "candidates"),
    weights=numbers("candidates"),
    correction=Sized(One("surface"), lambda *_: {"responses": 1}),
    ceilings=Field(numbers("arms"), optional=True),
)
@dataclass(frozen=True)
class StackedRule:
    """Q is the survival models' level, a ``correction`` to it, and the weighted contrasts.

    ``ceilings`` is as in ``QFunction``.
    """

    objective: Objective
    candidates: Candidates
    names: Sequence[str]
    weights: Floats
    correction: Surface
    ceilings: Floats | None = None

    def decide(self, patients: Patients) -> tuple[Floats, Ints]:
        """The Q-values that users see, and each patient's best arm."""
        contrasts, level = self.candidates.predict(patients)
        blended: Floats = contrasts @ self.weights
        if any(isinstance(each, RiskRegression) for each in self.candidates.functions):
            blended = within_range(level, blended)
        values = blended + level[:, None]
        values += self.correction.predict(patients.features.to_numpy())
        left = self.objective.cutoff - patients.start
        least, greatest = self.objective.bounds(np.where(left > 0, left, 1), np.zeros(len(left)))
        bounded = np.clip(values, least[:, None] + self.objective.worst_gain, greatest[:, None])
        if self.ceilings is not None:
            bounded = np.minimum(bounded, greatest[:, None] * self.ceilings)
            values = np.where(best_arms(patients.choose(bounded)[0]), values, -np.inf)
        q_values = self.objective.q_value(bounded)
        q_values[left <= 0] = self.objective.after_horizon
        return patients.choose(q_values)[0], patients.choose(values)[1]


def split_scores(scores: Floats) -> tuple[Floats, Floats]:
    """Each arm's contrast with the mean of the patient's arms, and that mean. NaN gives 0."""
    level = np.nansum(scores, axis=1) / np.maximum((~np.isnan(scores)).sum(axis=1), 1)
    return np.nan_to_num(scores - level[:, None]), level


def stack(predicted: Floats, seen: Floats, available: Bools, weight: Floats) -> Floats:
    """The weights by which held-out contrasts, by patient, arm and candidate, fit those seen."""
    n_candidates, n_open = predicted.shape[-1], available.sum(axis=1, keepdims=True)
    prior = np.r_[
        _PRIOR_OF_FIRST, np.full(n_candidates - 1, (1 - _PRIOR_OF_FIRST) / (n_candidates - 1))
    ]
    errors = ((predicted - seen[..., None]) * np.sqrt(weight)[:, None, None])[available]
    # A patient's contrasts add up to 0, so one of them tells nothing.
    variance = (errors**2).sum(axis=0).min() / max((n_open - 1).sum(), 1)
    if not variance > 0:
        return np.eye(n_candidates)[(errors**2).sum(axis=0).argmin()]
    # Both terms are quadratic forms, so a loose hold on the sum changes only the weights' scale.
    away = np.sqrt(_FIRMNESS) * (np.eye(n_candidates) - prior[:, None])
    design = np.vstack([errors / np.sqrt(variance), away])
    design = np.vstack([design / np.linalg.norm(design), np.ones(n_candidates)])
    weights = nnls(design, np.r_[np.zeros(len(design) - 1), 1])[0]
    return weights / weights.sum()
