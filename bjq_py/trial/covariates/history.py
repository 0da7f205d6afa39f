"""What is known about a patient at one decision, as a complete table of numbers."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.columns import as_times, require_columns
from bjq_py.checks.warning import is_heard, located
from bjq_py.exceptions import ImputationWarning, RedundantCovariateWarning
from bjq_py.schema.kinds import ListOf, Sized, numbers
from bjq_py.schema.records import PLAIN, Field, One, saved
from bjq_py.survival.censored import snap
from bjq_py.trial.arms.closures import warn_of_deviations, warn_of_lacking_levels
from bjq_py.trial.arms.levels import LackingLevel, levels_of_only, withheld_arms
from bjq_py.trial.arms.options import ArmOptions
from bjq_py.trial.covariates.covariate_summary import CovariateSummary
from bjq_py.trial.covariates.encoding import Variable, as_features, read_values
from bjq_py.trial.covariates.imputation import DonorImputer
from bjq_py.trial.covariates.oddities import (
    FarOutWarning,
    report_missing,
    warn_if_far_out,
    warn_if_redundant,
)
from bjq_py.trial.trial import Trial


@dataclass(frozen=True)
class StageFeatures:
    """The rows of a table that reached a decision: their features, start times and open arms.

    ``reached`` marks them among the table's rows. ``available`` and ``withheld`` are by patient and
    arm. An open arm may still be withheld from a regime, for a level that the arm lacked.
    """

    reached: Bools
    features: pd.DataFrame
    start: Floats
    available: Bools
    withheld: Bools | None = None

    @property
    def allowed(self) -> Bools:
        """By patient and arm, whether a regime may give it."""
        return self.available if self.withheld is None else self.available & ~self.withheld

    def choose(self, values: Floats) -> tuple[Floats, Ints]:
        """The values by patient and arm, with NaN for closed arms, and each best open arm."""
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
        remaining = np.ones(len(self.available), dtype=bool)
        choices = []
        while remaining.any():
            is_open = self.available[remaining.argmax()]
            has_these = (self.available == is_open).all(axis=1)
            choices.append((is_open, has_these))
            remaining &= ~has_these
        return sorted(choices, key=lambda choice: tuple(choice[0]), reverse=True)

    def take(self, which: Bools | Ints) -> "StageFeatures":
        """Some of these patients, as if they were the whole table."""
        start = self.start[which]
        return StageFeatures(
            reached=np.ones(len(start), dtype=bool),
            features=self.features.iloc[which],
            start=start,
            available=self.available[which],
            withheld=None if self.withheld is None else self.withheld[which],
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
    """Encodes and completes one stage's history as it was done in training.

    ``extremes`` has two rows: the least and the greatest training value of each variable.
    """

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
        if not reached.all():
            table = table[reached]
        available = self.options.available(table)
        values = read_values(self.variables, table)
        if report and (is_heard(ImputationWarning) or is_heard(FarOutWarning)):
            report_missing(self.variables, values, table.index)
            warn_if_far_out(self.variables, values, extremes=self.extremes, index=table.index)
        return StageFeatures(
            reached=reached,
            features=as_features(self.variables, self.complete(values)),
            start=snap(start[reached], horizon),
            available=available,
            withheld=self.withheld(values, available),
        )

    def of_only(
        self, kept: Ints, completed: Floats, mostly_blank: Collection[Hashable]
    ) -> "History":
        """The history of only the variables at these positions, given all the training values."""
        variables = [self.variables[j] for j in kept]
        closed_levels = levels_of_only(self.closed_levels or (), kept.tolist())
        return replace(
            self,
            variables=variables,
            imputer=CovariateSummary.of(variables, completed[:, kept], mostly_blank),
            extremes=self.extremes[:, kept],
            closed_levels=closed_levels or None,
        )

    def withheld(self, values: Floats, available: Bools) -> Bools | None:
        """By patient and arm, whether a recorded level closes it."""
        if not self.closed_levels:
            return None
        return withheld_arms(self.closed_levels, values, available)

    def complete(self, values: Floats) -> Floats:
        """Impute from the other covariates alone, within the range of the training patients."""
        missing = np.isnan(values)
        if not missing.any():
            return values
        completed = self.imputer.complete(self.variables, values)
        low, high = self.extremes
        return np.where(missing, np.clip(completed, low, high), values)


def learn_history(
    trial: Trial, k: int, recorded: Floats, completed: Floats
) -> tuple[History, StageFeatures]:
    """Learn how to read stage k, and read its own patients.

    ``recorded`` and ``completed`` are by patient and variable, before and after imputation.
    """
    timeline = trial.timelines[k]
    variables = trial.variables(k)
    options = ArmOptions.observe(trial, k)
    available = options.available(trial.patients_at(k, [key.name for key in options.keys]))
    if not trial.is_part:
        warn_of_deviations(trial, k, options)
        warn_of_lacking_levels(trial, k, recorded)
    mostly_blank = trial.gaps.mostly_blank
    # Visits share their models, and get one warning of what is missing.
    is_visit = trial.schedule is not None
    with located(ignore=(ImputationWarning,) if is_visit else ()):
        n_imputed = report_missing(variables, recorded, trial.index[timeline.rows], mostly_blank)
    if is_heard(RedundantCovariateWarning) and not (is_visit and k > 0):
        listed = set(trial.covariates(k)) - set(trial.added_strata)
        warn_if_redundant(variables, completed, listed)

    in_order = completed[timeline.sample.order]
    if not len(in_order):
        # A fold may have nobody at a late visit, and must still decide for those who are held out.
        in_order = np.array([[trial.typical_values[variable.name] for variable in variables]])
    closed_levels = [level for level in trial.lacking_levels[k] if level.closed]
    history = History(
        variables=variables,
        start=trial.stages[k].start,
        options=options,
        imputer=CovariateSummary.of(variables, in_order, mostly_blank),
        n_imputed=n_imputed,
        extremes=_extremes(in_order),
        closed_levels=closed_levels or None,
    )
    patients = StageFeatures(
        reached=np.isin(np.arange(len(trial)), timeline.rows),
        features=as_features(variables, completed),
        start=timeline.start,
        available=available,
        withheld=history.withheld(recorded, available),
    )
    return history, patients


def report_missing_at_visits(trial: Trial, recorded: Sequence[Floats]) -> None:
    """Warn once of the values that are missing at the visit that brings them."""
    variables = []
    columns = []
    for k, timeline in enumerate(trial.timelines):
        new = trial.new_covariates(k)
        for variable, values in zip(trial.variables(k), recorded[k].T, strict=True):
            if variable.name in new and np.isnan(values).any():
                variables.append(variable)
                columns.append(np.zeros(len(trial)))
                columns[-1][timeline.rows] = values
    if variables:
        report_missing(variables, np.transpose(columns), trial.index, trial.gaps.mostly_blank)


def _extremes(values: Floats) -> Floats:
    """Each column's range, rounded outward to two figures of its width so as to name nobody."""
    low = values.min(axis=0)
    high = values.max(axis=0)
    width = np.where(high > low, high - low, 1.0)
    decimals = 1 - np.floor(np.log10(width))
    # Two factors, since a negative power of ten has no exact float.
    up = 10.0 ** np.maximum(decimals, 0)
    down = 10.0 ** np.maximum(-decimals, 0)
    whole = np.array([np.floor(low * up / down), np.ceil(high * up / down)])
    return np.where(high > low, whole * down / up, low)
