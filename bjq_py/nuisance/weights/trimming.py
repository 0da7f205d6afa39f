"""Leave out the patients for whom some first arm was hardly a choice (Crump et al. 2009)."""

from numbers import Integral

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.messages import counted
from bjq_py.checks.phrases import setting
from bjq_py.checks.warning import located
from bjq_py.nuisance.weights.propensity import fit_propensity, propensity_source
from bjq_py.trial.design import Design
from bjq_py.trial.follow_up.support import check_events, settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.sampling.folds import Folds, split
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial

_FIT_PROPENSITY = "Pass " + setting("propensity", "auto") + "."


def trim_trial(
    trial: Trial,
    trim: float | None,
    *,
    objective: Objective,
    design: Design,
    folds: Folds,
    seed: int,
) -> tuple[Trial, Bools]:
    """Keep those whose propensity scores for the first arms all reach ``trim``. Mark the others."""
    if trim is None:
        return trial, np.zeros(len(trial), dtype=bool)
    if propensity_source(design.propensity, trial, 0) == "proportions":
        raise ValueError("trim goes by each patient's propensity score. " + _FIT_PROPENSITY)
    if not isinstance(folds, Integral | float):
        raise ValueError("trim leaves patients out, so give folds as a number.")

    # The analysis itself reports what is amiss with the patients who stay.
    with located(ignore=(Warning,)):
        training = Training.of(trial, objective, seed, design=design)
        kept = _least_propensity(training, folds) >= trim
    if not kept.any():
        raise ValueError(f"No patient has a propensity score of {trim} for every arm. Lower trim.")

    remaining = trial.take(np.flatnonzero(kept))
    remaining.is_part = False
    with located(f"With {counted(kept.sum(), 'patient')} left by " + setting("trim", trim)):
        check_events(remaining, quiet=True)
        settle_objective(objective, remaining)
    return remaining, ~kept


def trimming_in_words(trimmed: pd.Index, n_kept: int) -> list[str]:
    """A sentence on whom the results are for, or none if no patient was left out."""
    if not len(trimmed):
        return []
    return [
        f"This is for the {n_kept} patients who could well have had any arm. "
        f"Trimming left out the other {len(trimmed)}."
    ]


def _least_propensity(training: Training, folds: Folds) -> Floats:
    """Each patient's least propensity score, from models that saw neither them nor any outcome."""
    patients = training.before_outcome[0]
    least = np.empty(len(training.trial))
    for _, held_out in split(training.trial, folds, training.seed):
        others = ~np.isin(np.arange(len(least)), held_out)
        propensity = fit_propensity(training, 0, patients, others, min_propensity=0.0)[held_out]
        # A column has only the score of the arm received, and the other arm has the rest.
        n_unknown = (np.isnan(propensity) & patients.available[held_out]).sum(axis=1)
        if (n_unknown > 1).any():
            raise ValueError(
                "With three or more arms, trim needs the propensity score of each, which a column "
                "does not give. " + _FIT_PROPENSITY
            )
        rest = np.where(n_unknown, 1 - np.nansum(propensity, axis=1), 1)
        least[held_out] = np.minimum(np.nanmin(propensity, axis=1, initial=1), rest)
    return least
