"""Leave out the patients for whom some first arm was hardly a choice."""

from numbers import Integral

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.checks.messages import counted
from bjq_py.checks.warning import located
from bjq_py.nuisance.propensity import fit_propensity, propensity_source
from bjq_py.nuisance.scores import Nuisances
from bjq_py.trial.follow_up.support import check_events, settle_objective
from bjq_py.trial.sampling.folds import Folds, split
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial


def trim_trial(trial: Trial, nuisances: Nuisances, folds: Folds) -> tuple[Trial, pd.Index]:
    """The patients whose chance of every open first arm is at least ``trim``, and the others."""
    if (trim := nuisances.trim) is None:
        return trial, trial.index[:0]
    if propensity_source(nuisances.propensity, trial, 0) == "proportions":
        raise ValueError("trim goes by each patient's propensity score. Pass propensity='auto'.")
    if not isinstance(folds, Integral):
        raise ValueError("trim leaves patients out, so give folds as a number.")
    kept = _least_chances(trial, nuisances, folds) >= trim
    if not kept.any():
        raise ValueError(f"No patient has a chance of {trim} of every arm. Lower trim.")
    part = trial.take(np.flatnonzero(kept))
    part.is_part = False
    with located(f"With {counted(kept.sum(), 'patient')} left by trim={trim}"):
        check_events(part, quiet=True)
        settle_objective(nuisances.objective, part)
    return part, trial.index[~kept]


def _least_chances(trial: Trial, nuisances: Nuisances, folds: Folds) -> Floats:
    """From models that saw neither the patient nor any outcome."""
    least, seed = np.empty(len(trial)), nuisances.seed
    # The analysis itself reports what is amiss with the patients who stay.
    with located(ignore=(Warning,)):
        patients = Training.of(trial, nuisances.objective, seed).outcome_blind[0]
        for _, rows in split(trial, folds, seed):
            others = ~np.isin(np.arange(len(trial)), rows)
            chances = fit_propensity(nuisances.propensity, trial, 0, patients, others, seed, 0.0)[
                rows
            ]
            # A column has only the chance of the arm received, and the others share the rest.
            unknown = (np.isnan(chances) & patients.available[rows]).sum(axis=1)
            if (unknown > 1).any():
                raise ValueError(
                    "With three or more arms, trim needs the chance of each, which a column does "
                    "not give. Pass propensity='auto'."
                )
            rest = np.where(unknown, 1 - np.nansum(chances, axis=1), 1)
            least[rows] = np.minimum(np.nanmin(chances, axis=1, initial=1), rest)
    return least


def trimming_in_words(trimmed: pd.Index, n_kept: int) -> list[str]:
    """A sentence, if any patients were left out."""
    said = (
        f"This is for the {n_kept} patients who could well have had any arm. "
        f"Trimming left out the other {len(trimmed)}."
    )
    return [said] if len(trimmed) else []
