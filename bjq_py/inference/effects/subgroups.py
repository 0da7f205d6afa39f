"""Divide patients by a covariate."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.phrases import show
from bjq_py.learners.policy_tree.search import roundest
from bjq_py.trial.covariates.encoding import Variable

MISSING = "(missing)"
# A number with at most this many values is divided by them, and any other at its quartiles.
FEW_VALUES = 5


def subgroups(variable: Variable, column: Floats, cuts: ArrayLike | None) -> dict[Any, Bools]:
    """Each subgroup's label and patients. Those with no value come last."""
    missing = np.isnan(column)
    values = np.unique(column[~missing])
    groups: dict[Any, Bools]
    if variable.levels is not None:
        if cuts is not None:
            raise ValueError(f"{show(variable.name)} is a category, so it takes no cuts.")
        groups = {variable.levels[int(code)]: column == code for code in values}
    elif cuts is None and len(values) <= FEW_VALUES:
        groups = {int(each) if each % 1 == 0 else each: column == each for each in values.tolist()}
    else:
        edges = _quartiles(column[~missing]) if cuts is None else _read_cuts(cuts)
        words, place = list(map(show, edges)), np.searchsorted(edges, column)
        inner = [f"> {low} to {high}" for low, high in pairwise(words)]
        labels = [f"<= {words[0]}", *inner, f"> {words[-1]}"]
        groups = {label: ~missing & (place == j) for j, label in enumerate(labels)}
    return groups | ({MISSING: missing} if missing.any() else {})


def _quartiles(column: Floats) -> Floats:
    """Each is the shortest number that divides the patients as the quartile does."""
    values = np.unique(column)
    places = np.searchsorted(values, np.quantile(column, [0.25, 0.5, 0.75], method="lower"))
    places = np.unique(np.minimum(places, len(values) - 2))
    return np.array([roundest(values[j], values[j + 1]) for j in places])


def _read_cuts(cuts: ArrayLike) -> Floats:
    given = np.ravel(cuts)
    if not (len(given) and given.dtype.kind in "iuf" and np.isfinite(given).all()):
        raise ValueError(f"cuts must be a number or a list of numbers, not {cuts!r}.")
    return np.unique(given.astype(float))
