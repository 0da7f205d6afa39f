"""Notice one patient in several rows (docs/methods.md, "Repeated rows")."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, pdtr, pdtrc

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.columns import codes_of, levels_of
from bjq_py.checks.messages import rows
from bjq_py.checks.warning import warn
from bjq_py.trial.follow_up.timeline import StageTimeline

_LEVEL, _LEVEL_OF_EACH_BOUND = 1e-4, 1e-3
# Outcomes and arms may follow the covariates, so a departure must also be this many times over.
_OUTCOME_EXCESS, _ARM_EXCESS = 10, 4
# A time that more patients share is a visit or the end of the study.
_MOST_COPIES = 20


def warn_if_rows_repeat(covariates: pd.DataFrame, follow_up: StageTimeline) -> None:
    """Warn if rows share their first covariates and arm far more often than strangers would."""
    alike = _patterns(len(covariates), (column for _, column in covariates.items()))
    if alike.max() + 1 == len(alike):
        return
    treated_alike = _patterns(len(alike), [alike, follow_up.arm])
    ending = _patterns(len(alike), [follow_up.end, follow_up.cause])
    whole = _patterns(len(alike), [treated_alike, ending])
    if _share_outcomes(treated_alike, ending, whole) or _come_in_sets(whole):
        repeated, what = whole, "covariates, arm and outcome"
    elif _come_in_sets(treated_alike) or _share_arms(covariates, alike, follow_up.arm):
        repeated, what = treated_alike, "covariates and arm"
    else:
        return
    warn(
        f"{rows(covariates.index, np.bincount(repeated)[repeated] > 1)} repeat another row's "
        f"{what}, far more often than chance allows. If a patient has several rows, as for "
        "several endpoints or after a merge, intervals are too narrow and a regime is judged on "
        "patients that it has seen. Keep one row per patient, or name the rows that belong "
        "together with cluster= (--cluster). If they are different patients, say so with id= "
        "(--id)."
    )


def _patterns(n_rows: int, columns: Iterable[pd.Series | np.ndarray]) -> Ints:
    """One code, from 0, for each combination of values."""
    codes = np.zeros(n_rows, dtype=np.int64)
    for column in columns:
        found = pd.factorize(column)[0] + 1
        codes = pd.factorize(codes * (found.max() + 1) + found)[0]
        if codes.max() + 1 == n_rows:
            break
    return codes


def _pairs(codes: Ints) -> float:
    sizes = np.bincount(codes).astype(float)
    return float(sizes @ (sizes - 1) / 2)


def _share_outcomes(treated_alike: Ints, ending: Ints, whole: Ints) -> bool:
    """Whether rows that begin alike also end alike too often."""
    rare = np.bincount(ending)[ending] <= _MOST_COPIES
    if not (seen := _pairs(whole[rare])):
        return False
    expected = _pairs(treated_alike[rare]) * _pairs(ending[rare]) / _pairs(0 * whole[rare])
    return bool(seen > _OUTCOME_EXCESS * expected and pdtrc(seen - 1, expected) < _LEVEL)


def _come_in_sets(codes: Ints) -> bool:
    """Whether too many patterns occur just k times, beside those that occur k - 1 and k + 1 times.

    For independent rows from any distribution, k! times the expected number is log-convex in k.
    """
    counts = np.bincount(np.bincount(codes), minlength=_MOST_COPIES + 2)
    k = np.arange(2, _MOST_COPIES + 1)
    least = np.nan_to_num(gammaincinv(counts[k], _LEVEL_OF_EACH_BOUND))
    fewer, more = (gammaincinv(counts[j] + 1, 1 - _LEVEL_OF_EACH_BOUND) for j in (k - 1, k + 1))
    return bool((k * least**2 > (k + 1) * fewer * more).any())


def _share_arms(covariates: pd.DataFrame, alike: Ints, arm: Ints) -> bool:
    """Whether rows with the same covariates too seldom got different arms."""
    sizes = np.bincount(alike)
    # A pattern of many rows is a cell of coarse covariates, and not a patient.
    small = (sizes > 1) & (sizes <= _MOST_COPIES)
    if sizes[sizes <= _MOST_COPIES].sum() < len(alike) / 2:
        return False
    seen = np.sum((pd.Series(arm).groupby(alike).nunique() > 1) & small)

    def too_few(chances: Floats) -> bool:
        expected = (1 - (chances ** sizes[:, None]).sum(axis=1))[small].sum()
        return bool(seen * _ARM_EXCESS < expected and pdtr(seen, expected) < _LEVEL)

    if not too_few(np.bincount(arm) / len(arm)):
        return False
    # In observational data, the covariates may all but decide the arm.
    first = np.unique(alike, return_index=True)[1]
    return too_few(_chances_among_neighbours(covariates.iloc[first], arm[first]))


def _chances_among_neighbours(covariates: pd.DataFrame, arm: Ints) -> Floats:
    from sklearn.ensemble import RandomForestClassifier

    X = np.column_stack([codes_of(column, levels_of(column)) for _, column in covariates.items()])
    order = np.lexsort(X.T)
    forest = RandomForestClassifier(
        60, min_samples_leaf=3, max_features=0.7, max_samples=min(len(X), 5000), oob_score=True,
        random_state=0,
    )  # fmt: skip
    return forest.fit(X[order], arm[order]).oob_decision_function_[np.argsort(order)]
