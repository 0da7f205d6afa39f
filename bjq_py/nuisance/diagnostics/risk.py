"""Each patient's held-out predicted outcome, by which imbalance is measured.

It is a sum of three ridge regressions, each of what the earlier ones leave: on the linear terms
for all the arms together, on the same for each arm, and on squares and products. Each patient's own
outcome is left out of their prediction, by the closed form

    held-out prediction = x'coef - residual * leverage / (1 - leverage)

See docs/methods.md, "Imbalance".
"""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.nuisance.linear_terms import LinearTerms

# These bound the time. The terms that are kept are those most correlated with the outcome.
_MOST_TERMS = 600
_MOST_SQUARES = 50
_MOST_FACTORS = 6
# The penalties that are tried, as multiples of the number of terms.
_PENALTIES = 10.0 ** np.arange(-1, 4.1, 0.5)
# A fit to fewer patients would be noise. It is a convention.
_LEAST_PATIENTS = 20
# Squares are taken within so many standard deviations, so that no outlier weighs much.
_EXTREME = 2.5


@dataclass(frozen=True)
class Risk:
    """Predicted outcomes by patient and arm, apart from each arm's mean.

    ``terms`` is by patient and term, ``coef`` by term and arm, and ``covariates`` by term.
    """

    predicted: Floats
    terms: Floats
    coef: Floats
    covariates: list[Hashable]


def predict_risk(
    terms: LinearTerms, outcome: Floats, *, weight: Floats, arm: Ints, n_arms: int
) -> tuple[Risk, Risk]:
    """The whole predicted outcome, and the part of it that the linear terms cannot express.

    The models are fitted to the patients whose ``weight`` is above 0.
    """
    known = weight > 0
    residual = np.zeros(len(known))
    residual[known] = _within_arms(outcome[known, None], weight[known], arm[known])[:, 0]
    terms = terms.strongest(_MOST_TERMS, residual[:, None], known)
    curves, curved_covariates = _curves(terms, residual, known)

    shared_coef, shared = _held_out_fit(terms.values, residual, weight, arm)
    coef = np.tile(shared_coef[:, None], n_arms)
    linear = np.tile(shared[:, None], n_arms)
    for own in range(n_arms if n_arms > 1 else 0):
        own_coef, own_fit = _held_out_fit(
            terms.values, residual - shared, weight * (arm == own), arm
        )
        coef[:, own] += own_coef
        linear[:, own] += own_fit

    residual -= linear[np.arange(len(arm)), arm]
    curved_coef, curved_fit = _held_out_fit(curves, residual, weight, arm)
    curved = Risk(
        predicted=np.tile(curved_fit[:, None], n_arms),
        terms=curves,
        coef=np.tile(curved_coef[:, None], n_arms),
        covariates=curved_covariates,
    )
    whole = Risk(
        predicted=linear + curved.predicted,
        terms=np.hstack([terms.values, curves]),
        coef=np.vstack([coef, curved.coef]),
        covariates=terms.covariates + curved_covariates,
    )
    return whole, curved


def _curves(terms: LinearTerms, outcome: Floats, known: Bools) -> tuple[Floats, list[Hashable]]:
    """Squares and products, less their regression on the linear terms, and a covariate of each."""
    numbers = LinearTerms(
        values=terms.values[:, terms.is_normal_score].clip(-_EXTREME, _EXTREME) ** 2 / np.sqrt(2),
        covariates=[terms.covariates[j] for j in np.flatnonzero(terms.is_normal_score)],
        is_normal_score=terms.is_normal_score[terms.is_normal_score],
    )
    squares = numbers.strongest(_MOST_SQUARES, outcome[:, None], known)
    columns = list(squares.values.T)
    covariates = list(squares.covariates)

    factors = terms.strongest(_MOST_FACTORS, outcome[:, None], known)
    values = factors.values.clip(-_EXTREME, _EXTREME)
    for first, second in combinations(range(values.shape[1]), 2):
        if factors.covariates[first] != factors.covariates[second]:
            # Once for each factor, so that a warning can name both.
            columns += 2 * [values[:, first] * values[:, second] / np.sqrt(2)]
            covariates += [factors.covariates[first], factors.covariates[second]]

    curves = np.reshape(columns, (len(columns), len(outcome))).T
    curves = curves - curves.mean(axis=0)
    X = terms.values
    slopes = np.linalg.solve(X.T @ X + np.eye(X.shape[1]), X.T @ curves)
    return curves - X @ slopes, covariates


def _held_out_fit(X: Floats, y: Floats, weight: Floats, arm: Ints) -> tuple[Floats, Floats]:
    """A ridge regression's slopes within the arms, and every patient's held-out prediction.

    The penalty is the one with the least leave-one-out error. It may be infinite.
    """
    rows = np.flatnonzero(weight > 0)
    best_coef = np.zeros(X.shape[1])
    if len(rows) < _LEAST_PATIENTS or not X.shape[1]:
        return best_coef, np.zeros(len(X))
    root_weight = np.sqrt(weight[rows] / weight[rows].mean())
    centred = _within_arms(np.column_stack([y[rows], X[rows]]), weight[rows], arm[rows])
    response = root_weight * centred[:, 0]
    design = root_weight[:, None] * centred[:, 1:]
    eigenvalues, axes = np.linalg.eigh(design.T @ design)
    rotated = design @ axes

    # By axis and penalty, and then by patient and penalty.
    inverse = 1 / (np.maximum(eigenvalues, 0)[:, None] + _PENALTIES * X.shape[1])
    coordinates = (response @ rotated)[:, None] * inverse
    residuals = response[:, None] - rotated @ coordinates
    leverage = rotated**2 @ inverse
    # The arms' means take up a share of the leverage too.
    of_means = weight[rows] / np.bincount(arm[rows], weight[rows])[arm[rows]]
    room = np.maximum(1 - leverage - of_means[:, None], 1e-6)
    errors = ((residuals / room) ** 2).sum(axis=0)
    error_of_means = ((response / np.maximum(1 - of_means, 1e-6)) ** 2).sum()

    best = errors.argmin()
    if errors[best] >= error_of_means:
        return best_coef, np.zeros(len(X))
    best_coef = axes @ coordinates[:, best]
    prediction = X @ best_coef
    prediction[rows] -= (residuals * leverage / room)[:, best] / root_weight
    return best_coef, prediction


def _within_arms(values: Floats, weight: Floats, arm: Ints) -> Floats:
    """Each column less its weighted mean on the patient's arm."""
    centred = values.copy()
    for own in np.unique(arm):
        on_arm = arm == own
        centred[on_arm] -= np.average(values[on_arm], axis=0, weights=weight[on_arm])
    return centred
