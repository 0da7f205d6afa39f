"""Threshold utility analysis: how the better arm depends on the weights that a patient gives."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.columns import codes_of
from bjq_py.checks.messages import listing
from bjq_py.checks.settings import RandomState, check_confidence, check_count, draw_seed
from bjq_py.checks.warning import located
from bjq_py.exceptions import DataWarning
from bjq_py.inference.resampling.bootstrap import interval_table
from bjq_py.inference.resampling.resamples import (
    PILOT_RESAMPLES,
    ResampleSize,
    margins,
    resample,
    resample_size,
    widening,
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
        Of each point's own interval.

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
    weights, seed, k = (
        _weights(grid),
        draw_seed(random_state),
        stage_position(stage, len(trial.stages)),
    )
    regime = WeightedQLearner(
        objective=objective,
        censoring=censoring,
        max_censoring_weight=max_censoring_weight,
        random_state=seed,
    ).fit(trial)
    x, pair = _profile(regime, k, patient, arms)
    with located(ignore=(DataWarning,)):
        training = Training.of(trial, regime.objective_, seed, design=regime.design_)
    refit, whole = partial(_refit, regime, training), [each.rule for each in regime.stages_]

    def later_margins() -> list[Floats]:
        later = [j for j in range(k + 1, len(whole)) if len(trial.arms(j + 1)) > 1]
        if not later:
            return []
        pilot = resample(refit, trial.sample, len(trial), PILOT_RESAMPLES, seed + 1, n_jobs)[0]
        return [
            margins(np.array([fit[j].decide(training.patients[j])[0] for fit in [whole, *pilot]]))
            for j in later
        ]

    size = resample_size(m, len(trial), later_margins)
    fits, errors = resample(refit, trial.sample, size, n_resamples, seed, n_jobs)
    own, later = (
        np.array([getattr(rules[k], part)[pair] @ x for rules in [whole, *fits]])
        for part in ("own", "later")
    )
    points, offset = np.array(list(product(weights, weights))), later[:, :1] - later[:, 1:]
    wider = widening(trial, k, confidence)[pair].max()
    table = interval_table(
        own * [1, -1] @ points.T + offset, confidence, pd.RangeIndex(len(points)), wider
    )
    first, other = (trial.arms(stage)[arm] for arm in pair)
    favours = np.array([NEITHER, first, other], dtype=object)[
        (table["low"] > 0) + 2 * (table["high"] < 0)
    ]
    result = pd.DataFrame(
        {"arm": first, "other_arm": other, "weight": points[:, 0], "other_weight": points[:, 1]}
    ).join(table.rename(columns={"estimate": "contrast"}))
    result["favours"] = favours
    result["indifferent_at"] = (points[:, 0] * own[0, 0] + offset[0]) / (own[0, 1] or np.nan)
    result.attrs = {
        "objective": str(regime.objective_), "confidence": confidence, "m": size,
        "n_resamples": len(fits), "n_failed": len(errors),
    }  # fmt: skip
    return result


def _weights(grid: Any) -> Floats:
    if np.ndim(grid) == 0:
        check_count("grid", grid, least=2)
        return np.linspace(0, 1, grid).round(12)
    weights = np.unique(np.asarray(grid, dtype=float))
    if not len(weights) or not ((weights >= 0) & (weights <= 1)).all():
        raise ValueError(f"The grid's weights must be from 0 to 1, not {listing(weights, 20)}.")
    return weights


def _profile(regime: WeightedQLearner, k: int, patient: Any, arms: Any) -> tuple[Floats, list[int]]:
    """The patient's row of the design, and the positions of the two arms."""
    if not isinstance(patient, pd.DataFrame | pd.Series | Mapping | None):
        raise ValueError("patient must be a dict, a Series or a one-row DataFrame.")
    table = (
        patient
        if isinstance(patient, pd.DataFrame)
        else pd.DataFrame([dict({} if patient is None else patient)])
    )
    with located(f"The patient at stage {k + 1}"):
        read = regime.stages_[k].history.read(table, regime.objective_.cutoff)
    if len(table) != 1 or not (read.start < regime.objective_.cutoff).any():
        raise ValueError("patient must be one patient, who reaches the stage before the horizon.")
    labels, is_open = regime.stages_[k].arms, np.flatnonzero(read.available[0]).tolist()
    pair = is_open if arms is None else codes_of(pd.Series(as_names(arms)), labels).tolist()
    if len(pair) != 2 or len(set(pair) & set(is_open)) != 2:
        raise ValueError(
            "arms= must name two of those open to this patient: "
            f"{listing(labels[a] for a in is_open)}."
        )
    return np.r_[1.0, read.features.to_numpy()[0]], pair


def _refit(regime: WeightedQLearner, training: Training, rows: Ints) -> list[LinearQ]:
    """Learn from a resample. Histories are read again only if something was imputed."""
    if training.share_incomplete:
        return regime.learn(
            Training.of(
                training.trial.take(rows), training.objective, training.seed, design=training.design
            )
        )
    return regime.learn(training.take(rows))
