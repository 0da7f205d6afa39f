"""The best linear projection of an effect: the least-squares regression of scores on covariates.

See docs/methods.md, "Treatment effects".
"""

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.nuisance.means import Estimate, pool_imputations
from bjq_py.trial.sampling.sampling_design import SamplingDesign

# A leverage this near to 1 is 1 but for rounding. It is about the root of the machine's precision.
_TOLERANCE = 1e-8


def project(scores: Floats, X: Floats, sample: SamplingDesign) -> Estimate:
    """The intercept and the slopes of the scores on X. Both are by imputation and patient.

    The variance is HC3: the sum of the squared changes from leaving out each cluster. It is
    NaN for a coefficient that rests on one cluster alone.
    """
    fits = [_fit(y, features, sample) for y, features in zip(scores, X, strict=True)]
    coefficients, variances = np.swapaxes(fits, 0, 1)
    n_clusters = len(np.unique(sample.cluster)) if sample.clustered else np.inf
    return pool_imputations(coefficients, variances, n_clusters)


def _fit(y: Floats, X: Floats, sample: SamplingDesign) -> tuple[Floats, Floats]:
    """The coefficients of a weighted regression, and their HC3 variances.

    With the weighted design as QR, and e the weighted residuals, leaving out the cluster g
    changes the coefficients by

        R^-1 (I - Q_g' Q_g)^-1 Q_g' e_g

    For a cluster of one patient, the inverse in the middle is 1 / (1 - leverage).
    """
    root_weight = np.sqrt(sample.weight)
    design = np.column_stack([np.ones(len(X)), X])
    Q, R = np.linalg.qr(root_weight[:, None] * design)
    coordinates = Q.T @ (root_weight * y)
    residuals = root_weight * y - Q @ coordinates

    if sample.clustered:
        order = np.argsort(sample.cluster)
        clusters = np.split(order, np.flatnonzero(np.diff(sample.cluster[order])) + 1)
        left_out = [_leave_out(Q[rows], residuals[rows]) for rows in clusters]
        changes = np.vstack([change for change, _ in left_out])
        lost_directions = np.vstack([lost for _, lost in left_out])
    else:
        one_less_leverage = 1 - (Q**2).sum(axis=1)
        changes = Q * (residuals / np.maximum(one_less_leverage, _TOLERANCE))[:, None]
        lost_directions = Q[one_less_leverage <= _TOLERANCE]

    R_inverse = np.linalg.inv(R)
    variance = ((changes @ R_inverse.T) ** 2).sum(axis=0)
    reliance_on_lost = ((lost_directions @ R_inverse.T) ** 2).sum(axis=0)
    has_variance = reliance_on_lost <= _TOLERANCE * (R_inverse**2).sum(axis=1)
    return R_inverse @ coordinates, np.where(has_variance, variance, np.nan)


def _leave_out(Q: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """The change from leaving out one cluster's rows, and the directions that only they inform."""
    eigenvalues, eigenvectors = np.linalg.eigh(np.eye(Q.shape[1]) - Q.T @ Q)
    kept = eigenvalues > _TOLERANCE
    change = eigenvectors[:, kept] / eigenvalues[kept] @ (residuals @ Q @ eigenvectors[:, kept])
    return change, eigenvectors[:, ~kept].T
