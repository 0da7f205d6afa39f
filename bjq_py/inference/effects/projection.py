"""The least-squares regression of scores on covariates: the best linear projection of an effect."""

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.nuisance.means import Estimate, pool_imputations
from bjq_py.trial.sampling.sampling_design import SamplingDesign

_LEAST_ROOM = 1e-8


def project(scores: Floats, X: Floats, sample: SamplingDesign) -> Estimate:
    """The intercept and the slopes. Both arrays are by imputation and patient.

    The variance is HC3: the sum of the squared changes from leaving out each cluster. It is
    NaN for a coefficient that rests on one cluster alone.
    """
    fits = [_fit(own, design, sample) for own, design in zip(scores, X, strict=True)]
    n_clusters = len(np.unique(sample.cluster)) if sample.clustered else np.inf
    values, variances = np.swapaxes(fits, 0, 1)
    return pool_imputations(values, variances, n_clusters)


def _fit(scores: Floats, X: Floats, sample: SamplingDesign) -> Floats:
    root = np.sqrt(sample.weight)
    basis, triangle = np.linalg.qr(root[:, None] * np.column_stack([np.ones(len(X)), X]))
    fitted = basis.T @ (root * scores)
    residuals = root * scores - basis @ fitted
    if sample.clustered:
        order = np.argsort(sample.cluster)
        clusters = np.split(order, np.flatnonzero(np.diff(sample.cluster[order])) + 1)
        found = [_without(basis[rows], residuals[rows]) for rows in clusters]
        changes, lost = (np.vstack(part) for part in zip(*found, strict=True))
    else:
        room = 1 - (basis**2).sum(axis=1)
        changes = basis * (residuals / np.maximum(room, _LEAST_ROOM))[:, None]
        lost = basis[room <= _LEAST_ROOM]
    inverse = np.linalg.inv(triangle)
    known = ((lost @ inverse.T) ** 2).sum(axis=0) <= _LEAST_ROOM * (inverse**2).sum(axis=1)
    variance = np.where(known, ((changes @ inverse.T) ** 2).sum(axis=0), np.nan)
    return np.array([inverse @ fitted, variance])


def _without(basis: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """The change from leaving out these rows, and the directions that only they inform."""
    room, axes = np.linalg.eigh(np.eye(basis.shape[1]) - basis.T @ basis)
    kept = room > _LEAST_ROOM
    return axes[:, kept] / room[kept] @ (residuals @ basis @ axes[:, kept]), axes[:, ~kept].T
