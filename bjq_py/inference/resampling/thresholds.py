"""Threshold utility analysis: how the better arm depends on the weights that a patient gives."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.columns import codes_of
from bjq_py.checks.messages import listing
from bjq_py.checks.settings import RandomState, check_confidence, check_count, draw_seed
from bjq_py.checks.warning import located
from bjq_py.exceptions import DataWarning
from bjq_py.inference.resampling.intervals import cluster_widening, percentile_intervals
from bjq_py.inference.resampling.resamples import (
    ResampleSize,
    later_choices,
    leads,
    pilot_resamples,
    resample,
    resample_size,
)
from bjq_py.learners.weighted_q import LinearQ, WeightedQLearner
from bjq_py.nuisance.weights.caps import CAP_FOR_ESTIMATES
from bjq_py.trial.design import KAPLAN_MEIER, CensoringName
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.stage import as_names
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial, check_trial, stage_position

NEITHER = "neither"


def threshold_analysis(
    trial: Trial,
    objective: Objective | None = None,
    patient: Mapping[Any, Any] | pd.Series | pd.DataFrame | None = None,
    *,
    stage: int = 1,
    arms: Sequence[Any] | None = None,
    grid: int | Sequence[float] = 21,
    censoring: CensoringName | Literal["pooled"] = KAPLAN_MEIER,
    max_censoring_weight: float = CAP_FOR_ESTIMATES,
    n_resamples: int = 500,
    m: ResampleSize = "auto",
    confidence: float = 0.9,
    random_state: RandomState = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Compare two arms for one patient over a grid of those arms' weights.

    The fit is that of ``WeightedQLearner``. Its Q-values are linear in a stage's own weights, so
    each resample is fitted once for the whole grid. ``plot_thresholds`` draws the result.

    Parameters
    ----------
    trial : Trial
    objective : QualityAdjusted, RestrictedMean or TotalOutcome, optional
        It gives the horizon, and the weights of the later stages.
    patient : dict, Series or one-row DataFrame, optional
        The stage's history. It may be left out where that is empty.
    stage : int, default=1
    arms : pair of arm labels, optional
        By default, the two arms that are open to the patient.
    grid : int or list of float, default=21
        How many weights from 0 to 1, or the weights themselves.
    censoring, max_censoring_weight
        As for ``WeightedQLearner``.
    n_resamples, m, random_state, n_jobs
        As for ``bootstrap``.
    confidence : float, default=0.9
        The level of each point's own interval.

    Returns
    -------
    DataFrame
        One row per pair of weights: ``arm``, ``other_arm``, their ``weight`` and ``other_weight``,
        the ``contrast`` (the first's Q-value less the other's) with its ``std_error``, ``low`` and
        ``high``, and which arm the interval ``favours``, or "neither". ``indifferent_at`` is the
        other weight at which the contrast is 0, given this ``weight``. ``attrs`` has the
        ``objective``, ``confidence``, ``m``, ``n_resamples`` and ``n_failed``.

    References
    ----------
    Glasziou PP, Simes RJ, Gelber RD (1990). Quality adjusted survival analysis. *Stat Med*
    9(11):1259-1276.

    Johnson GS (2016). Quality adjusted Q-learning and conditional structural mean models for
    optimizing dynamic treatment regimes. PhD dissertation, University of Pittsburgh.

    Examples
    --------
    >>> from bjq_py import QualityAdjusted, datasets, threshold_analysis
    >>> trial = datasets.simulate_remission_trial(random_state=0).trial
    >>> utilities = [{"standard": 0.7, "intensive": 0.5}, {"chemotherapy": 0.8, "targeted": 0.9}]
    >>> objective = QualityAdjusted(36, utilities)
    >>> patient = {"age": 55, "wbc": 12}
    >>> table = threshold_analysis(
    ...     trial, objective, patient, grid=3, n_resamples=40, m=None, random_state=0
    ... )
    >>> table[["weight", "other_weight", "contrast", "favours"]].tail(3).round(1)
       weight  other_weight  contrast    favours
    6     1.0           0.0       4.1  intensive
    7     1.0           0.5       2.1    neither
    8     1.0           1.0       0.2    neither
    """
    check_trial(trial, "threshold_analysis")
    check_confidence(confidence)
    weights = _read_grid(grid)
    seed = draw_seed(random_state)
    k = stage_position(stage, len(trial.stages))
    regime = WeightedQLearner(
        objective=objective,
        censoring=censoring,
        max_censoring_weight=max_censoring_weight,
        random_state=seed,
    ).fit(trial)
    x, available = _read_patient(regime, k, patient)
    labels = trial.arms(stage)
    pair = _read_pair(arms, labels, available)

    with located(ignore=(DataWarning,)):
        training = Training.of(trial, regime.objective_, seed, design=regime.design_)
    later_leads = partial(_later_leads, regime, training, k=k, seed=seed, n_jobs=n_jobs)
    size = resample_size(m, len(trial), later_leads)
    refits, errors = resample(
        partial(_refit, regime, training),
        trial.sample,
        m=size,
        n_resamples=n_resamples,
        seed=seed,
        n_jobs=n_jobs,
    )

    # Q(arm) = its weight x the time in this stage + the value of the later stages, so
    #     contrast = weight x time - other weight x other time + the difference in later values
    # (docs/methods.md, equation 16). Both parts are by fit and arm, with the whole trial's first.
    fits = [regime.stages_[k].rule, *(by_stage[k] for by_stage in refits)]
    time = np.array([fit.stage_time[pair] @ x for fit in fits])
    later_value = np.array([fit.later[pair] @ x for fit in fits])
    later_difference = later_value[:, :1] - later_value[:, 1:]
    points = np.array(list(product(weights, weights)))
    contrasts = (time * [1, -1]) @ points.T + later_difference
    intervals = percentile_intervals(
        contrasts,
        pd.RangeIndex(len(points)),
        confidence=confidence,
        widening=cluster_widening(trial.timelines[k], confidence)[pair].max(),
    )

    arm = labels[pair[0]]
    other_arm = labels[pair[1]]
    weight, other_weight = points.T
    table = pd.DataFrame(
        {"arm": arm, "other_arm": other_arm, "weight": weight, "other_weight": other_weight}
    )
    table = table.join(intervals.rename(columns={"estimate": "contrast"}))
    favoured = np.select([intervals["low"] > 0, intervals["high"] < 0], [0, 1], default=2)
    table["favours"] = np.array([arm, other_arm, NEITHER], dtype=object)[favoured]
    arms_time, others_time = time[0]
    table["indifferent_at"] = (weight * arms_time + later_difference[0]) / (others_time or np.nan)
    table.attrs = {
        "objective": str(regime.objective_),
        "confidence": confidence,
        "m": size,
        "n_resamples": len(refits),
        "n_failed": len(errors),
    }
    return table


def _read_grid(grid: Any) -> Floats:
    """The weights to try, from their number or from a list."""
    if np.ndim(grid) == 0:
        check_count("grid", grid, least=2)
        # Rounded, so that a row can be looked up by a weight such as 0.3.
        return np.linspace(0, 1, grid).round(12)
    weights = np.unique(np.asarray(grid, dtype=float))
    if not len(weights) or not ((weights >= 0) & (weights <= 1)).all():
        raise ValueError(f"The grid's weights must be from 0 to 1, not {listing(weights, 20)}.")
    return weights


def _read_patient(regime: WeightedQLearner, k: int, patient: Any) -> tuple[Floats, Bools]:
    """The patient's row of the design matrix at stage k, and which arms are open to them."""
    if isinstance(patient, pd.DataFrame):
        table = patient
    elif isinstance(patient, pd.Series | Mapping):
        table = pd.DataFrame([dict(patient)])
    elif patient is None:
        table = pd.DataFrame([{}])
    else:
        raise ValueError("patient must be a dict, a Series or a one-row DataFrame.")
    horizon = regime.objective_.cutoff
    with located(f"The patient at stage {k + 1}"):
        history = regime.stages_[k].history.read(table, horizon)
    if len(table) != 1 or not (history.start < horizon).any():
        raise ValueError("patient must be one patient, who reaches the stage before the horizon.")
    return np.r_[1.0, history.features.to_numpy()[0]], history.available[0]


def _read_pair(arms: Any, labels: list[Any], available: Bools) -> list[int]:
    """The positions of the two arms to compare, which by default are the open ones."""
    open_arms = np.flatnonzero(available).tolist()
    pair = open_arms if arms is None else codes_of(pd.Series(as_names(arms)), labels).tolist()
    if len(pair) != 2 or len(set(pair) & set(open_arms)) != 2:
        raise ValueError(
            "arms= must name two of those open to this patient: "
            f"{listing(labels[arm] for arm in open_arms)}."
        )
    return pair


def _later_leads(
    regime: WeightedQLearner, training: Training, *, k: int, seed: int, n_jobs: int | None
) -> list[Floats]:
    """The best arm's ``leads`` at each choice after stage k, in the whole trial and in a pilot."""
    later = later_choices(training.trial, k)
    if not later:
        return []
    refit = partial(_refit, regime, training)
    fits = [[fitted.rule for fitted in regime.stages_]]
    fits += pilot_resamples(refit, training.trial, seed=seed, n_jobs=n_jobs)
    by_stage = []
    for j in later:
        q_values = [fit[j].decide(training.patients[j])[0] for fit in fits]
        by_stage.append(leads(np.array(q_values)))
    return by_stage


def _refit(regime: WeightedQLearner, training: Training, rows: Ints) -> list[LinearQ]:
    """Learn from the rows of a resample. Histories are read again only if something was imputed."""
    if not training.share_incomplete:
        return regime.learn(training.take(rows))
    trial = training.trial.take(rows)
    imputed_anew = Training.of(trial, training.objective, training.seed, design=training.design)
    return regime.learn(imputed_anew)
