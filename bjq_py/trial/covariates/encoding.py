"""Turn covariates of any type into numbers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.checks.columns import as_numbers, codes_of, is_missing, levels_of, plain_numbers, refuse
from bjq_py.checks.disguises import check_category
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import either, show
from bjq_py.schema.kinds import ListOf, OrNone
from bjq_py.schema.records import PLAIN, saved

# Up to this many numerals stored as text may be labels, such as grades or centres.
_MOST_NUMERALS = 10
# A message lists at most this many levels.
_LEVELS_SHOWN = 20
# Each level is a column of a dense matrix, so this bounds the memory.
MOST_LEVELS = 1000
# The last level of a category that is mostly blank. A missing value is read as this level.
BLANK = "(blank)"


@saved("variable", name=PLAIN, levels=OrNone(ListOf(PLAIN, container=tuple, distinct=True)))
@dataclass(frozen=True)
class Variable:
    """One column of a history: numeric, or categorical with these levels."""

    name: Hashable
    levels: tuple[Any, ...] | None = None

    def read(self, column: pd.Series) -> Floats:
        """A column as numbers or as positions among the levels, with NaN where it is missing."""
        if self.levels is None:
            return as_numbers(column)
        codes = codes_of(column, self.levels)
        unseen = (codes < 0) & ~is_missing(column)
        refuse(
            column,
            where=unseen,
            problem=f"has the unseen level {listing(column[unseen].unique())}",
            remedy=f"The training data had {listing(self.levels, most=_LEVELS_SHOWN)}.",
        )
        blank = len(self.levels) - 1 if self.levels[-1:] == (BLANK,) else np.nan
        return np.where(codes < 0, blank, codes).astype(float)

    @property
    def shown_levels(self) -> range:
        """The levels that get an indicator.

        Beyond two levels each gets its own, so that no fit depends on which one sorts first.
        """
        n_levels = len(self.levels or ())
        return range(1, 2) if n_levels == 2 else range(n_levels)

    @property
    def feature_names(self) -> list[str]:
        """The names of the columns that ``expand`` gives."""
        if self.levels is None:
            return [str(self.name)]
        return [f"{self.name}={self.levels[code]}" for code in self.shown_levels]

    def expand(self, values: Floats) -> Floats:
        """The features, by patient: one column for a number, and indicators for a category."""
        if self.levels is None:
            return values[:, None]
        return (values[:, None] == np.array(self.shown_levels)).astype(float)


def expand(variables: Sequence[Variable], values: Floats) -> Floats:
    """The design matrix, by patient and feature, of complete values by patient and variable."""
    if all(variable.levels is None for variable in variables):
        return values
    blocks = [variable.expand(column) for variable, column in zip(variables, values.T, strict=True)]
    return np.hstack([np.empty((len(values), 0)), *blocks])


def read_values(variables: Sequence[Variable], table: pd.DataFrame) -> Floats:
    """The values by patient and variable, as ``Variable.read`` gives them."""
    if all(variable.levels is None for variable in variables):
        values = plain_numbers(table, [variable.name for variable in variables])
        if values is not None:
            return values
    columns = [variable.read(table[variable.name]) for variable in variables]
    return np.column_stack([np.empty((len(table), 0)), *columns])


def as_features(variables: Sequence[Variable], values: Floats) -> pd.DataFrame:
    """The design matrix of complete values, with named columns."""
    names = tuple(name for variable in variables for name in variable.feature_names)
    return pd.DataFrame(expand(variables, values), columns=_as_columns(names).view(), copy=False)


@lru_cache(maxsize=16)
def _as_columns(names: tuple[str, ...]) -> pd.Index:
    columns = pd.Index(list(names))
    repeated = list(columns[columns.duplicated()])
    if repeated:
        raise ValueError(
            f"Two covariates or levels are both written {listing(repeated)}. Rename one."
        )
    return columns


def feature_owner(variables: Sequence[Variable], feature: int) -> tuple[Variable, int]:
    """The variable behind a column of ``expand``, and the position of its level."""
    owners = []
    for variable in variables:
        codes = variable.shown_levels if variable.levels else [0]
        owners += [(variable, code) for code in codes]
    return owners[feature]


def condition(variables: Sequence[Variable], feature: int, above: bool, cut: str) -> str:
    """Say in the user's words that a column of ``expand`` is above a cut, or is not."""
    variable, code = feature_owner(variables, feature)
    if variable.levels is None:
        return f"{variable.name} {'>' if above else '<='} {cut}"
    if above:
        return f"{variable.name} is {variable.levels[code]}"
    if len(variable.levels) == 2:
        return f"{variable.name} is {variable.levels[0]}"
    return f"{variable.name} is not {variable.levels[code]}"


def describe_covariates(frame: pd.DataFrame, names: Sequence[Hashable]) -> list[Variable]:
    """The variable, numeric or categorical, of each of these columns."""
    values = plain_numbers(frame, names)
    if values is not None and not np.isnan(values).all(axis=0).any():
        return list(map(Variable, names))
    return [_describe_covariate(frame[name]) for name in names]


def _describe_covariate(column: pd.Series) -> Variable:
    """Decide whether a covariate is numeric or categorical, or say why it is neither."""
    if is_missing(column).all():
        raise ValueError(
            f"Column {show(column.name)} is missing for every patient at its stage, so it cannot "
            "be imputed. Remove it from the covariates."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _categorical(column)
    if column.dtype.kind in "OUS":
        present = pd.Series(column[~is_missing(column)].unique(), dtype=object)
        if all(isinstance(value, str) for value in present) and _are_labels(present):
            return _categorical(column)
    remedy = either(
        "Convert it with pd.to_numeric, or declare it categorical if these are labels.",
        "Correct it, or name the column in --categorical if these are labels.",
    )
    as_numbers(column, remedy)
    return Variable(column.name)


def _categorical(column: pd.Series) -> Variable:
    levels = levels_of(column)
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    # Text that nobody declared gets the likelier diagnosis, such as dates or an identifier.
    if len(levels) <= MOST_LEVELS or not is_declared:
        n_values = int((~is_missing(column)).sum())
        check_category(column.name, levels, n_values=n_values, is_declared=is_declared)
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"Column {show(column.name)} has {len(levels)} levels, and the limit is {MOST_LEVELS}. "
            "Group its values, or remove it."
        )
    return Variable(column.name, tuple(levels))


def _are_labels(texts: pd.Series) -> bool:
    """Tell labels from numbers that were read as text, for a stray word or a decimal comma."""
    are_all_plain_numbers = pd.to_numeric(texts, errors="coerce").notna().all()
    n_numerals = pd.to_numeric(texts.str.replace(",", ""), errors="coerce").notna().sum()
    are_mostly_words = n_numerals <= len(texts) / 2
    return n_numerals <= _MOST_NUMERALS and (are_all_plain_numbers or are_mostly_words)
