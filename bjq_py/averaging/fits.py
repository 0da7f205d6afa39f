"""Model averaging for means, for contrasts and for choices."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import helmert

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.averaging.function import ShapeSum
from bjq_py.averaging.likelihoods import choice_chances, multinomial, normal
from bjq_py.averaging.posterior import Problem, posterior_mean
from bjq_py.averaging.terms import Directions


def fit_arm_means(
    X: Floats, y: Floats, arm: Ints, weight: Floats, cluster: Ints | None
) -> ShapeSum:
    """Each arm's mean of y. The arms are numbered from 0."""
    design = np.eye(n_arms := arm.max(initial=0) + 1)[arm][:, None]
    return _fit_normal(X, y[:, None], design, weight, cluster, Directions.of_arms(n_arms))


def fit_contrasts(X: Floats, Y: Floats, weight: Floats, cluster: Ints | None = None) -> ShapeSum:
    """The means of columns that add up to 0 in each row."""
    basis, directions = helmert(Y.shape[1]), Directions.of_contrasts(Y.shape[1])
    design = np.broadcast_to(basis, (len(X), *basis.shape))
    return _fit_normal(X, Y @ basis.T, design, weight, cluster, directions)


def fit_averaged_propensity(
    X: Floats, chosen: Ints, available: Bools, weight: Floats, cluster: Ints | None, rows: Ints
) -> Floats:
    """Every row's chance of each choice that is available to it, learned from some ``rows``."""
    likelihood = partial(multinomial, chosen[rows], available[rows])
    problem = Problem(
        X[rows], weight[rows], None if cluster is None else cluster[rows], likelihood,
        Directions.of_contrasts(available.shape[1]),
    )  # fmt: skip
    return choice_chances(posterior_mean(problem).predict(X), available)


def _fit_normal(
    X: Floats, y: Floats, design: Floats, weight: Floats, cluster: Ints | None,
    directions: Directions,
) -> ShapeSum:  # fmt: skip
    """In units of y's standard deviation, for which the priors are meant."""
    if not len(X):
        return ShapeSum.constant(np.zeros(design.shape[2]))
    weighted = design * weight[:, None, None]
    centre = np.linalg.lstsq(
        np.einsum("ipr,ips->rs", weighted, design), np.einsum("ipr,ip->r", weighted, y), 1e-10
    )[0]
    centred = y - design @ centre
    spread = np.sqrt(np.average(centred**2, axis=0, weights=weight).mean())
    if not spread > 1e-10 * abs(y).max():
        return ShapeSum.constant(centre)
    likelihood = partial(normal, centred / spread, design)
    fit = posterior_mean(Problem(X, weight, cluster, likelihood, directions, noise_unknown=True))
    fit = fit.mixed(spread * np.eye(len(centre)))
    return replace(fit, intercept=fit.intercept + centre)
