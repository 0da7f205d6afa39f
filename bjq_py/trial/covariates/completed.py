"""The training patients' histories, completed with the help of their arms and outcomes."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bjq_py.arrays import Floats
from bjq_py.checks.columns import as_numbers
from bjq_py.checks.phrases import show
from bjq_py.checks.warning import located
from bjq_py.trial.columns.events import cause_code
from bjq_py.trial.covariates.encoding import expand, read_values
from bjq_py.trial.covariates.imputation import impute_training
from bjq_py.trial.trial import Trial

_PATIENTS_PER_TERM = 10
_MOST_LATER_FEATURES = 20


def recorded_values(trial: Trial) -> list[Floats]:
    """Each stage's history as numbers, with NaN where a value is missing."""
    recorded = []
    for k in range(len(trial.stages)):
        with located(k=k):
            variables = trial.variables(k)
            table = trial.patients_at(k, [variable.name for variable in variables])
            recorded.append(values := read_values(variables, table))
            for variable, column in zip(variables, values.T, strict=True):
                if variable.name == trial.stages[k].start:
                    # A spread that is only rounding must not look like a covariate.
                    column[:] = trial.timelines[k].start
                if np.isnan(column).all():
                    raise ValueError(
                        f"Column {show(variable.name)} is missing for every patient here."
                    )
    return recorded


def completed_values(
    trial: Trial, recorded: list[Floats], seed: int, proper: bool = False
) -> list[Floats]:
    """Draw each missing value once, so that it is the same in every stage's history.

    ``proper`` draws also vary as the imputation model might, as multiple imputation needs.
    """
    if not any(np.isnan(values).any() for values in recorded):
        return recorded
    rng, completed = np.random.default_rng(seed), []
    drawn: dict[Hashable, Floats] = {}
    for k, timeline in enumerate(trial.timelines):
        variables, values = trial.variables(k), recorded[k].copy()
        for j, variable in enumerate(variables):
            if variable.name in drawn:
                values[:, j] = drawn[variable.name][timeline.rows]
        if np.isnan(values).any():
            terms = np.hstack([_outcome_terms(trial, k), _later_terms(trial, k, recorded)])
            values = impute_training(variables, values, terms, timeline.sample, rng, proper)
        completed.append(values)
        for variable, column in zip(variables, values.T, strict=True):
            drawn[variable.name] = np.full(len(trial), np.nan)
            drawn[variable.name][timeline.rows] = column
    return completed


def _outcome_terms(trial: Trial, k: int) -> Floats:
    """The rank and the cause of what followed decision k, with effects by arm."""
    timeline, whole = trial.timelines[k], trial.follow_up
    value, cause = whole.end[timeline.rows] - timeline.start, whole.cause[timeline.rows]
    if trial.outcomes:
        table = trial.patients_at(k)
        value = np.nansum([as_numbers(table[name]) for name in trial.outcomes[k:]], axis=0)
    rank = (pd.Series(np.round(value / (abs(value).max() or 1), 12)).rank() - 0.5) / len(value)
    ends = [np.ones(len(rank)), *(cause == cause_code(each) for each in trial.causes)]
    if whole.left_censored.any():
        ends.append(whole.left_censored[timeline.rows])
    in_arm = timeline.arm[:, None] == np.arange(len(timeline.arms))
    shapes = [1.0, rank.to_numpy()]
    if len(rank) >= _PATIENTS_PER_TERM * 3 * len(ends) * len(timeline.arms):
        shapes.append(ndtri(rank.to_numpy()))
    return np.hstack([in_arm * (end * shape)[:, None] for shape in shapes for end in ends])


def _later_terms(trial: Trial, k: int, recorded: list[Floats]) -> Floats:
    """The later stages' arms, outcomes and new covariates, or 0 for those who never got there."""
    blocks = [np.empty((len(trial), 0))]
    for j in range(k + 1, len(trial.stages)):
        known = {variable.name for variable in trial.variables(j - 1)}
        new = [i for i, variable in enumerate(trial.variables(j)) if variable.name not in known]
        features = expand([trial.variables(j)[i] for i in new], recorded[j][:, new])
        features = features[:, :_MOST_LATER_FEATURES]
        centred = np.nan_to_num(features - np.nanmean(features, axis=0))
        terms = np.hstack([_outcome_terms(trial, j), centred])
        if len(terms) >= _PATIENTS_PER_TERM * terms.shape[1] / 2:
            blocks.append(np.zeros((len(trial), terms.shape[1])))
            blocks[-1][trial.timelines[j].rows] = terms
    return np.hstack(blocks)[trial.timelines[k].rows]
