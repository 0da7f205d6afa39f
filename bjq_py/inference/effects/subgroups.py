"""Divide patients into subgroups by a covariate."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.phrases import show
from bjq_py.learners.policy_tree.search import roundest
from bjq_py.trial.covariates.encoding import Variable

MISSING = "(missing)"
# A number with at most this many values, such as a grade, is divided by them, and any other at its
# quartiles. It is a convention.
FEW_VALUES = 5


def subgroups(variable: Variable, column: Floats, cuts: ArrayLike | None) -> dict[Any, Bools]:
    """Each subgroup's label, and who is in it. The patients with no value come last."""
    missing = np.isnan(column)
    values = np.unique(column[~missing])
    groups: dict[Any, Bools]
    if variable.levels is not None:
        if cuts is not None:
            raise ValueError(f"{show(variable.name)} is a category, so it takes no cuts.")
        groups = {variable.levels[int(code)]: column == code for code in values}
    elif cuts is not None:
        groups = _between(column, _read_cuts(cuts))
    elif len(values) <= FEW_VALUES:
        labels = [int(value) if value % 1 == 0 else value for value in values.tolist()]
        groups = {label: column == value for label, value in zip(labels, values, strict=True)}
    else:
        groups = _between(column, _quartiles(column[~missing]))
    if missing.any():
        groups[MISSING] = missing
    return groups


def _between(column: Floats, cuts: Floats) -> dict[str, Bools]:
    """The groups that sorted cuts make. A patient on a cut is in the lower group."""
    edges = [show(cut) for cut in cuts]
    inner = [f"> {low} to {high}" for low, high in pairwise(edges)]
    labels = [f"<= {edges[0]}", *inner, f"> {edges[-1]}"]
    group = np.searchsorted(cuts, column)
    return {label: ~np.isnan(column) & (group == j) for j, label in enumerate(labels)}


def _quartiles(column: Floats) -> Floats:
    """The shortest numbers that divide the patients as the quartiles do."""
    values = np.unique(column)
    quartiles = np.quantile(column, [0.25, 0.5, 0.75], method="lower")
    # A cut at the largest value would leave nobody above it.
    positions = np.minimum(np.searchsorted(values, quartiles), len(values) - 2)
    return np.array([roundest(values[j], values[j + 1]) for j in sorted(set(map(int, positions)))])


def _read_cuts(cuts: ArrayLike) -> Floats:
    given = np.ravel(cuts)
    if not (len(given) and given.dtype.kind in "iuf" and np.isfinite(given).all()):
        raise ValueError(f"cuts must be a number or a list of numbers, not {cuts!r}.")
    return np.unique(given.astype(float))
