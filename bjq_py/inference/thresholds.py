"""Threshold utility analysis: how the better arm depends on the weights that a patient gives."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.checks.columns import codes_of
from bjq_py.checks.messages import listing, located
from bjq_py.checks.settings import check_confidence, check_count, draw_seed
from bjq_py.inference.bootstrap import interval_table
from bjq_py.inference.resampling import PILOT_RESAMPLES, leads, resample, resample_size
from bjq_py.exceptions import DataWarning
from bjq_py.learners.weighted_q import LinearQ, WeightedQLearner
from bjq_py.trial.history import Patients, learn_history
from bjq_py.trial.objectives import Objective
from bjq_py.trial.stage import as_names
from bjq_py.trial.trial import Trial, check_trial, stage_position

NEITHER = "neither"


def threshold_analysis(
    trial: Trial,
    objective: Objective | None = None,
    patient: Any = None,
    *,
    stage: int = 1,
    arms: Sequence[Any] | None = None,
    grid: int | Sequence[float] = 21,
    censoring: str = "kaplan-meier",
    n_resamples: int = 500,
    m: int | str | None = "auto",
    confidence: float = 0.9,
    random_state: Any = None,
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
    censoring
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
    """
    check_trial(trial, "threshold_analysis")
    check_confidence(confidence)
    weights, seed, k = (
        _weights(grid),
        draw_seed(random_state),
        stage_position(stage, len(trial.stages)),
    )
    regime = WeightedQLearner(objective=objective, censoring=censoring, random_state=seed).fit(
        trial
    )
    x, pair = _profile(regime, k, patient, arms)
    with located(ignore=(DataWarning,)):
        patients = [learn_history(trial, j, seed)[1] for j in range(len(trial.stages))]
    refit = partial(_refit, regime, trial, patients, seed)

    def later_leads() -> list[Floats]:
        later = [j for j in range(k + 1, len(patients)) if len(trial.arms(j + 1)) > 1]
        pilot = (
            resample(refit, trial, len(trial), PILOT_RESAMPLES, seed + 1, n_jobs)[0]
            if later
            else []
        )
        fits = [regime._rules, *pilot]
        return [leads(np.array([rules[j].decide(patients[j])[0] for rules in fits])) for j in later]

    size = resample_size(m, len(trial), later_leads)
    fits, errors = resample(refit, trial, size, n_resamples, seed, n_jobs)
    own, later = (
        np.array([getattr(rules[k], part)[pair] @ x for rules in [regime._rules, *fits]])
        for part in ("own", "later")
    )
    points, offset = np.array(list(product(weights, weights))), later[:, :1] - later[:, 1:]
    table = interval_table(
        own * [1, -1] @ points.T + offset, confidence, pd.RangeIndex(len(points))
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
        read = regime._histories[k].read(table)
    if len(table) != 1 or not (read.start < regime.objective_.cutoff).any():
        raise ValueError("patient must be one patient, who reaches the stage before the horizon.")
    labels, is_open = regime._arms[k], np.flatnonzero(read.available[0]).tolist()
    pair = is_open if arms is None else codes_of(pd.Series(as_names(arms)), labels).tolist()
    if len(pair) != 2 or len(set(pair) & set(is_open)) != 2:
        raise ValueError(
            "arms= must name two of those open to this patient: "
            f"{listing(labels[a] for a in is_open)}."
        )
    return np.r_[1.0, read.features.to_numpy()[0]], pair


def _refit(
    regime: WeightedQLearner, trial: Trial, patients: list[Patients], seed: int, part: Trial
) -> list[LinearQ]:
    """Learn from a resample. Histories are read again only if something was imputed."""
    if any(regime.n_imputed_.values()):
        return regime._learn(
            part, [learn_history(part, k, seed)[1] for k in range(len(patients))], seed
        )
    taken = [
        read.take(np.searchsorted(whole.rows, part._taken[own.rows]))
        for whole, own, read in zip(trial.timelines, part.timelines, patients, strict=True)
    ]
    return regime._learn(part, taken, seed)
