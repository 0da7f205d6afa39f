"""Warn of covariates that are missing, far out of range or redundant."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.messages import counted, rows
from bjq_py.checks.phrases import show
from bjq_py.checks.redundancy import describe_redundant, redundant
from bjq_py.checks.warning import warn
from bjq_py.exceptions import DataWarning, ImputationWarning, RedundantCovariateWarning
from bjq_py.trial.covariates.encoding import Variable

# In widths of the training range, from its middle. It is a convention, meant for a change of units.
_FAR_OUT = 3
# More columns than this are only counted, to keep a warning short.
_MOST_NAMED = 10


class FarOutWarning(DataWarning):
    """A new patient's covariate is far outside the training patients' range."""


def report_missing(
    variables: Sequence[Variable],
    values: Floats,
    index: pd.Index,
    mostly_blank: Collection[Hashable] = (),
) -> dict[Hashable, int]:
    """Warn of the values that will be imputed, and count them by column."""
    missing = {
        variable.name: gaps
        for variable, gaps in zip(variables, np.isnan(values).T, strict=True)
        if gaps.any() and variable.name not in mostly_blank
    }
    counts = {name: int(gaps.sum()) for name, gaps in missing.items()}
    if missing:
        parts = [f"{show(name)} in {rows(index, gaps)}" for name, gaps in missing.items()]
        if len(parts) > _MOST_NAMED:
            others = counted(len(parts) - _MOST_NAMED, "other column")
            parts = [*parts[:_MOST_NAMED], f"and {others}"]
        warn(
            f"Missing values were imputed from the training data: {'; '.join(parts)}.",
            ImputationWarning,
            kind="imputed values",
            columns=missing,
            size=sum(counts.values()),
        )
    return counts


def warn_if_far_out(
    variables: Sequence[Variable], values: Floats, extremes: Floats, index: pd.Index
) -> None:
    """Warn of each number that lies far outside its ``extremes`` in training."""
    for variable, column, (low, high) in zip(variables, values.T, extremes.T, strict=True):
        middle = (low + high) / 2
        is_far = abs(column - middle) > _FAR_OUT * (high - low)
        if variable.levels is None and high > low and is_far.any():
            warn(
                f"Column {show(variable.name)} ran from {low:.4g} to {high:.4g} in training, and "
                f"is far outside that in {rows(index, is_far)}.",
                FarOutWarning,
                kind="out of range",
                remedy="Are the units the same?",
                columns=[variable.name],
                size=is_far.sum(),
            )


def warn_if_redundant(
    variables: Sequence[Variable], completed: Floats, listed: Collection[Hashable]
) -> None:
    """Name the redundant covariates among those ``listed``, but no indicator or added column."""
    design, owners = _reference_coded(variables, completed)

    def names_of(marked: Bools) -> list[Hashable]:
        names = dict.fromkeys(owners[j] for j in np.flatnonzero(marked))
        return [name for name in names if name in listed]

    is_constant, is_collinear = redundant(design)
    constant = names_of(is_constant)
    collinear = names_of(is_collinear)
    if message := describe_redundant(constant, collinear, design.shape):
        names = dict.fromkeys([*constant, *collinear])
        warn(
            message,
            RedundantCovariateWarning,
            kind="redundant covariates",
            columns=names,
            size=len(names),
        )


def _reference_coded(
    variables: Sequence[Variable], completed: Floats
) -> tuple[Floats, list[Hashable]]:
    """The design matrix without each category's first level, and the variable of each column.

    A full set of indicators would be collinear by design.
    """
    if all(variable.levels is None for variable in variables):
        return completed, [variable.name for variable in variables]
    blocks: list[np.ndarray] = []
    owners: list[Hashable] = []
    for variable, column in zip(variables, completed.T, strict=True):
        block = column[:, None]
        if variable.levels is not None:
            present = np.unique(column)
            if len(present) > 1:
                block = block == present[1:]
        blocks.append(block)
        owners += [variable.name] * block.shape[1]
    return np.hstack(blocks, dtype=float), owners
