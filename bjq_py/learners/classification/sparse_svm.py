"""The weighted linear support vector machine, with an L2 or a SCAD penalty.

With each patient's ``sign`` of +1 or -1 and their ``weight``, the rule minimises

    mean of weight * max(0, 1 - sign * (intercept + X @ coef)) + penalty(coef)          (14)

(docs/methods.md; Choi, Lee and Choi 2023, equation 7). X is by patient and covariate. Covariates
come standardised and weights have mean 1, so no choice here depends on any units.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from bjq_py.arrays import Bools, Floats

# SCAD's shape, as Fan and Li (2001) recommend.
_SCAD_GAMMA = 3.7
# The L2 penalty of the fit at which SCAD is linearised. It is a convention, and a light one.
_START_STRENGTH = 0.02
# The strengths tried, as shares of the one that just leaves the largest coefficient unpenalised.
_SCAD_STRENGTHS = 0.6 ** np.arange(7)
# The strengths tried for L2: a conventional grid, from heavy to light.
_L2_STRENGTHS = 4.0 ** -np.arange(5)
# A coefficient below this is the solver's rounding error.
_ZERO_COEF = 1e-9
# Keeps the BIC finite where a regression fits exactly.
_LEAST_RSS = 1e-12
# liblinear penalises the intercept too. This scaling divides that penalty by 25.
_INTERCEPT_SCALING = 5


@dataclass(frozen=True)
class Hyperplane:
    """A linear rule, whose decision is the sign of intercept + X @ coef."""

    intercept: float
    coef: Floats

    def margins(self, X: Floats) -> Floats:
        """Each row's value of intercept + X @ coef."""
        return self.intercept + X @ self.coef

    def hinge(self, X: Floats, sign: Floats) -> Floats:
        """Each row's hinge loss."""
        return np.maximum(1 - sign * self.margins(X), 0.0)


def constant(X: Floats, sign: Floats, weight: Floats) -> Hyperplane:
    """The best rule that uses no covariate."""
    return Hyperplane(1.0 if weight @ sign > 0 else -1.0, np.zeros(X.shape[1]))


def solve_l1(X: Floats, sign: Floats, weight: Floats, penalty: Floats) -> Hyperplane:
    """Minimise the mean weighted hinge loss plus penalty @ |coef|.

    The dual is solved, which has two constraints per covariate instead of one per patient:

        maximise sum(alpha), with 0 <= alpha <= weight, sum(alpha * sign) = 0,
        and |X' (alpha * sign)| <= n * penalty

    The intercept and the coefficients are the multipliers of those last two.
    """
    n = len(X)
    signed_columns = sparse.csr_array((X * sign[:, None]).T)
    result = optimize.linprog(
        -np.ones(n),
        A_ub=sparse.vstack([signed_columns, -signed_columns]),
        b_ub=n * np.r_[penalty, penalty],
        A_eq=sign[None],
        b_eq=[0.0],
        bounds=np.column_stack([np.zeros(n), weight]),
        method="highs",
        options={"presolve": False},
    )
    if not result.success:
        raise ValueError(f"The linear program of the rule was not solved: {result.message}")
    positive_part, negative_part = -result.ineqlin.marginals.reshape(2, -1)
    coef = positive_part - negative_part
    intercept = -float(result.eqlin.marginals[0])
    return Hyperplane(intercept, np.where(abs(coef) > _ZERO_COEF, coef, 0.0))


def solve_l2(X: Floats, sign: Floats, weight: Floats, strength: float) -> Hyperplane:
    """Minimise the mean weighted hinge loss plus strength x the sum of squared coefficients."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.svm import LinearSVC

    if len(np.unique(sign)) < 2:
        return constant(X, sign, weight)
    model = LinearSVC(
        loss="hinge",
        C=0.5 / (len(X) * strength),
        intercept_scaling=_INTERCEPT_SCALING,
        tol=1e-2,
        max_iter=1_000_000,
        random_state=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(X, sign, sample_weight=weight)
    if model.n_iter_ >= model.max_iter:
        raise ValueError("The support vector machine did not converge. Raise its strength.")
    return Hyperplane(float(model.intercept_[0]), model.coef_[0])


def held_out_l2(
    X: Floats, sign: Floats, weight: Floats, *, strength: float, folds: list[Bools]
) -> Iterator[tuple[Bools, Hyperplane]]:
    """Each fold's held-out rows, and the L2 rule that was fitted without them."""
    for held_out in folds:
        rest = ~held_out
        yield held_out, solve_l2(X[rest], sign[rest], weight[rest], strength=strength)


def fit_l2(
    X: Floats, sign: Floats, weight: Floats, *, strength: float | None, folds: list[Bools]
) -> Hyperplane:
    """Fit with the L2 penalty. With no strength given, take that with the least held-out loss."""

    def held_out_loss(strength: float) -> float:
        fits = held_out_l2(X, sign, weight, strength=strength, folds=folds)
        return sum(float(weight[rows] @ plane.hinge(X[rows], sign[rows])) for rows, plane in fits)

    return solve_l2(X, sign, weight, strength=strength or min(_L2_STRENGTHS, key=held_out_loss))


def cost_of_covariate(n_patients: int, n_contests: int) -> float:
    """What a covariate costs in the BIC.

    The cost is raised so that noise gets into one of many contests as seldom as into a single one.
    """
    return float(np.log(n_patients) + 2 * np.log(n_contests))


def fit_scad(
    X: Floats, sign: Floats, weight: Floats, *, strength: float | None, n_contests: int = 1
) -> Hyperplane:
    """Fit with the SCAD penalty. With no strength given, choose it by the BIC.

    The penalty is linearised at the L2 solution b, so that coefficient j gets the L1 penalty

        (gamma * strength - |b_j|) / (gamma - 1), kept between 0 and strength
    """
    n = len(X)
    start_size = abs(solve_l2(X, sign, weight, strength=_START_STRENGTH).coef)
    cost = cost_of_covariate(n, n_contests)
    contrast = weight * sign

    def fit_at(strength: float) -> Hyperplane:
        derivative = (_SCAD_GAMMA * strength - start_size) / (_SCAD_GAMMA - 1)
        return solve_l1(X, sign, weight, penalty=np.clip(derivative, 0.0, strength))

    def bic_and_loss(plane: Hyperplane) -> tuple[float, float]:
        # The hinge loss is too flat to tell a useful covariate from noise, so it settles only ties.
        # The covariates kept are judged by how well they predict the contrast.
        loss = float(weight @ plane.hinge(X, sign))
        design = np.column_stack([np.ones(n), X[:, plane.coef != 0]])
        n_terms = design.shape[1]
        if n_terms > n / 2:
            # The BIC would reward a regression that nearly interpolates.
            return np.inf, loss
        residuals = contrast - design @ np.linalg.lstsq(design, contrast)[0]
        return n * np.log(residuals @ residuals + _LEAST_RSS) + cost * n_terms, loss

    if strength:
        return fit_at(strength)
    strengths = start_size.max() / _SCAD_GAMMA * _SCAD_STRENGTHS
    candidates = [constant(X, sign, weight), *map(fit_at, strengths)]
    return min(candidates, key=bic_and_loss)
