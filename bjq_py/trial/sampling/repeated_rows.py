"""Notice one patient in several rows (docs/methods.md, "Repeated rows")."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, pdtr, pdtrc

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.columns import codes_of, levels_of
from bjq_py.checks.messages import rows
from bjq_py.checks.phrases import either
from bjq_py.checks.warning import warn
from bjq_py.trial.follow_up.timeline import StageTimeline

# The tests are strict, since every trial without an id gets them unasked.
_LEVEL = 1e-4
# A false alarm about sets needs three bounds to fail together, so each may be less strict.
_LEVEL_OF_EACH_BOUND = 1e-3
# Outcomes and arms may follow the covariates, so a departure must also be this many times over.
_OUTCOME_EXCESS = 10
_ARM_EXCESS = 4
# A time that more patients share is a visit or the end of the study.
_MOST_COPIES = 20
_REMEDY = either(
    "Keep one row per patient, or name the rows that belong together with cluster= (--cluster). "
    "If they are different patients, say so with id= (--id).",
    "Keep one row per patient with --where, or name the rows that belong together with --cluster. "
    "If they are different patients, say so with --id.",
)


def warn_if_rows_repeat(covariates: pd.DataFrame, follow_up: StageTimeline) -> None:
    """Warn if rows share their first covariates and arm far more often than strangers would."""
    n_rows = len(covariates)
    by_covariates = _patterns(n_rows, (column for _, column in covariates.items()))
    if by_covariates.max() + 1 == n_rows:
        return
    by_baseline = _patterns(n_rows, [by_covariates, follow_up.arm])
    by_outcome = _patterns(n_rows, [follow_up.end, follow_up.cause])
    by_all = _patterns(n_rows, [by_baseline, by_outcome])
    if _share_outcomes(by_baseline, by_outcome, by_all) or _come_in_sets(by_all):
        pattern = by_all
        shared = "covariates, arm and outcome"
    elif _come_in_sets(by_baseline) or _share_arms(covariates, by_covariates, follow_up.arm):
        pattern = by_baseline
        shared = "covariates and arm"
    else:
        return
    repeated = np.bincount(pattern)[pattern] > 1
    warn(
        f"{rows(covariates.index, repeated)} repeat another row's {shared}, far more often than "
        "chance allows. If a patient has several rows, as for several endpoints or after a merge, "
        "intervals are too narrow and a regime is judged on patients that it has seen.",
        kind="repeated rows",
        remedy=_REMEDY,
        size=repeated.sum(),
    )


def _patterns(n_rows: int, columns: Iterable[pd.Series | np.ndarray]) -> Ints:
    """One code, from 0, for each combination of values."""
    pattern = np.zeros(n_rows, dtype=np.int64)
    for column in columns:
        codes = pd.factorize(column)[0] + 1
        pattern = pd.factorize(pattern * (codes.max() + 1) + codes)[0]
        if pattern.max() + 1 == n_rows:
            break
    return pattern


def _count_pairs(pattern: Ints) -> float:
    """The number of pairs of rows with the same pattern."""
    sizes = np.bincount(pattern).astype(float)
    return float(sizes @ (sizes - 1) / 2)


def _share_outcomes(by_baseline: Ints, by_outcome: Ints, by_all: Ints) -> bool:
    """Whether rows with the same covariates and arm also share their outcome too often.

    If the two are independent, the number of pairs that share both is about Poisson, with the mean
    (pairs with the same baseline) (pairs with the same outcome) / (all pairs).
    """
    rare = np.bincount(by_outcome)[by_outcome] <= _MOST_COPIES
    observed = _count_pairs(by_all[rare])
    if not observed:
        return False
    n_pairs = math.comb(int(rare.sum()), 2)
    expected = _count_pairs(by_baseline[rare]) * _count_pairs(by_outcome[rare]) / n_pairs
    p_value = pdtrc(observed - 1, expected)
    return bool(observed > _OUTCOME_EXCESS * expected and p_value < _LEVEL)


def _come_in_sets(pattern: Ints) -> bool:
    """Whether too many patterns occur just c times, beside those that occur c - 1 and c + 1 times.

    For independent rows from any distribution, c! times the expected number m_c of such patterns is
    log-convex in c, so c m_c^2 <= (c + 1) m_(c-1) m_(c+1). Each m gets its Poisson confidence bound
    on the side that favours this.
    """
    counts = np.bincount(np.bincount(pattern), minlength=_MOST_COPIES + 2)
    copies = np.arange(2, _MOST_COPIES + 1)
    lower = np.nan_to_num(gammaincinv(counts[copies], _LEVEL_OF_EACH_BOUND))
    upper_of_fewer = gammaincinv(counts[copies - 1] + 1, 1 - _LEVEL_OF_EACH_BOUND)
    upper_of_more = gammaincinv(counts[copies + 1] + 1, 1 - _LEVEL_OF_EACH_BOUND)
    return bool((copies * lower**2 > (copies + 1) * upper_of_fewer * upper_of_more).any())


def _share_arms(covariates: pd.DataFrame, pattern: Ints, arm: Ints) -> bool:
    """Whether rows with the same covariates too seldom got different arms.

    With the propensity scores p_a, n strangers get more than one arm with probability
    1 - sum_a p_a^n.
    """
    sizes = np.bincount(pattern)
    # A pattern of many rows is a cell of coarse covariates, and not a patient.
    is_small = sizes <= _MOST_COPIES
    if sizes[is_small].sum() < len(pattern) / 2:
        return False
    tested = is_small & (sizes > 1)
    has_several_arms = pd.Series(arm).groupby(pattern).nunique() > 1
    observed = np.sum(has_several_arms & tested)

    def are_too_few(propensity: Floats) -> bool:
        all_alike = (propensity ** sizes[:, None]).sum(axis=1)
        expected = (1 - all_alike)[tested].sum()
        return bool(observed * _ARM_EXCESS < expected and pdtr(observed, expected) < _LEVEL)

    if not are_too_few(np.bincount(arm) / len(arm)):
        return False
    # In observational data, the covariates may all but decide the arm.
    first = np.unique(pattern, return_index=True)[1]
    return are_too_few(_out_of_bag_propensity(covariates.iloc[first], arm[first]))


def _out_of_bag_propensity(covariates: pd.DataFrame, arm: Ints) -> Floats:
    """By row and arm, the propensity score from the trees of a forest that never saw the row."""
    from sklearn.ensemble import RandomForestClassifier

    X = np.column_stack([codes_of(column, levels_of(column)) for _, column in covariates.items()])
    order = np.lexsort(X.T)
    # A small forest on a bounded sample, since a rough answer will do and the user is waiting.
    forest = RandomForestClassifier(
        n_estimators=60,
        min_samples_leaf=3,
        max_features=0.7,
        max_samples=min(len(X), 5000),
        oob_score=True,
        random_state=0,
    )
    forest.fit(X[order], arm[order])
    return forest.oob_decision_function_[np.argsort(order)]
