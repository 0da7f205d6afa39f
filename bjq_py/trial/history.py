"""What is known about a patient at one decision, as a complete table of numbers."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py._arrays import Bools, Floats, Ints
from bjq_py.checks.columns import as_numbers, as_times, plain_numbers, require_columns
from bjq_py.checks.messages import counted, listing, rows, show, warn
from bjq_py.checks.redundancy import describe_redundant, redundant
from bjq_py.exceptions import ImputationWarning, RedundantCovariateWarning
from bjq_py.models.base import canonical_order
from bjq_py.survival.censored import Censored
from bjq_py.trial.encoding import Variable, expand
from bjq_py.trial.imputation import Imputer, impute_training
from bjq_py.trial.options import ArmOptions, warn_if_arm_withheld
from bjq_py.trial.trial import Trial

# In widths of the training range, from its middle.
_FAR_OUT = 3
_MARKED = 20


@dataclass(frozen=True)
class Patients:
    """The rows of a table that reached a decision: their features, start times and open arms."""

    reached: Bools
    features: pd.DataFrame
    start: Floats
    available: Bools

    def take(self, which: Bools | Ints) -> "Patients":
        """Select among them, as if they were the whole table."""
        start = self.start[which]
        return Patients(
            np.ones(len(start), dtype=bool), self.features.iloc[which], start, self.available[which]
        )


@dataclass(frozen=True)
class History:
    """Encodes and completes one stage's history as it was done in training."""

    variables: Sequence[Variable]
    start: Hashable | None
    options: ArmOptions
    imputer: Imputer
    n_imputed: dict[Hashable, int]
    extremes: Floats

    def read(self, table: pd.DataFrame, report: bool = True) -> Patients:
        """Read new patients. Those with no start time have not reached the decision."""
        require_columns(table, [variable.name for variable in self.variables])
        start: Floats = np.zeros(len(table))
        # A trial of outcomes has start columns only to mark who reached a stage.
        if self.start is not None and self.start in table.columns:
            start = as_times(table[self.start], allow_missing=True)
        reached = ~np.isnan(start)
        table = table if reached.all() else table[reached]
        available = self.options.available(table)
        values = _values(self.variables, table)
        if report:
            _report_missing(self.variables, values, table.index)
            _report_far_out(self.variables, values, self.extremes, table.index)
        features = _features(self.variables, self.imputer.complete(values))
        return Patients(reached, features, start[reached], available)

    def marks(self, trial: Trial) -> Ints:
        """A hash of each patient's follow-up and baseline, by which to know them again."""
        columns = np.column_stack(
            [trial._time, trial._event, _values(self.variables[:_MARKED], trial._frame)]
        )
        return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()


def learn_history(trial: Trial, k: int, seed: int) -> tuple[History, Patients]:
    """Learn how to read stage k (from 0), and read the trial's own patients."""
    stage, timeline, variables = trial.stages[k], trial._timelines[k], trial._variables(k)
    table = trial._frame.iloc[timeline.rows]
    options = ArmOptions.observe(trial, k)
    available = options.available(table)

    values = _values(variables, table)
    for variable, column in zip(variables, values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"Column {show(variable.name)} is missing for every patient here.")
        warn_if_arm_withheld(variable, column, available, timeline.arm, timeline.arms)
    n_imputed = _report_missing(variables, values, table.index)
    remaining, outcome = _outcome_terms(trial, k)
    order = canonical_order(values, remaining)
    completed, imputer = impute_training(variables, values, outcome, order, seed)

    _warn_if_redundant(variables, completed, trial._covariates(k))
    reached = np.isin(np.arange(len(trial)), timeline.rows)
    patients = Patients(reached, _features(variables, completed), timeline.start, available)
    extremes = np.array([completed.min(axis=0), completed.max(axis=0)])
    return History(variables, stage.start, options, imputer, n_imputed, extremes), patients


def _values(variables: Sequence[Variable], table: pd.DataFrame) -> Floats:
    if all(variable.levels is None for variable in variables):
        values = plain_numbers(table, [variable.name for variable in variables])
        if values is not None:
            return values
    columns = [variable.read(table[variable.name]) for variable in variables]
    return np.column_stack([np.empty((len(table), 0)), *columns])


def _features(variables: Sequence[Variable], values: Floats) -> pd.DataFrame:
    names = [name for variable in variables for name in variable.feature_names]
    if repeated := list(pd.Index(names)[pd.Index(names).duplicated()]):
        raise ValueError(
            f"Two covariates or levels are both written {listing(repeated)}. Rename one."
        )
    return pd.DataFrame(expand(variables, values), columns=names, copy=False)


def _outcome_terms(trial: Trial, k: int) -> tuple[Censored, Floats]:
    """What followed decision k (from 0), and its rank and cause with separate effects by arm."""
    timeline = trial._timelines[k]
    value, cause = trial._time[timeline.rows] - timeline.start, trial._cause[timeline.rows]
    if trial._outcomes:
        later = [as_numbers(trial._frame[name]) for name in trial._outcomes[k:]]
        value = np.nansum(later, axis=0)[timeline.rows]
    rank = pd.Series(np.round(value / (abs(value).max() or 1), 12)).rank(pct=True).to_numpy()
    ends = [np.ones(len(rank)), *(cause == each for each in trial.causes)]
    in_arm = timeline.arm[:, None] == np.arange(len(timeline.arms))
    terms = [in_arm * term[:, None] for term in [*ends, *(end * rank for end in ends)]]
    return Censored.from_events(value, cause > 0), np.hstack(terms)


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
            "Missing values were imputed from the training data by predictive mean matching: "
            f"{'; '.join(parts[:10])}{more}.",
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
                f"is far outside that in {rows(index, far)}. Are the units the same?"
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
