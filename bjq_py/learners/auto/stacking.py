"""A weighted mean of several estimates of how the arms differ (docs/methods.md, equation 17)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax, xlogy

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.learners.auto.cause_specific import CauseSpecific
from bjq_py.learners.auto.regressions import KernelRidgeFit
from bjq_py.learners.auto.risk import RiskRegression, within_range
from bjq_py.learners.auto.score_regression import ScoreRegression, split_scores
from bjq_py.learners.q_learning.q_function import QFunction, bounded_choice
from bjq_py.schema.kinds import FLAG, TEXT, ListOf, Sized, Sizes, numbers
from bjq_py.schema.records import Field, One, saved
from bjq_py.survival.censored import unit_mean
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.objectives.base import Objective

Function = QFunction | CauseSpecific | RiskRegression
_DRAWS = 20_000


@saved(
    "candidates",
    regressions=ListOf(One("score_regression")),
    functions=ListOf(One("rule")),
    level_from_first=Field(FLAG, optional=True),
)
@dataclass(frozen=True)
class Candidates:
    """Regressions of the scores, and then the Q-functions of survival models or of the risk."""

    regressions: Sequence[ScoreRegression]
    functions: Sequence[Function]
    level_from_first: bool | None = None

    def predict(self, patients: StageFeatures) -> tuple[Floats, Floats]:
        """Contrasts by patient, arm and candidate, and the level: the functions' mean over arms."""
        parts = [split_scores(function.values(patients)) for function in self.functions]
        contrasts = [each.contrasts(patients) for each in self.regressions] + [
            own for own, _ in parts
        ]
        parts = parts[:1] if self.level_from_first else parts
        level = sum((own for _, own in parts), np.zeros(len(patients.start)))
        return np.stack(contrasts, axis=-1), level / max(len(parts), 1)


def _weighs_each_candidate(rule: "StackedRule", sizes: Sizes) -> str | None:
    regressions, functions = rule.candidates.regressions, rule.candidates.functions
    if not all(isinstance(function, Function) for function in functions):
        return "has a candidate that is no q_function, cause_specific or risk_regression"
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
    correction: KernelRidgeFit
    ceilings: Floats | None = None

    def values(self, patients: StageFeatures) -> Floats:
        """Each open arm's mean reward, which may be out of bounds."""
        contrasts, level = self.candidates.predict(patients)
        blended: Floats = contrasts @ self.weights
        if any(isinstance(each, RiskRegression) for each in self.candidates.functions):
            blended = within_range(level, blended)
        values = blended + level[:, None] + self.correction.predict(patients.features.to_numpy())
        return patients.choose(values)[0]

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """The Q-values that users see, and each patient's best arm."""
        return bounded_choice(self.objective, patients, self.values(patients), self.ceilings)


def stack(
    predicted: Floats, seen: Floats, available: Bools, weight: Floats, prior: Floats
) -> Floats:
    """The weights by which held-out contrasts, by patient, arm and candidate, fit those seen.

    They are the posterior mean under a Dirichlet ``prior``. Least squares would follow the noise.
    """
    errors = ((predicted - seen[..., None]) * np.sqrt(unit_mean(weight))[:, None, None])[available]
    products = errors.T @ errors
    # A patient's contrasts add up to 0, so one of them tells nothing.
    variance = products.diagonal().min() / max((available.sum(axis=1) - 1).sum(), 1)
    if not variance > 0:
        return np.eye(len(prior))[products.diagonal().argmin()]
    # Importance sampling from a flatter prior, which reaches weights far from the usual ones.
    flatter = np.minimum(prior, 1)
    draws = np.random.default_rng(0).dirichlet(flatter, _DRAWS)
    loss = np.sum(draws @ products * draws, axis=1) / (2 * variance)
    return softmax(xlogy(prior - flatter, draws).sum(axis=1) - loss) @ draws
