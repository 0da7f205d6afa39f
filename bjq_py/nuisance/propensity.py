"""The chance of each arm, given the history: known, a sample proportion, or fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.columns import as_numbers, refuse, require_columns
from bjq_py.checks.messages import counted, listing, show, warn
from bjq_py.checks.settings import check_positive, seeded_clone
from bjq_py.exceptions import WeightWarning
from bjq_py.trial.history import Patients
from bjq_py.trial.options import ArmOptions
from bjq_py.trial.trial import Trial

# Below the first a weight is cut off, and below the second it is reported.
LEAST_CHANCE, POOR_CHANCE = 0.01, 0.05
LOGISTIC = "logistic"


def arm_chances(
    propensity: Any, trial: Trial, k: int, patients: Patients, training: Bools, seed: int
) -> Floats:
    """For those who reached stage k (from 0), each arm's chance if they are treated.

    A chance is NaN for a closed arm, and where only that of the arm given is known. Whatever is
    estimated comes from the ``training`` rows among them.
    """
    given, timeline = _for_stage(propensity, trial, k), trial.timelines[k]
    if given is None:
        counts = _counts_among_like_patients(trial, k, training)[:, 1:]
        chances = counts / counts.sum(axis=1, keepdims=True)
    elif isinstance(given, Mapping):
        chances = _known(given, timeline.arms, patients.available, k)
    elif hasattr(given, "fit"):
        chances = _fitted(given, patients, timeline.arm, training & (timeline.arm >= 0), seed)
    else:
        table = trial.patients_at(k)
        require_columns(table, [given])
        column = as_numbers(table[given])
        wrong = (timeline.arm >= 0) & ~((column > 0) & (column <= 1))
        refuse(table[given], wrong, "is not a chance above 0", "Give that of the arm received.")
        received = timeline.arm[:, None] == np.arange(len(timeline.arms))
        chances = np.where(received, column[:, None], np.nan)
    return np.where(patients.available, chances, np.nan)


def treated_chance(trial: Trial, k: int, training: Bools) -> Floats:
    """The chance of not leaving at decision k (from 0), untreated, from the ``training`` rows."""
    if (trial.timelines[k].arm[training] >= 0).all():
        return np.ones(len(training))
    counts = _counts_among_like_patients(trial, k, training)
    return np.maximum(1 - counts[:, 0] / np.maximum(counts.sum(axis=1), 1), LEAST_CHANCE)


def _counts_among_like_patients(trial: Trial, k: int, training: Bools) -> Floats:
    """How many with the same open arms as each patient left untreated, and then got each arm."""
    timeline = trial.timelines[k]
    group = ArmOptions.observe(trial, k).groups(trial.patients_at(k))[1]
    counts = np.zeros((group.max() + 1, len(timeline.arms) + 1))
    np.add.at(counts, (group[training], timeline.arm[training] + 1), 1)
    return counts[group]


def _for_stage(propensity: Any, trial: Trial, k: int) -> Any:
    n_stages, listed = len(trial.stages), isinstance(propensity, list | tuple)
    if listed and len(propensity) != n_stages:
        raise ValueError(
            f"A list for propensity needs one entry per stage, so {n_stages}, not "
            f"{len(propensity)}. Known chances are a dict, such as {{'A': 0.5, 'B': 0.5}}."
        )
    propensity = propensity[k] if listed else propensity
    if isinstance(propensity, str) and propensity == LOGISTIC and LOGISTIC not in trial._frame:
        from sklearn.linear_model import LogisticRegression

        return LogisticRegression(max_iter=1000)
    if isinstance(propensity, str) and n_stages > 1 and not listed:
        raise ValueError("With several stages, give propensity a list of one column per stage.")
    if not (
        propensity is None or isinstance(propensity, Mapping | str) or hasattr(propensity, "fit")
    ):
        raise ValueError(
            "propensity must be None for sample proportions, a dict from arm to chance, the column "
            "with the chance of the arm received, 'logistic' or a classifier, not "
            f"{type(propensity).__name__}."
        )
    return propensity


def _known(given: Mapping[Any, float], arms: list[Any], available: Bools, k: int) -> Floats:
    if absent := [arm for arm in arms if arm not in given]:
        raise ValueError(f"propensity has no chance for arm {listing(absent)} of stage {k + 1}.")
    for arm in arms:
        check_positive(f"The chance of arm {show(arm)}", given[arm], most=1)
    chances = available * np.array([given[arm] for arm in arms], dtype=float)
    totals = chances.sum(axis=1)
    if (wrong := abs(totals - 1) > 0.011).any():
        raise ValueError(
            f"The chances of the arms open to a patient at stage {k + 1} add up to "
            f"{totals[wrong][0]:.4g}, not 1. If they differ between patients, give a column."
        )
    return chances / totals[:, None]


def _fitted(
    classifier: Any, patients: Patients, arm: np.ndarray, training: Bools, seed: int
) -> Floats:
    if isinstance(classifier, type) or not (
        is_classifier(classifier) and hasattr(classifier, "predict_proba")
    ):
        raise ValueError(
            f"A propensity model needs predict_proba, as LogisticRegression() has: {classifier!r}."
        )
    chances, X = patients.available.astype(float), patients.features.to_numpy()
    if X.shape[1] == 0:
        raise ValueError("A propensity model needs covariates. Use propensity=None.")
    if len(np.unique(arm[training])) > 1:
        # In standard units, so that a classifier's penalty does not depend on the user's.
        spread = X[training].std(axis=0)
        X = (X - X[training].mean(axis=0)) / np.where(spread > 0, spread, 1)
        model = seeded_clone(classifier, seed).fit(X[training], arm[training])
        chances[:, model.classes_] *= np.maximum(model.predict_proba(X), 1e-300)
    chances /= chances.sum(axis=1, keepdims=True)
    if low := int(((chances < LEAST_CHANCE) & patients.available).any(axis=1).sum()):
        warn(
            f"The fitted chance of an arm was below {LEAST_CHANCE} for {counted(low, 'patient')}, "
            "and was raised to that. The data say little about that arm for such patients.",
            WeightWarning,
        )
    return np.maximum(chances, LEAST_CHANCE)
