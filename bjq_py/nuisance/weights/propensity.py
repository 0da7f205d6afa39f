"""The chance of each arm, given the history: known, a sample proportion, or fitted."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.validation import has_fit_parameter

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.averaging.fits import fit_averaged_propensity
from bjq_py.checks.columns import as_numbers, refuse, require_columns
from bjq_py.checks.messages import counted, listing
from bjq_py.checks.phrases import setting, show
from bjq_py.checks.settings import check_positive, seeded_clone
from bjq_py.checks.warning import warn
from bjq_py.exceptions import WeightWarning
from bjq_py.survival.censored import unit_mean
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.design import Propensity
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.sampling.strata import proportions_within_strata
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial

LOGISTIC, AUTO = "logistic", "auto"
Source = Literal["proportions", "supplied", "fitted"]
# What "auto" stands for, unless a column has that name.
AUTO_MODEL: Any = object()


def fit_propensity(
    training: Training,
    k: int,
    patients: StageFeatures,
    among: Bools,
    min_propensity: float | None = None,
) -> Floats:
    """The propensity scores of those who reached stage k, by patient and arm, if they are treated.

    A score is NaN for a closed arm, and where only that of the arm given is known. Whatever is
    estimated is learned ``among`` some of the patients. A fitted score is raised to
    ``min_propensity``, which is by default the design's.
    """
    trial = training.trial
    timeline = trial.timelines[k]
    given = propensity_at(training.design.propensity, trial, k)
    if min_propensity is None:
        min_propensity = training.design.min_propensity
    if given is None:
        propensity = sample_proportions(timeline, among)
    elif isinstance(given, Mapping):
        propensity = _known(given, timeline.arms, patients.available, k)
    elif given is AUTO_MODEL:
        propensity = _raised(auto_propensity(patients, timeline, among), min_propensity)
    elif hasattr(given, "fit"):
        propensity = _raised(
            _fitted(given, patients, timeline, among, training.seed), min_propensity
        )
    else:
        table = trial.patients_at(k)
        require_columns(table, [given])
        column = as_numbers(table[given])
        wrong = (timeline.arm >= 0) & ~((column > 0) & (column <= 1))
        refuse(
            table[given], wrong, "is not a probability above 0", "Give that of the arm received."
        )
        received = timeline.arm[:, None] == np.arange(len(timeline.arms))
        propensity = np.where(received, column[:, None], np.nan)
    return np.where(patients.available, propensity, np.nan)


def treatment_weight(propensity: Floats, arm: Ints) -> Floats:
    """One over the chance of the arm received. It is 0 if none was, or its chance is unknown."""
    return np.nan_to_num((arm >= 0) / propensity[np.arange(len(arm)), arm])


def sample_proportions(timeline: StageTimeline, among: Bools) -> Floats:
    """Each arm's share of the treated patients of the same group, or NaN if none of them got it."""
    totals = group_totals(timeline, among)[:, 1:]
    unknown = np.full(totals.shape, np.nan)
    pooled = np.divide(totals, totals.sum(axis=1, keepdims=True), out=unknown, where=totals > 0)
    return proportions_within_strata(pooled, timeline, among) if timeline.is_stratified else pooled


def group_totals(timeline: StageTimeline, among: Bools) -> Floats:
    """The weight in each patient's group of those who left untreated, and then of each arm."""
    totals = np.zeros((timeline.group.max(initial=0) + 1, len(timeline.arms) + 1))
    np.add.at(
        totals, (timeline.group[among], timeline.arm[among] + 1), timeline.sample.weight[among]
    )
    return totals[timeline.group]


def propensity_source(propensity: Propensity, trial: Trial, k: int) -> Source:
    """Where the chances of stage k come from."""
    given = propensity_at(propensity, trial, k)
    fitted = given is AUTO_MODEL or hasattr(given, "fit")
    return "proportions" if given is None else "fitted" if fitted else "supplied"


def is_fitted_propensity(training: Training, k: int) -> bool:
    """Whether the propensity scores of stage k come from a model, as in an observational study."""
    return propensity_source(training.design.propensity, training.trial, k) == "fitted"


def is_averaged(propensity: Propensity, trial: Trial, k: int) -> bool:
    """Whether the chances of stage k come from "auto"."""
    return propensity_at(propensity, trial, k) is AUTO_MODEL


def propensity_at(propensity: Any, trial: Trial, k: int) -> Any:
    """What is given for stage k, with a model in place of its name."""
    n_stages, listed = len(trial.stages), isinstance(propensity, list | tuple)
    if listed and len(propensity) != n_stages:
        raise ValueError(
            f"A list for propensity needs one entry per stage, so {n_stages}, not "
            f"{len(propensity)}. Known probabilities are a dict, such as "
            "{'A': 0.5, 'B': 0.5}."
        )
    propensity = propensity[k] if listed else propensity
    if isinstance(propensity, str) and propensity == AUTO and AUTO not in trial.columns:
        return AUTO_MODEL
    if isinstance(propensity, str) and propensity == LOGISTIC and LOGISTIC not in trial.columns:
        from sklearn.linear_model import LogisticRegression

        return LogisticRegression(max_iter=1000)
    if isinstance(propensity, str) and n_stages > 1 and not listed:
        raise ValueError("With several stages, give propensity a list of one column per stage.")
    return propensity


def _known(given: Mapping[Any, float], arms: list[Any], available: Bools, k: int) -> Floats:
    if absent := [arm for arm in arms if arm not in given]:
        raise ValueError(
            f"propensity has no probability for arm {listing(absent)} of stage {k + 1}."
        )
    for arm in arms:
        check_positive(f"The probability of arm {show(arm)}", given[arm], most=1)
    propensity = available * np.array([given[arm] for arm in arms], dtype=float)
    totals = propensity.sum(axis=1)
    if (wrong := abs(totals - 1) > 0.011).any():
        raise ValueError(
            f"The probabilities of the arms open to a patient at stage {k + 1} add up to "
            f"{totals[wrong][0]:.4g}, not 1. If they differ between patients, give a column."
        )
    return propensity / totals[:, None]


def _fitted(
    classifier: Any, patients: StageFeatures, timeline: StageTimeline, among: Bools, seed: int
) -> Floats:
    if isinstance(classifier, type) or not (
        is_classifier(classifier) and hasattr(classifier, "predict_proba")
    ):
        raise ValueError(
            f"A propensity model needs predict_proba, as LogisticRegression() has: {classifier!r}."
        )
    propensity, X = patients.available.astype(float), patients.features.to_numpy()
    if X.shape[1] == 0:
        raise ValueError("A propensity model needs covariates. Use propensity=None.")
    order = timeline.sample.order
    rows = order[(among & (timeline.arm >= 0))[order]]
    if len(np.unique(timeline.arm[rows])) > 1:
        # In standard units, so that a classifier's penalty does not depend on the user's.
        spread, weight = X[rows].std(axis=0), unit_mean(timeline.sample.weight[rows])
        X = (X - X[rows].mean(axis=0)) / np.where(spread > 0, spread, 1)
        weights = {} if (weight == 1).all() else {"sample_weight": weight}
        if weights and not has_fit_parameter(classifier, "sample_weight"):
            raise ValueError(
                f"{classifier!r} takes no weights. Use " + setting("propensity", AUTO) + "."
            )
        model = seeded_clone(classifier, seed).fit(X[rows], timeline.arm[rows], **weights)
        propensity[:, model.classes_] *= np.maximum(model.predict_proba(X), 1e-300)
    return np.where(patients.available, propensity / propensity.sum(axis=1, keepdims=True), np.nan)


def auto_propensity(patients: StageFeatures, timeline: StageTimeline, among: Bools) -> Floats:
    """The propensity scores of "auto": a multinomial logistic model, by model averaging."""
    order, sample = timeline.sample.order, timeline.sample
    chosen = among & (timeline.arm >= 0) & (patients.available.sum(axis=1) > 1)
    # A patient who got a closed arm tells nothing of the choice among the open ones.
    chosen &= patients.available[np.arange(len(order)), timeline.arm]
    if not chosen.any():
        return patients.available / patients.available.sum(axis=1, keepdims=True)
    X, cluster = patients.features.to_numpy(), sample.cluster if sample.clustered else None
    return fit_averaged_propensity(
        X, timeline.arm, patients.available, sample.weight, cluster, order[chosen[order]]
    )


def _raised(propensity: Floats, least: float) -> Floats:
    if low := int((propensity < least).any(axis=1).sum()):
        warn(
            f"The fitted propensity score of an arm was below {least} for "
            f"{counted(low, 'patient')}, and was raised to that ("
            + setting("min_propensity")
            + "). The data say little about that arm for them.",
            WeightWarning,
            kind="raised propensity scores",
            size=low,
        )
    return np.maximum(propensity, least)
