"""The weighted support vector machine with a Gaussian kernel (docs/methods.md, equation 15)."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from sklearn import config_context

from bjq_py.arrays import Floats, Ints
from bjq_py.learners.classification.problem import ClassificationProblem
from bjq_py.schema.kinds import NUMBER, numbers
from bjq_py.schema.records import Field, saved
from bjq_py.trial.covariates.history import StageFeatures

# The kernel is made for about this many rows at a time, to bound its memory.
_ROWS_AT_ONCE = 2000


@saved(
    "kernel",
    "rule",
    check=lambda _, sizes: None if sizes["arms"] == 2 else "needs two arms",
    centre=numbers("features"),
    scale=numbers("features", allows="infinity"),
    support=numbers("support", "features"),
    heights=Field(numbers("support"), "dual_coef"),
    intercept=NUMBER,
)
@dataclass(frozen=True)
class KernelRule:
    """Give the second arm where intercept + kernel(Z, support) @ dual_coef is above 0.

    Z is the features less their ``centre`` and over their ``scale``, which is infinite for one that
    is not used. ``support`` has the support vectors, in those units.
    """

    centre: Floats
    scale: Floats
    support: Floats
    dual_coef: Floats
    intercept: float

    @property
    def patients_held(self) -> int:
        """How many patients' covariates the rule is made of."""
        return len(self.support)

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """Each open arm's margin, by patient and arm, and each patient's better arm."""
        Z = (patients.features.to_numpy() - self.centre) / self.scale
        sums = [
            (gaussian_kernel(chunk, self.support) * self.dual_coef).sum(axis=1)
            for chunk in np.array_split(Z, len(Z) // _ROWS_AT_ONCE + 1)
        ]
        margin = np.concatenate(sums) + self.intercept
        return patients.choose(np.column_stack([-margin, margin]))


def fit_kernel_rule(
    problem: ClassificationProblem, bandwidth: float, strength: float
) -> KernelRule:
    """Fit to all the problem's patients. The ``bandwidth`` is in standard deviations."""
    Z = problem.X / bandwidth
    gram = gaussian_kernel(Z, Z)
    dual_coef, intercept = _solve_dual(gram, problem.sign, problem.weight, strength=strength)
    is_support = dual_coef != 0

    # The rule reads every feature, in its own units.
    n_features = len(problem.kept)
    centre = np.zeros(n_features)
    centre[problem.kept] = problem.centre
    scale = np.full(n_features, np.inf)
    scale[problem.kept] = problem.spread * bandwidth
    support = np.zeros((is_support.sum(), n_features))
    support[:, problem.kept] = Z[is_support]
    return KernelRule(
        centre=centre,
        scale=scale,
        support=support,
        dual_coef=dual_coef[is_support],
        intercept=intercept,
    )


def held_out_margins(
    problem: ClassificationProblem, *, bandwidth: float, strength: float, n_folds: int
) -> Floats:
    """Each patient's margin under the rule that was fitted without their fold."""
    Z = problem.X / bandwidth
    gram = gaussian_kernel(Z, Z)
    margins = np.empty(len(Z))
    for held_out in problem.folds(n_folds):
        rest = ~held_out
        dual_coef, intercept = _solve_dual(
            gram[rest][:, rest], problem.sign[rest], problem.weight[rest], strength=strength
        )
        margins[held_out] = intercept + gram[held_out][:, rest] @ dual_coef
    return margins


def gaussian_kernel(Z: Floats, other: Floats) -> Floats:
    """The kernel between two sets of rows that are in units of the bandwidth."""
    return np.exp(-cdist(Z, other, "sqeuclidean") / 2)


def _solve_dual(
    gram: Floats, sign: Floats, weight: Floats, *, strength: float
) -> tuple[Floats, float]:
    """Minimise the mean weighted hinge loss plus strength x the rule's squared norm.

    The result is each row's dual coefficient, and the intercept.
    """
    from sklearn.svm import SVC

    dual_coef = np.zeros(len(sign))
    if len(np.unique(sign)) < 2:
        return dual_coef, float(sign[0])
    model = SVC(kernel="precomputed", C=0.5 / (len(sign) * strength))
    with config_context(assume_finite=True, skip_parameter_validation=True):
        model.fit(gram, sign, sample_weight=weight)
    dual_coef[model.support_] = model.dual_coef_[0]
    return dual_coef, float(model.intercept_[0])
