"""The caps on censoring weights (docs/methods.md, "Weight caps").

The floor of the propensity score belongs to the ``Design``.
"""

from numbers import Real

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.checks.phrases import show

# A propensity score or a probability of remaining uncensored is poor below this, since one patient
# then counts for more than twenty. The limit is a convention.
POOR_PROBABILITY = 0.05
# So many patients are the least that can stand for others. It is the usual rule of thumb.
FEW_PATIENTS = 5

# The defaults of max_censoring_weight. Where a cap binds, an augmented estimate leans on the
# outcome model, so a lower cap trades noise for that model's bias.
# A published value must not rest on the model, and IPCW alone has no model to lean on.
CAP_FOR_ESTIMATES = 100.0
# Pseudo-outcomes are regressed on covariates, where one outlier can bend the fit.
CAP_FOR_REGRESSIONS = 10.0
# A choice between arms suffers more from noise than from a little bias.
CAP_FOR_CHOICES = 4.0


def few_decide(weights: Floats) -> bool:
    """Whether the few largest weights, if they are poor, could move a mean by its standard error.

    In standard deviations of the outcome, that is whether their sum is above sqrt(sum of w^2).
    """
    largest = np.sort(weights)[-FEW_PATIENTS:]
    return bool(largest[largest > 1 / POOR_PROBABILITY].sum() > np.linalg.norm(weights))


def check_caps(max_censoring_weight: float) -> None:
    """Require a cap on censoring weights that leaves a weight of 1 alone."""
    is_number = isinstance(max_censoring_weight, Real) and max_censoring_weight is not True
    if not (is_number and max_censoring_weight >= 1):
        raise ValueError(
            "max_censoring_weight must be a number of at least 1, or infinity for no cap, not "
            f"{show(max_censoring_weight)}."
        )
