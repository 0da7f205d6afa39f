"""The weighted linear support vector machine, with an L2 or a SCAD penalty.

Covariates come standardised and weights have mean 1, so no choice here depends on any units.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from bjq_py._arrays import Floats

_GAMMA = 3.7
_SCAD_STRENGTHS = 0.7 ** np.arange(9)
_RIDGE_STRENGTHS = 4.0 ** -np.arange(5)
_FOLDS = 5


@dataclass(frozen=True)
class Hyperplane:
    """The sign of intercept + X @ coef is the decision, at this ``strength`` of the penalty."""

    intercept: float
    coef: Floats
    strength: float = np.inf

    def hinge(self, X: Floats, sign: Floats) -> Floats:
        """Each row's loss."""
        return np.maximum(1 - sign * (self.intercept + X @ self.coef), 0.0)


def constant(X: Floats, sign: Floats, weight: Floats) -> Hyperplane:
    """The best rule that uses no covariate."""
    return Hyperplane(1.0 if weight @ sign > 0 else -1.0, np.zeros(X.shape[1]))


def solve_l1(X: Floats, sign: Floats, weight: Floats, penalty: Floats) -> Hyperplane:
    """Minimise the mean weighted hinge loss plus penalty @ |coef| (docs/methods.md, equation 14).

    The dual is solved, which has two rows per covariate instead of one per patient.
    """
    products = sparse.csr_array((X * sign[:, None]).T)
    result = optimize.linprog(
        -np.ones(len(X)),
        A_ub=sparse.vstack([products, -products]),
        b_ub=len(X) * np.r_[penalty, penalty],
        A_eq=sign[None],
        b_eq=[0.0],
        bounds=np.column_stack([np.zeros(len(X)), weight]),
        method="highs",
        options={"presolve": False},
    )
    if not result.success:
        raise ValueError(f"The linear program of the rule was not solved: {result.message}")
    positive, negative = -result.ineqlin.marginals.reshape(2, -1)
    coef = positive - negative
    return Hyperplane(-float(result.eqlin.marginals[0]), np.where(abs(coef) > 1e-9, coef, 0.0))


def solve_l2(X: Floats, sign: Floats, weight: Floats, strength: float) -> Hyperplane:
    """Minimise the mean weighted hinge loss plus strength x the sum of squared coefficients."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.svm import LinearSVC

    if len(np.unique(sign)) < 2:
        return constant(X, sign, weight)
    # liblinear penalises the intercept too, which the scaling makes negligible.
    model = LinearSVC(
        loss="hinge", C=0.5 / (len(X) * strength), intercept_scaling=5, tol=1e-2,
        max_iter=1_000_000, random_state=0,
    )  # fmt: skip
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(X, sign, weight)
    if model.n_iter_ >= model.max_iter:
        raise ValueError("The support vector machine did not converge. Raise its strength.")
    return Hyperplane(float(model.intercept_[0]), model.coef_[0], strength)


def fit_l2(X: Floats, sign: Floats, weight: Floats, strength: float | None) -> Hyperplane:
    """With no strength given, take the one with the least held-out loss."""

    def held_out_loss(strength: float) -> float:
        return sum(
            weight[out]
            @ solve_l2(X[~out], sign[~out], weight[~out], strength).hinge(X[out], sign[out])
            for out in (np.arange(len(X)) % _FOLDS == fold for fold in range(_FOLDS))
        )

    return solve_l2(X, sign, weight, strength or min(_RIDGE_STRENGTHS, key=held_out_loss))


def fit_scad(X: Floats, sign: Floats, weight: Floats, strength: float | None) -> Hyperplane:
    """With no strength given, take the one with the best information criterion."""

    def at(strength: float) -> Hyperplane:
        plane = solve_l1(X, sign, weight, np.full(X.shape[1], strength))
        for _ in range(2 if plane.coef.any() else 0):
            slope = np.clip((_GAMMA * strength - abs(plane.coef)) / (_GAMMA - 1), 0.0, strength)
            plane = solve_l1(X, sign, weight, slope)
        return Hyperplane(plane.intercept, plane.coef, strength)

    if strength:
        return at(strength)
    # Unequal weights make the loss noisier than that of as many equal patients.
    charge = np.mean(weight**2) * np.log(len(X)) / 2
    largest = abs((weight * (sign - weight @ sign / len(X))) @ X).max() / len(X)

    def criterion(plane: Hyperplane) -> float:
        return float(weight @ plane.hinge(X, sign)) + charge * np.count_nonzero(plane.coef)

    return min([constant(X, sign, weight), *map(at, largest * _SCAD_STRENGTHS)], key=criterion)
