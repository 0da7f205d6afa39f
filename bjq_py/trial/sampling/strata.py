"""The factors by which the first treatment was randomized (docs/methods.md, "Strata")."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.columns import codes_of, is_missing, levels_of, refuse
from bjq_py.checks.phrases import setting, show
from bjq_py.trial.covariates.encoding import MOST_LEVELS, Variable
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.sampling.sampling_design import SamplingDesign
from bjq_py.trial.stage import Stage, as_names

# Matched pairs, the finest strata, have half a value per patient. This allows for broken pairs.
_MOST_VALUES_PER_PATIENT = 0.6
# The pooled proportions count as at least this many patients in each stratum. An arm that nobody
# there got then still has a propensity score above 0.
_LEAST_PRIOR_SIZE = 1.0


def strata_names(strata: Any) -> tuple[Hashable, ...]:
    """The argument ``strata`` as a tuple of distinct column names."""
    names = as_names(strata)
    holds_values = isinstance(strata, pd.Series | pd.DataFrame)
    if holds_values or not all(isinstance(name, Hashable) for name in names):
        raise ValueError("strata must be the name of a column, or a list of such names.")
    return tuple(dict.fromkeys(names))


def refuse_other_roles(strata: Sequence[Hashable], roles: Mapping[Hashable, str]) -> None:
    """Refuse a stratum column that has one of these roles, which are given by column."""
    for name in strata:
        if name in roles:
            raise ValueError(
                f"Column {show(name)} is given as both {roles[name]} and one of the strata. Those "
                "are the factors by which the first treatment was randomized."
            )


def strata_to_add(strata: Sequence[Hashable], stages: Sequence[Stage]) -> tuple[Hashable, ...]:
    """The stratum columns that the first stage does not list. No later stage may list them."""
    listed = (*stages[0].covariates, *stages[0].arms_depend_on)
    added = tuple(name for name in strata if name not in listed)
    for k, stage in enumerate(stages):
        for name in added:
            if name in (*stage.covariates, *stage.arms_depend_on):
                raise ValueError(
                    f"Column {show(name)} is first known at stage {k + 1}, so the first treatment "
                    "cannot have been randomized by it. Remove it from the strata, or if it was "
                    "known from the start, list it among the covariates of stage 1."
                )
    return added


def describe_stratum(column: pd.Series) -> Variable:
    """A stratum column as a categorical variable, also if it is coded by numbers."""
    remedy = "Every patient was randomized in a stratum, so give it."
    refuse(column, is_missing(column), "is missing", remedy)
    levels = levels_of(column)
    if len(levels) > min(_MOST_VALUES_PER_PATIENT * len(column), MOST_LEVELS):
        raise ValueError(
            f"Column {show(column.name)} has {len(levels)} different values among {len(column)} "
            "patients, which is too many for one of the strata. Give the factor by which they "
            "were randomized, such as the site or the age group."
        )
    return Variable(column.name, tuple(levels))


def number_strata(frame: pd.DataFrame, strata: Sequence[Hashable]) -> Ints:
    """Each patient's stratum: the rank of their combination of levels among those that occur."""
    codes = [codes_of(frame[name], levels_of(frame[name])) for name in strata]
    return np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()


def refuse_strata_within_clusters(column: pd.Series, cluster: Ints) -> None:
    """Refuse a factor of which each level is in one cluster, and so has only one arm."""
    clusters_per_level = pd.Series(cluster).groupby(pd.factorize(column)[0]).nunique()
    if clusters_per_level.max() == 1:
        raise ValueError(
            f"Each stratum of column {show(column.name)} lies within one cluster, and the "
            "clusters were randomized as wholes. Give only " + setting("cluster", ...) + "."
        )


def proportions_within_strata(pooled: Floats, timeline: StageTimeline, among: Bools) -> Floats:
    """Each arm's share of the patient's stratum and group, shrunk toward that of the group.

    ``pooled`` and the result are by patient and arm, and NaN where nobody of the group got the arm.
    The shares are those ``among`` some of the patients.
    """
    sample = timeline.sample
    assert sample.stratum is not None
    counted = among & (timeline.arm >= 0)
    proportions = pooled.copy()
    n_strata = sample.stratum.max(initial=0) + 1
    for code in np.unique(timeline.group[counted]):
        in_group = timeline.group == code
        rows = np.flatnonzero(in_group & counted)
        stratum = sample.stratum[rows]
        totals = np.zeros((n_strata, pooled.shape[1]))
        np.add.at(totals, (stratum, timeline.arm[rows]), sample.weight[rows])
        sizes = _effective_sizes(stratum, sample.take(rows), n_strata)
        shrunk = _shrunk_proportions(totals, sizes, pooled[rows[0]])
        proportions[in_group] = shrunk[sample.stratum[in_group]]
    return proportions


def _effective_sizes(stratum: Ints, sample: SamplingDesign, n_strata: int) -> Floats:
    """By stratum, (sum of w)^2 / (sum of w^2), where w is a cluster's weight in the stratum."""
    cells, cell = np.unique(sample.cluster * n_strata + stratum, return_inverse=True)
    weight = np.bincount(cell, sample.weight)
    sums = np.bincount(cells % n_strata, weight, minlength=n_strata)
    squares = np.bincount(cells % n_strata, weight**2, minlength=n_strata)
    return np.divide(sums**2, squares, out=np.zeros(n_strata), where=squares > 0)


def _shrunk_proportions(totals: Floats, sizes: Floats, pooled: Floats) -> Floats:
    """By stratum and arm, the posterior mean of a Dirichlet-multinomial model fitted by moments.

    S strata of sizes n_s, N in all, have the proportions p_sa of A arms, and p_a when pooled.
    Pearson's X^2 = sum_s n_s sum_a (p_sa - p_a)^2 / p_a has about the mean

        (A - 1) {S - 1 + rho (N - sum_s n_s^2 / N - S + 1)},

    where rho is the correlation of two arms in one stratum. With the prior size m = 1 / rho - 1,
    the result is (n_s p_sa + m p_a) / (n_s + m). See docs/methods.md, "Strata".
    """
    shrunk = np.tile(pooled, (len(sizes), 1))
    occupied = sizes > 0
    n_arms = np.count_nonzero(~np.isnan(pooled))
    if n_arms < 2:
        return shrunk
    n = sizes[occupied]
    observed = totals[occupied] / totals[occupied].sum(axis=1, keepdims=True)
    pearson = n @ np.nansum((observed - pooled) ** 2 / pooled, axis=1)
    excess = pearson / (n_arms - 1) - (len(n) - 1)
    excess_per_rho = n.sum() - n @ n / n.sum() - (len(n) - 1)
    # Strata of one patient each say nothing about rho.
    if excess <= 0 or excess_per_rho <= 0 or np.allclose(n, 1):
        return shrunk
    prior_size = max(excess_per_rho / excess - 1, _LEAST_PRIOR_SIZE)
    shrunk[occupied] = (n[:, None] * observed + prior_size * pooled) / (n[:, None] + prior_size)
    return shrunk
