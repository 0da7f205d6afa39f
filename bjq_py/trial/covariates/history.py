"""What is known about a patient at one decision, as a complete table of numbers."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.columns import as_times, require_columns
from bjq_py.checks.messages import counted, rows
from bjq_py.checks.phrases import show
from bjq_py.checks.redundancy import describe_redundant, redundant
from bjq_py.checks.warning import is_heard, warn
from bjq_py.exceptions import DataWarning, ImputationWarning, RedundantCovariateWarning
from bjq_py.schema.kinds import ListOf, Sized, numbers
from bjq_py.schema.records import PLAIN, Field, One, saved
from bjq_py.survival.censored import snap
from bjq_py.trial.arms.levels import LackingLevel, withheld_arms
from bjq_py.trial.arms.options import ArmOptions, warn_of_deviations, warn_of_lacking_levels
from bjq_py.trial.covariates.covariate_summary import CovariateSummary
from bjq_py.trial.covariates.encoding import Variable, as_features, read_values
from bjq_py.trial.covariates.imputation import DonorImputer
from bjq_py.trial.trial import Trial

# In widths of the training range, from its middle.
_FAR_OUT = 3


class FarOutWarning(DataWarning):
    """A new patient's covariate is far outside the training patients' range."""


@dataclass(frozen=True)
class StageFeatures:
    """The rows of a table that reached a decision: their features, start times and open arms.

    An open arm may still be ``withheld`` from a regime, for a level that the arm lacked.
    """

    reached: Bools
    features: pd.DataFrame
    start: Floats
    available: Bools
    withheld: Bools | None = None

    def choose(self, values: Floats) -> tuple[Floats, Ints]:
        """From a value for each patient and arm: those of the open arms, and the best of them."""
        values = np.asarray(values, dtype=float)
        if values.shape != self.available.shape or np.isnan(values[self.available]).any():
            raise ValueError(
                f"A rule must give a table of {len(self.available)} patients by "
                f"{self.available.shape[1]} arms, with no NaN for an open arm. This one has the "
                f"shape {values.shape} and {np.isnan(values).sum()} NaN."
            )
        best = np.where(self.available, values, -np.inf).argmax(axis=1)
        return np.where(self.available, values, np.nan), best

    def by_open_arms(self) -> list[tuple[Bools, Bools]]:
        """Each set of open arms, and which patients have it."""
        unseen, found = np.ones(len(self.available), dtype=bool), []
        while unseen.any():
            is_open = self.available[unseen.argmax()]
            found.append((is_open, (self.available == is_open).all(axis=1)))
            unseen &= ~found[-1][1]
        return sorted(found, key=lambda each: tuple(~each[0]))

    def take(self, which: Bools | Ints) -> "StageFeatures":
        """Select among them, as if they were the whole table."""
        start, withheld = self.start[which], None if self.withheld is None else self.withheld[which]
        reached = np.ones(len(start), dtype=bool)
        return StageFeatures(
            reached, self.features.iloc[which], start, self.available[which], withheld
        )


def count_features(variables: Sequence[Variable]) -> dict[str, int]:
    """The size that a saved stage's models and rules must have."""
    return {"features": sum(len(variable.feature_names) for variable in variables)}


@saved(
    "history",
    variables=ListOf(One("variable"), "variables", distinct=True),
    start=PLAIN,
    options=One("open_arms"),
    imputer=Sized(One("imputer"), lambda fields, _: count_features(fields["variables"])),
    n_imputed=PLAIN,
    extremes=numbers(2, "variables"),
    closed_levels=Field(ListOf(One("closed_level")), optional=True),
)
@dataclass(frozen=True)
class History:
    """Encodes and completes one stage's history as it was done in training."""

    variables: Sequence[Variable]
    start: Hashable | None
    options: ArmOptions
    imputer: CovariateSummary | DonorImputer
    n_imputed: dict[Hashable, int]
    extremes: Floats
    closed_levels: Sequence[LackingLevel] | None = None

    def read(self, table: pd.DataFrame, horizon: float, report: bool = True) -> StageFeatures:
        """Read new patients. Those with no start time have not reached the decision."""
        require_columns(table, [variable.name for variable in self.variables])
        start: Floats = np.zeros(len(table))
        # A trial of outcomes has start columns only to mark who reached a stage.
        if self.start is not None and self.start in table.columns:
            start = as_times(table[self.start], allow_missing=True)
        reached = ~np.isnan(start)
        table = table if reached.all() else table[reached]
        available = self.options.available(table)
        values = read_values(self.variables, table)
        if report and (is_heard(ImputationWarning) or is_heard(FarOutWarning)):
            _report_missing(self.variables, values, table.index)
            _report_far_out(self.variables, values, self.extremes, table.index)
        features = as_features(self.variables, self.complete(values))
        withheld = self.withheld(values, available)
        return StageFeatures(reached, features, snap(start[reached], horizon), available, withheld)

    def of_only(self, kept: Ints, completed: Floats) -> "History":
        """For patients who have only the variables at these positions, from the training values."""
        variables, place = (
            [self.variables[j] for j in kept],
            {j: i for i, j in enumerate(kept.tolist())},
        )
        closed = [
            replace(level, variable=place[level.variable])
            for level in self.closed_levels or ()
            if level.variable in place
        ]
        imputer = CovariateSummary.of(variables, completed[:, kept])
        return replace(
            self, variables=variables, imputer=imputer, extremes=self.extremes[:, kept],
            closed_levels=closed or None,
        )  # fmt: skip

    def withheld(self, values: Floats, available: Bools) -> Bools | None:
        """By patient and arm, whether a recorded level closes it."""
        return withheld_arms(self.closed_levels, values, available) if self.closed_levels else None

    def complete(self, values: Floats) -> Floats:
        """Impute from the other covariates alone, within the range of the training patients."""
        missing = np.isnan(values)
        if not missing.any():
            return values
        completed = self.imputer.complete(self.variables, values)
        return np.where(missing, np.clip(completed, *self.extremes), values)


def learn_history(
    trial: Trial, k: int, recorded: Floats, completed: Floats
) -> tuple[History, StageFeatures]:
    """Learn how to read stage k, from its values before and after imputation."""
    stage, timeline, variables = trial.stages[k], trial.timelines[k], trial.variables(k)
    options = ArmOptions.observe(trial, k)
    available = options.available(trial.patients_at(k, [key.name for key in options.keys]))
    if not trial.is_part:
        warn_of_deviations(trial, k, options)
        warn_of_lacking_levels(trial, k, recorded)
    n_imputed = _report_missing(variables, recorded, trial.index[timeline.rows])
    if is_heard(RedundantCovariateWarning):
        listed = set(trial.covariates(k)) - set(trial.added_strata)
        _warn_if_redundant(variables, completed, listed)

    summary = CovariateSummary.of(variables, completed[timeline.sample.order])
    closed = [level for level in trial.lacking_levels[k] if level.closed] or None
    history = History(
        variables, stage.start, options, summary, n_imputed, _extremes(completed), closed
    )
    reached = np.isin(np.arange(len(trial)), timeline.rows)
    features, withheld = as_features(variables, completed), history.withheld(recorded, available)
    return history, StageFeatures(reached, features, timeline.start, available, withheld)


def _extremes(values: Floats) -> Floats:
    """Each column's range, rounded outward to two figures of its width so as to name nobody."""
    low, high = values.min(axis=0), values.max(axis=0)
    figures = 1 - np.floor(np.log10(np.where(high > low, high - low, 1.0)))
    up, down = 10.0 ** np.maximum(figures, 0), 10.0 ** np.maximum(-figures, 0)
    rounded = np.array([np.floor(low * up / down), np.ceil(high * up / down)]) * down / up
    return np.where(high > low, rounded, low)


def _report_missing(
    variables: Sequence[Variable], values: Floats, index: pd.Index
) -> dict[Hashable, int]:
    missing = {
        v.name: gaps for v, gaps in zip(variables, np.isnan(values).T, strict=True) if gaps.any()
    }
    if missing:
        parts = [f"{show(name)} in {rows(index, gaps)}" for name, gaps in missing.items()]
        more = f"; and {counted(len(parts) - 10, 'other column')}" if len(parts) > 10 else ""
        warn(
            f"Missing values were imputed from the training data: {'; '.join(parts[:10])}{more}.",
            ImputationWarning,
        )
    return {name: int(gaps.sum()) for name, gaps in missing.items()}


def _report_far_out(
    variables: Sequence[Variable], values: Floats, extremes: Floats, index: pd.Index
) -> None:
    for variable, column, (low, high) in zip(variables, values.T, extremes.T, strict=True):
        far = abs(column - (low + high) / 2) > _FAR_OUT * (high - low)
        if variable.levels is None and high > low and far.any():
            warn(
                f"Column {show(variable.name)} ran from {low:.4g} to {high:.4g} in training, and "
                f"is far outside that in {rows(index, far)}. Are the units the same?",
                FarOutWarning,
            )


def _warn_if_redundant(
    variables: Sequence[Variable], completed: Floats, listed: Collection[Hashable]
) -> None:
    """Name the covariates that the user listed, never an indicator or a column that we added."""
    owners: list[Hashable] = []
    blocks: list[np.ndarray] = [np.empty((len(completed), 0))]
    for variable, column in zip(variables, completed.T, strict=True):
        present = np.unique(column) if variable.levels else column[:0]
        # One level is left out here, since a full set of indicators is collinear by design.
        is_category = variable.levels is not None and len(present) > 1
        blocks.append(column[:, None] == present[1:] if is_category else column[:, None])
        owners += [variable.name] * blocks[-1].shape[1]
    all_numbers = all(variable.levels is None for variable in variables)
    design, listed = completed if all_numbers else np.hstack(blocks), set(listed)
    constant, collinear = (
        [name for name in dict.fromkeys(owners[j] for j in np.flatnonzero(marks)) if name in listed]
        for marks in redundant(design)
    )
    if message := describe_redundant(constant, collinear, design.shape):
        warn(message, RedundantCovariateWarning)
