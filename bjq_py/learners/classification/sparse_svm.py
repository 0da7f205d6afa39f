"""The weighted linear support vector machine, with an L2 or a SCAD penalty.

Covariates come standardised and weights have mean 1, so no choice here depends on any units.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from bjq_py.arrays import Bools, Floats

_GAMMA = 3.7
_START_STRENGTH = 0.02
# As shares of the strength that just leaves the largest coefficient unpenalised.
_SCAD_STRENGTHS = 0.6 ** np.arange(7)
_RIDGE_STRENGTHS = 4.0 ** -np.arange(5)


@dataclass(frozen=True)
class Hyperplane:
    """The sign of intercept + X @ coef is the decision."""

    intercept: float
    coef: Floats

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
    return Hyperplane(float(model.intercept_[0]), model.coef_[0])


def fit_l2(
    X: Floats, sign: Floats, weight: Floats, strength: float | None, folds: list[Bools]
) -> Hyperplane:
    """With no strength given, take the one with the least held-out loss."""

    def plane(out: Bools, strength: float) -> Hyperplane:
        return solve_l2(X[~out], sign[~out], weight[~out], strength)

    def held_out_loss(strength: float) -> float:
        return sum(
            float(weight[out] @ plane(out, strength).hinge(X[out], sign[out])) for out in folds
        )

    return solve_l2(X, sign, weight, strength or min(_RIDGE_STRENGTHS, key=held_out_loss))


def cost_of_covariate(n_patients: int, n_contests: int) -> float:
    """The BIC's, extended so that noise gets into one of many contests as seldom as into one."""
    return float(np.log(n_patients) + 2 * np.log(n_contests))


def fit_scad(
    X: Floats, sign: Floats, weight: Floats, strength: float | None, n_contests: int = 1
) -> Hyperplane:
    """Linearise the penalty at the L2 solution. With no strength given, choose it by the BIC."""
    size = abs(solve_l2(X, sign, weight, _START_STRENGTH).coef)
    cost = cost_of_covariate(len(X), n_contests)

    def at(strength: float) -> Hyperplane:
        slope = np.clip((_GAMMA * strength - size) / (_GAMMA - 1), 0.0, strength)
        return solve_l1(X, sign, weight, slope)

    def criterion(plane: Hyperplane) -> tuple[float, float]:
        # The hinge loss is too flat to tell a useful covariate from noise, so the covariates kept
        # are judged by how well they predict the contrast. It settles only ties.
        design = np.column_stack([np.ones(len(X)), X[:, plane.coef != 0]])
        error = weight * sign - design @ np.linalg.lstsq(design, weight * sign)[0]
        bic = len(X) * np.log(error @ error + 1e-12) + cost * design.shape[1]
        crowded = design.shape[1] > len(X) / 2
        return np.inf if crowded else bic, float(weight @ plane.hinge(X, sign))

    if strength:
        return at(strength)
    strengths = size.max() / _GAMMA * _SCAD_STRENGTHS
    return min([constant(X, sign, weight), *map(at, strengths)], key=criterion)
