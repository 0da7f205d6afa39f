"""A weighted classification of patients between two arms (docs/methods.md, "Contrast learning")."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.redundancy import varies
from bjq_py.learners.classification.sparse_svm import Hyperplane, constant, cost_of_covariate
from bjq_py.trial.sampling.sampling_design import SamplingDesign

# The usual rule of thumb for the patients that a single covariate needs.
_LEAST_PATIENTS = 10
# Weights that agree to this many decimals are equal on paper, and must sort alike in any units.
_DECIMALS_FOR_ORDER = 10
# The linear program is solved to a tolerance of 1e-7, so a smaller margin has no sign.
_SOLVER_ERROR = 1e-7

# From the covariates, the signs and the weights.
Solver = Callable[[Floats, Floats, Floats], Hyperplane]


@dataclass(frozen=True, kw_only=True)
class ClassificationProblem:
    """Patients whose ``sign`` is +1 if they favour the second arm, by a ``weight`` with mean 1.

    ``X`` has the ``kept`` covariates, less their ``centre`` and over their ``spread``. The rows are
    in order of weight, which depends on neither the units nor the arms' labels. Rows of one
    ``cluster`` share a fold.
    """

    X: Floats
    sign: Floats
    weight: Floats
    kept: Bools
    centre: Floats
    spread: Floats
    cluster: Ints

    @classmethod
    def of(cls, X: Floats, contrast: Floats, sample: SamplingDesign) -> "ClassificationProblem":
        """Pose the problem from each patient's weighted contrast, which must not be 0.

        Too few patients keep no covariate, and their weights stay as they are.
        """
        sign = np.sign(contrast)
        weight = abs(contrast)
        if len(X) < _LEAST_PATIENTS:
            return cls(
                X=X[:, :0],
                sign=sign,
                weight=weight,
                kept=np.zeros(X.shape[1], dtype=bool),
                centre=np.empty(0),
                spread=np.empty(0),
                cluster=sample.fold_unit,
            )
        kept = varies(X)
        rounded_weight = np.round(weight / weight.max(), _DECIMALS_FOR_ORDER)
        # The last key comes first, so the covariates only break ties.
        order = np.lexsort((*X.T, rounded_weight))
        X = X[order][:, kept]
        weight = weight[order]
        centre = X.mean(axis=0)
        spread = X.std(axis=0)
        return cls(
            X=(X - centre) / spread,
            sign=sign[order],
            weight=weight / weight.mean(),
            kept=kept,
            centre=centre,
            spread=spread,
            cluster=pd.factorize(sample.fold_unit[order])[0],
        )

    def folds(self, n_folds: int) -> list[Bools]:
        """The rows that each fold holds out. Each gets its share of the heavy ones."""
        fold = self.cluster % n_folds
        return [fold == number for number in np.unique(fold)]

    def linear_rule(self, solver: Solver, tuned: bool, n_contests: int = 1) -> Floats:
        """Solve for the intercept and then the slopes, in the covariates' own units.

        A ``tuned`` rule, whose penalty the user did not fix, gets a second try if it is constant.
        """
        has_covariates = self.X.size > 0
        first_solver = solver if has_covariates else constant
        plane = self._clear_of_patients(first_solver(self.X, self.sign, self.weight))

        coef = np.zeros(len(self.kept))
        gives_second = plane.margins(self.X) > 0
        if gives_second.all() or not gives_second.any():
            subgroup = None
            if tuned and has_covariates:
                subgroup = self._minority(solver, gives_second[0], n_contests)
            if subgroup is None:
                return np.r_[1.0 if gives_second.any() else -1.0, coef]
            plane = subgroup
        coef[self.kept] = plane.coef / self.spread
        return np.r_[plane.intercept - self.centre @ coef[self.kept], coef]

    def _clear_of_patients(self, plane: Hyperplane) -> Hyperplane:
        """Move a boundary that passes through patients halfway to the next ones.

        With discrete covariates the hinge loss is often least for such a boundary, and rounding
        error would then choose those patients' arm. They get the one that their outcomes favour.
        """
        margins = plane.margins(self.X)
        on_boundary = abs(margins) < _SOLVER_ERROR * abs(margins).max(initial=0)
        if not on_boundary.any():
            return plane
        side = 1.0 if self.weight[on_boundary] @ self.sign[on_boundary] > 0 else -1.0
        on_other_side = ~on_boundary & (side * margins < 0)
        gap = abs(margins[on_other_side]).min(initial=abs(margins).max())
        return Hyperplane(plane.intercept + side * gap / 2, plane.coef)

    def _minority(self, solver: Solver, usually_second: bool, n_contests: int) -> Hyperplane | None:
        """Look for a subgroup that needs the other arm, where the hinge loss sees none.

        With unequal classes that loss is often least for a constant. Centring makes them equal and
        gives a direction, and the cut is where the contrast's regression on that crosses 0.
        """
        n = len(self.X)
        contrast = self.sign * self.weight
        centred = contrast - contrast.mean()
        if not centred.min() < 0 < centred.max():
            return None
        centred_sign = np.where(centred > 0, 1.0, -1.0)
        direction = solver(self.X, centred_sign, abs(centred) / abs(centred).mean()).coef
        score = self.X @ direction
        if not score.any():
            return None
        plane = Hyperplane(contrast.mean(), direction * (score @ centred) / (score @ score))
        fitted = self.X @ plane.coef

        # The covariates must earn their place by the BIC.
        share_unexplained = np.sum((centred - fitted) ** 2) / (centred @ centred)
        cost = np.count_nonzero(direction) * cost_of_covariate(n, n_contests)
        lowers_bic = share_unexplained < np.exp(-cost / n)

        # The subgroup's own gain from the other arm must be above one standard error.
        in_subgroup = (plane.intercept + fitted > 0) != usually_second
        gains = -contrast[in_subgroup] if usually_second else contrast[in_subgroup]
        subgroup_gains = gains.sum() > np.sqrt(gains @ gains)
        return plane if lowers_bic and subgroup_gains else None
