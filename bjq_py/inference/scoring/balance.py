"""How alike the arms' patients are, before and after weighting, and how their chances overlap."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.nuisance.diagnostics.assumptions import treated_before_horizon
from bjq_py.nuisance.weights.propensity import treatment_weight
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.training import Training

_QUANTILES = {
    "least": 0,
    "q05": 0.05,
    "q25": 0.25,
    "median": 0.5,
    "q75": 0.75,
    "q95": 0.95,
    "greatest": 1,
}


def balance_table(
    training: Training, patients: Sequence[StageFeatures], chances: Sequence[Floats]
) -> pd.DataFrame:
    """By stage and feature, the largest standardised mean difference between two arms."""
    tables = {}
    for k, stage in enumerate(training.trial.timelines):
        used = treated_before_horizon(training, k)
        own, treated = stage.take(used), patients[k].take(used)
        weights = {
            "before": np.ones(used.sum()),
            "after": treatment_weight(chances[k][used], own.arm),
        }
        tables[k + 1] = pd.DataFrame(
            {when: _largest_difference(own, treated, each) for when, each in weights.items()},
            treated.features.columns,
        )
    return pd.concat(tables, names=["stage", "feature"])


def overlap_table(training: Training, chances: Sequence[Floats]) -> pd.DataFrame:
    """By stage, arm and the arm received, the spread of the patients' chances of that arm."""
    rows = {}
    for k, stage in enumerate(training.trial.timelines):
        for arm, received in np.ndindex(len(stage.arms), len(stage.arms)):
            own = chances[k][treated_before_horizon(training, k) & (stage.arm == received), arm]
            if len(own := own[~np.isnan(own)]):
                spread = np.quantile(own, list(_QUANTILES.values()))
                rows[k + 1, stage.arms[arm], stage.arms[received]] = len(own), *spread
    index = pd.MultiIndex.from_tuples(rows, names=["stage", "arm", "received"])
    return pd.DataFrame(rows.values(), index, ["n", *_QUANTILES])


def _largest_difference(stage: StageTimeline, patients: StageFeatures, weight: Floats) -> Floats:
    """Two arms are compared among the patients who had both open."""
    X, sampling = patients.features.to_numpy(), stage.sample.weight
    largest, weight = np.zeros(X.shape[1]), weight * sampling
    for pair in combinations(range(len(stage.arms)), 2):
        sides = [patients.available[:, pair].all(axis=1) & (stage.arm == arm) for arm in pair]
        if not all(weight[side].any() for side in sides):
            continue
        first, second = (np.average(X[side], axis=0, weights=weight[side]) for side in sides)
        spread = np.sqrt(np.mean([_variance(X[side], sampling[side]) for side in sides], axis=0))
        gap, rounding = abs(first - second), 1e-9 * abs(X).max(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            largest = np.maximum(largest, np.where(gap > rounding, gap / spread, 0))
    return largest


def _variance(X: Floats, weight: Floats) -> Floats:
    return np.average((X - np.average(X, axis=0, weights=weight)) ** 2, axis=0, weights=weight)
