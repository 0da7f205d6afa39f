"""Slow versions of the kernels, each written straight from its definition."""

import numpy as np
from scipy import interpolate, optimize


def kaplan_meier(value, event, weight):
    """Masses by value. Every observation at the largest value counts as an event."""
    event = event | (value == value.max())
    masses = {}
    surviving = 1.0
    for point in sorted(set(value[event])):
        hazard = weight[event & (value == point)].sum() / weight[value >= point].sum()
        masses[point] = surviving * hazard
        surviving *= 1 - hazard
    return masses


def impute(y, event, fitted, weight):
    residual = y - fitted
    imputed = y.copy()
    masses = kaplan_meier(residual, event, weight)
    for i in np.flatnonzero(~event):
        above = {point: mass for point, mass in masses.items() if point > residual[i]}
        if above:
            imputed[i] = fitted[i] + np.average(list(above), weights=list(above.values()))
    return imputed


def componentwise(X, y, weight, n_steps, rate, score=None):
    """Coefficients and fitted values. ``score(j, rss)`` ranks covariates; lower is better."""
    centred = X - np.average(X, axis=0, weights=weight)
    coef = np.zeros(X.shape[1])
    fitted = np.full(len(y), np.average(y, weights=weight))
    for _ in range(n_steps):
        residual = y - fitted
        slopes = [(weight * x) @ residual / ((weight * x) @ x) for x in centred.T]
        rss = [weight @ (residual - b * x) ** 2 for b, x in zip(slopes, centred.T, strict=True)]
        if score:
            rss = [score(j, left, weight @ residual**2) for j, left in enumerate(rss)]
        j = np.argmin(rss)
        coef[j] += rate * slopes[j]
        fitted = fitted + rate * slopes[j] * centred[:, j]
    return coef, fitted


def spline_smoother(x, weight):
    """The hat matrix of a cubic P-spline with 20 inner knots and tr(2S - S'S) = 4."""
    step = np.ptp(x) / 21
    knots = x.min() + step * np.arange(-3, 25)
    basis = interpolate.BSpline.design_matrix(x, knots, 3, extrapolate=True).toarray()
    differences = np.diff(np.eye(24), n=2, axis=0)

    def hat(log_penalty):
        gram = basis.T * weight @ basis + np.exp(log_penalty) * differences.T @ differences
        return basis @ np.linalg.solve(gram, basis.T * weight)

    def excess_freedom(log_penalty):
        smoother = hat(log_penalty)
        return np.trace(2 * smoother - smoother @ smoother) - 4

    return hat(optimize.brentq(excess_freedom, -5, 15, xtol=1e-12))


def splines(X, y, weight, n_steps, rate):
    smoothers = [spline_smoother(x, weight) for x in X.T]
    fitted = np.full(len(y), np.average(y, weights=weight))
    for _ in range(n_steps):
        residual = y - fitted
        fits = [smoother @ residual for smoother in smoothers]
        fitted = fitted + rate * min(fits, key=lambda fit: weight @ (residual - fit) ** 2)
    return fitted


def subsample(uniforms, size):
    taken = []
    for i, u in enumerate(uniforms):
        if u * (len(uniforms) - i) < size - len(taken):
            taken.append(i)
    return np.isin(np.arange(len(uniforms)), taken)


def trees(X, y, weight, settings, uniforms, n_steps):
    fitted = np.full(len(y), np.average(y, weights=weight))
    for _ in range(n_steps):
        drawn = subsample(uniforms(len(y)), int(len(y) * settings.subsample))
        residual = y - fitted
        leaves = [np.ones(len(y), dtype=bool)]
        for _ in range(settings.n_splits):
            splits = [
                (gain, k, goes_left)
                for k, leaf in enumerate(leaves)
                for gain, goes_left in _splits(X, residual, weight, leaf & drawn, settings.min_leaf)
            ]
            if splits:
                _, k, goes_left = max(splits, key=lambda split: round(split[0], 9))
                leaf = leaves.pop(k)
                leaves += [leaf & goes_left, leaf & ~goes_left]
        for leaf in leaves:
            seen = leaf & drawn
            fitted[leaf] += settings.rate * np.average(residual[seen], weights=weight[seen])
    return fitted


def _splits(X, residual, weight, rows, min_leaf):
    def squares(part):
        return (
            weight[part] @ (residual[part] - np.average(residual[part], weights=weight[part])) ** 2
        )

    for x in X.T:
        values = np.unique(x[rows])
        for threshold in (values[:-1] + values[1:]) / 2:
            left = rows & (x < threshold)
            right = rows & (x >= threshold)
            if min(left.sum(), right.sum()) >= min_leaf:
                yield squares(rows) - squares(left) - squares(right), x < threshold
