"""Weighted support vector machines that are tuned by the held-out value of their decisions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from sklearn import config_context

from bjq_py.arrays import Floats, Ints
from bjq_py.schema.kinds import NUMBER, numbers
from bjq_py.schema.records import saved
from bjq_py.trial.covariates.history import StageFeatures

_ROWS_AT_ONCE = 2000


@saved(
    "kernel",
    "rule",
    check=lambda _, sizes: None if sizes["arms"] == 2 else "needs two arms",
    centre=numbers("features"),
    scale=numbers("features", allows="infinity"),
    support=numbers("support", "features"),
    heights=numbers("support"),
    intercept=NUMBER,
)
@dataclass(frozen=True)
class KernelRule:
    """The second arm is better where a sum of Gaussian bumps on the ``support`` is above 0."""

    centre: Floats
    scale: Floats
    support: Floats
    heights: Floats
    intercept: float

    @property
    def patients_held(self) -> int:
        """How many patients' covariates the rule is made of."""
        return len(self.support)

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """Each open arm's margin, and the better arm."""
        X = (patients.features.to_numpy() - self.centre) / self.scale
        parts = np.array_split(X, len(X) // _ROWS_AT_ONCE + 1)
        margin = np.concatenate(
            [(gaussian(part, self.support) * self.heights).sum(1) for part in parts]
        )
        margin += self.intercept
        return patients.choose(np.column_stack([-margin, margin]))


def gaussian(X: Floats, other: Floats) -> Floats:
    """The kernel between rows that are in units of the bandwidth."""
    return np.exp(-cdist(X, other, "sqeuclidean") / 2)


def solve_kernel(
    gram: Floats, sign: Floats, weight: Floats, strength: float
) -> tuple[Floats, float]:
    """Each row's height and the intercept, for mean weighted hinge loss + strength x norm^2."""
    from sklearn.svm import SVC

    heights = np.zeros(len(sign))
    if len(np.unique(sign)) < 2:
        return heights, float(sign[0])
    with config_context(assume_finite=True, skip_parameter_validation=True):
        model = SVC(kernel="precomputed", C=0.5 / (len(sign) * strength)).fit(gram, sign, weight)
    heights[model.support_] = model.dual_coef_[0]
    return heights, float(model.intercept_[0])


def best_by_value(margins: Sequence[Floats], sign: Floats, weight: Floats) -> int:
    """Which candidate's held-out margins earn most. Ties go to the first, which is the simplest."""
    return int(np.argmax([weight @ (sign * np.where(margin > 0, 1, -1)) for margin in margins]))
