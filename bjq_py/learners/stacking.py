"""A weighted mean of several estimates of how the arms differ (docs/methods.md, equation 17)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.learners.recursion import QFunction
from bjq_py.nuisance.cross_fit import best_open, by_open_arms
from bjq_py.learners.regressions import Regressor, Surface
from bjq_py.trial.history import Patients
from bjq_py.trial.objectives import Objective

# How firmly the weights are held to their prior: each has a standard deviation of about 0.4.
_FIRMNESS = 5.0
_PRIOR_OF_FIRST = 1 / 3


@dataclass(frozen=True)
class ScoreRegression:
    """A regression of the arms' leads for each set of open arms."""

    open_arms: Sequence[Bools]
    surfaces: Sequence[Surface]

    @classmethod
    def fit(
        cls, regressor: Regressor, patients: Patients, leads: Floats, used: Bools
    ) -> "ScoreRegression":
        """Learn from the patients who are ``used``."""
        X = patients.features.to_numpy()
        groups = [each for each in by_open_arms(patients.available) if each[0].sum() > 1]
        return cls(
            [is_open for is_open, _ in groups],
            [regressor(X[rows & used], leads[rows & used][:, is_open]) for is_open, rows in groups],
        )

    def leads(self, patients: Patients) -> Floats:
        """Each arm's lead over the mean of the open arms, or 0 if it is closed."""
        X, result = patients.features.to_numpy(), np.zeros(patients.available.shape)
        for is_open, surface in zip(self.open_arms, self.surfaces, strict=True):
            rows = (patients.available == is_open).all(axis=1)
            predicted = surface.predict(X[rows])
            result[np.ix_(rows, is_open)] = predicted - predicted.mean(axis=1, keepdims=True)
        return result


@dataclass(frozen=True)
class Candidates:
    """Regressions of the scores, and then the Q-functions of survival models."""

    regressions: Sequence[ScoreRegression]
    functions: Sequence[QFunction]

    def predict(self, patients: Patients) -> tuple[Floats, Floats]:
        """Leads by patient, arm and candidate, and the survival models' mean over the open arms."""
        parts = [split_scores(function.values(patients)) for function in self.functions]
        leads = [each.leads(patients) for each in self.regressions] + [own for own, _ in parts]
        level = sum((own for _, own in parts), np.zeros(len(patients.start)))
        return np.stack(leads, axis=-1), level / max(len(parts), 1)


@dataclass(frozen=True)
class StackedRule:
    """Q is the survival models' level, a ``correction`` to it, and the weighted leads."""

    objective: Objective
    candidates: Candidates
    weights: Floats
    correction: Surface

    def decide(self, patients: Patients) -> tuple[Floats, Ints]:
        """The Q-values that users see, and each patient's best arm."""
        leads, level = self.candidates.predict(patients)
        values = leads @ self.weights + level[:, None]
        values += self.correction.predict(patients.features.to_numpy())
        left = self.objective.cutoff - patients.start
        least, greatest = self.objective.bounds(np.where(left > 0, left, 1), np.zeros(len(left)))
        bounded = np.clip(values, least[:, None] + self.objective.worst_gain, greatest[:, None])
        q_values = self.objective.q_value(bounded)
        q_values[left <= 0] = self.objective.after_horizon
        return np.where(patients.available, q_values, np.nan), best_open(values, patients)


def split_scores(scores: Floats) -> tuple[Floats, Floats]:
    """Each arm's lead over the mean of the patient's arms, and that mean. NaN gives 0."""
    level = np.nansum(scores, axis=1) / np.maximum((~np.isnan(scores)).sum(axis=1), 1)
    return np.nan_to_num(scores - level[:, None]), level


def stack(predicted: Floats, seen: Floats, available: Bools) -> Floats:
    """The weights by which held-out leads, by patient, arm and candidate, best fit those seen."""
    n_candidates, n_open = predicted.shape[-1], available.sum(axis=1, keepdims=True)
    prior = np.r_[
        _PRIOR_OF_FIRST, np.full(n_candidates - 1, (1 - _PRIOR_OF_FIRST) / (n_candidates - 1))
    ]
    errors = (predicted - seen[..., None])[available]
    # A patient's leads add up to 0, so one of them tells nothing.
    variance = (errors**2).sum(axis=0).min() / max((n_open - 1).sum(), 1)
    if not variance > 0:
        return np.eye(n_candidates)[(errors**2).sum(axis=0).argmin()]
    # Both terms are quadratic forms, so a loose hold on the sum changes only the weights' scale.
    away = np.sqrt(_FIRMNESS) * (np.eye(n_candidates) - prior[:, None])
    design = np.vstack([errors / np.sqrt(variance), away])
    design = np.vstack([design / np.linalg.norm(design), np.ones(n_candidates)])
    weights = nnls(design, np.r_[np.zeros(len(design) - 1), 1])[0]
    return weights / weights.sum()
