"""Imputation by chained equations (docs/methods.md, "Missing covariates")."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.boosting.base import LinearFunction
from bjq_py.schema.kinds import flags, numbers
from bjq_py.schema.records import saved
from bjq_py.trial.covariates.encoding import Variable, expand
from bjq_py.trial.sampling.sampling_design import SamplingDesign

_SWEEPS = 5
_DONORS = 5
_MOST_PREDICTORS, _MOST_DONORS = 25, 20_000
# Predicted means are standardised, and count as tied if they agree to this many decimals.
_DECIMALS = 8


@saved(
    "donors",
    "imputer",
    check=lambda donors, _: None if donors.observed.any(axis=0).all() else "lacks a donor",
    completed=numbers("donors", "variables"),
    observed=flags("donors", "variables"),
)
@dataclass(frozen=True)
class DonorImputer:
    """Completes new patients from training rows, as the regimes of format 1 do.

    A new patient gets the typical value of the nearest donors. Those regimes' answers depend on
    every detail of this and of ``_Matcher``.
    """

    completed: Floats
    observed: Bools

    def complete(self, variables: Sequence[Variable], values: Floats) -> Floats:
        """Fill the NaNs of values that ``Variable.read`` gave."""
        missing = np.isnan(values)
        if not missing.any():
            return values
        values, matchers = values.copy(), {}
        for j in np.flatnonzero(missing.any(axis=0)).tolist():
            donors = self.completed[self.observed[:, j]]
            matchers[j] = _Matcher(variables, j, donors, np.empty((len(donors), 0)))
            values[missing[:, j], j] = _typical(variables[j], donors[None, :, j])
        for _ in range(_SWEEPS):
            for j, matcher in matchers.items():
                rows = values[missing[:, j]]
                size = max(_DONORS, int(np.sqrt(len(matcher.donated))))
                pool = matcher.nearest(rows, np.empty((len(rows), 0)), size, within_ties=0.5)
                values[missing[:, j], j] = _typical(variables[j], pool)
        return values


def impute_training(
    variables: Sequence[Variable],
    values: Floats,
    outcome: Floats,
    sample: SamplingDesign,
    rng: np.random.Generator,
    proper: bool = False,
) -> Floats:
    """Complete the training rows by random draws.

    ``outcome`` has columns that describe treatment and survival. Imputing without them would pull
    every effect of an incomplete covariate toward zero, and leave a confounder uncontrolled.
    ``proper`` takes the donors from a resample.
    """
    order = sample.order[rng.permutation(len(values))]
    values, outcome, sample = values[order], outcome[order], sample.take(order)
    missing, donors = np.isnan(values), {}
    pool = rng.permutation(sample.draw(len(values), rng)) if proper else np.arange(len(values))
    for j in np.flatnonzero(missing.any(axis=0)).tolist():
        donors[j] = pool[~missing[pool, j]]
        if not len(donors[j]):
            donors[j] = np.flatnonzero(~missing[:, j])
        values[missing[:, j], j] = rng.choice(values[donors[j], j], missing[:, j].sum())
    for _ in range(_SWEEPS if len(donors) > 1 else 1):
        for j, rows in donors.items():
            absent, count = missing[:, j], missing[:, j].sum()
            if len(variables[j].levels or ()) > 2:
                values[absent, j] = _draw_levels(variables, j, values, outcome, rows, absent, rng)
                continue
            matcher = _Matcher(variables, j, values[rows], outcome[rows])
            near = matcher.nearest(values[absent], outcome[absent], _DONORS, rng.random(count))
            values[absent, j] = near[np.arange(count), rng.integers(near.shape[1], size=count)]
    return values[np.argsort(order)]


def _draw_levels(
    variables: Sequence[Variable],
    target: int,
    values: Floats,
    outcome: Floats,
    donors: Ints,
    absent: Bools,
    rng: np.random.Generator,
) -> Floats:
    """Draw from a multinomial logistic regression. One predicted mean cannot order three levels."""
    from sklearn.linear_model import LogisticRegression

    donors, others = donors[:_MOST_DONORS], [*variables[:target], *variables[target + 1 :]]
    levels = values[donors, target]
    if (levels == levels[0]).all():
        return np.full(absent.sum(), levels[0])
    known, unknown = (
        np.hstack([outcome[rows], expand(others, np.delete(values[rows], target, axis=1))])
        for rows in (donors, absent)
    )
    centre, spread, _, used = _screen(known, variables[target].expand(levels), outcome.shape[1])
    known, unknown = (((each - centre) / spread)[:, used] for each in (known, unknown))
    with warnings.catch_warnings():
        # scikit-learn doubts a category with nearly as many levels as patients.
        warnings.simplefilter("ignore", UserWarning)
        model = LogisticRegression(max_iter=300).fit(known, levels)
    below = model.predict_proba(unknown).cumsum(axis=1)[:, :-1]
    return model.classes_[(below < rng.random(len(below))[:, None]).sum(axis=1)]


class _Matcher:
    """Donors of one variable, sorted by its mean as predicted from the other variables."""

    def __init__(
        self, variables: Sequence[Variable], target: int, donors: Floats, extra: Floats
    ) -> None:
        self._target, self._others = target, [*variables[:target], *variables[target + 1 :]]
        response = variables[target].expand(donors[:, target])
        self._score = _predicted_mean(self._predictors(donors, extra), response, extra.shape[1])
        means = self._means(donors, extra)
        order = np.argsort(means, kind="stable")
        self._sorted_means, self.donated = means[order], donors[order, target]

    def nearest(
        self, rows: Floats, extra: Floats, size: int, within_ties: Floats | float
    ) -> Floats:
        """The values of each row's nearest donors. ``within_ties`` is from 0 to 1."""
        means, n_donors = self._means(rows, extra), len(self.donated)
        first = np.searchsorted(self._sorted_means, means, side="left")
        stop = np.searchsorted(self._sorted_means, means, side="right")
        centre = first + ((stop - first) * within_ties).astype(int)
        width = min(2 * size, n_donors)
        window = np.clip(centre - size, 0, n_donors - width)[:, None] + np.arange(width)
        distance = np.round(abs(self._sorted_means[window] - means[:, None]), _DECIMALS)
        closest = np.lexsort((abs(window - centre[:, None]), distance))[:, :size]
        return self.donated[np.take_along_axis(window, closest, axis=1)]

    def _predictors(self, rows: Floats, extra: Floats) -> Floats:
        return np.hstack([extra, expand(self._others, np.delete(rows, self._target, axis=1))])

    def _means(self, rows: Floats, extra: Floats) -> Floats:
        return np.round(self._score.predict(self._predictors(rows, extra)), _DECIMALS)


def _screen(
    predictors: Floats, response: Floats, n_required: int
) -> tuple[Floats, Floats, Floats, Ints]:
    """The predictors' centres, spreads and covariances with the response, and those to be used.

    They are the first ``n_required``, and the most correlated of the rest.
    """
    centre, spread = predictors.mean(axis=0), predictors.std(axis=0)
    spread = np.where(spread > 1e-12 * abs(centre), spread, np.inf)
    response = (response - response.mean(axis=0)) / (response.std(axis=0).max() or 1.0)
    covariance = ((predictors - centre) / spread).T @ response / len(response)
    strength = np.round(np.linalg.norm(covariance, axis=1), _DECIMALS)
    strength[:n_required] = np.inf
    used = np.argsort(-strength, kind="stable")
    return (
        centre,
        spread,
        covariance,
        used[: n_required + min(_MOST_PREDICTORS, len(response) // 4)],
    )


def _predicted_mean(predictors: Floats, response: Floats, n_required: int) -> LinearFunction:
    """Ridge regression. Several indicators are reduced to the direction that is predicted best."""
    centre, spread, covariance, used = _screen(predictors, response, n_required)
    standard = (predictors - centre) / spread
    gram = standard[:, used].T @ standard[:, used] / len(response)
    slopes = np.linalg.solve(gram + np.eye(len(used)) / len(response), covariance[used])
    direction = np.linalg.eigh(covariance[used].T @ slopes)[1][:, -1]
    direction *= np.sign(direction[np.argmax(abs(direction))])
    coef = np.zeros(len(centre))
    coef[used] = slopes @ direction / spread[used]
    return LinearFunction(-float(centre @ coef), coef, spread)


def _typical(variable: Variable, pools: Floats) -> Floats:
    """Each pool's lower median, or its commonest level."""
    if variable.levels is None:
        return np.quantile(pools, 0.5, axis=1, method="lower")
    counts = [(pools == code).sum(axis=1) for code in range(len(variable.levels))]
    return np.argmax(counts, axis=0).astype(float)
