"""Bootstrap intervals for contrasts and coefficients, and the stability of recommendations."""

from functools import partial

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.columns import as_times, require_columns
from bjq_py.checks.settings import RandomState, check_confidence, draw_seed
from bjq_py.inference.policies import recommended_codes
from bjq_py.inference.regimes import Learnable, fitted_copy, for_parts, has_rules
from bjq_py.inference.resampling.intervals import cluster_widening
from bjq_py.inference.resampling.resamples import (
    ResampleSize,
    later_choices,
    leads,
    pilot_resamples,
    resample,
    resample_size,
)
from bjq_py.inference.resampling.result import Bootstrap, StageFit
from bjq_py.learners.base import Learner, QValueLearner
from bjq_py.trial.follow_up.support import settle_objective
from bjq_py.trial.trial import Trial, check_trial, stage_position

# Enough to give the share of patients near indifference a standard error of about 0.01.
_MOST_PILOT_PATIENTS = 2000


def bootstrap(
    learner: Learnable,
    trial: Trial,
    patients: pd.DataFrame | Trial | None = None,
    *,
    stage: int = 1,
    n_resamples: int = 500,
    m: ResampleSize = "auto",
    confidence: float = 0.95,
    random_state: RandomState = None,
    n_jobs: int | None = None,
) -> Bootstrap:
    """Learn the whole regime again on resamples of the patients, and give percentile intervals.

    Imputation and tuning are repeated in each resample. An interval is for what the learner
    estimates, which boosting shrinks toward zero. For intervals to publish, use a model that does
    not shrink: ``"linear"``, ``"cox"`` or ``WeightedQLearner``. The others warn.

    Parameters
    ----------
    learner : learner
    trial : Trial
    patients : DataFrame or Trial, optional
        Whose contrasts and recommendations to follow. By default, the trial's own patients.
    stage : int, default=1
    n_resamples : int, default=500
    m : int, "auto" or None, default="auto"
        The patients in each resample. None is the ordinary bootstrap, which can be too narrow at an
        early stage when many patients are near indifference at a later one. "auto" takes fewer
        patients the more of those there are, and all of them at the last stage.
    confidence : float, default=0.95
    random_state : int or NumPy generator, optional
    n_jobs : int, optional
        Workers for the resamples. The result does not depend on it.

    Returns
    -------
    Bootstrap

    References
    ----------
    Chakraborty B, Laber EB, Zhao Y (2013). Inference for optimal dynamic treatment regimes using an
    adaptive m-out-of-n bootstrap scheme. *Biometrics* 69(3):714-723.

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, bootstrap, datasets
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> learner = QLearner("linear", objective=RestrictedMean(9))
    >>> patient = trial.frame.head(1)
    >>> resampled = bootstrap(learner, trial, patient, n_resamples=40, random_state=0)
    >>> resampled.contrast(1, 0).round(1)
       estimate  std_error  low  high
    0       0.1        0.0  0.1   0.2
    """
    check_trial(trial, "bootstrap")
    check_confidence(confidence)
    if isinstance(learner, type) or not isinstance(learner, Learnable):
        raise ValueError(f"bootstrap takes a learner, such as QLearner(), not {learner!r}.")
    seed = draw_seed(random_state)
    k = stage_position(stage, len(trial.stages))
    objective = settle_objective(getattr(learner, "objective", None), trial)
    learner = for_parts(learner, objective, seed)
    followed = _reaching_stage(trial if patients is None else patients, trial, k)
    regime = fitted_copy(learner, trial)
    whole_fit = _read_fits(regime, trial, {k: followed})[k]

    later_leads = partial(_later_leads, learner, regime, trial, k=k, seed=seed, n_jobs=n_jobs)
    size = resample_size(m, len(trial), later_leads)
    refits, errors = resample(
        partial(_refit, learner, trial, {k: followed}),
        trial.sample,
        m=size,
        n_resamples=n_resamples,
        seed=seed,
        n_jobs=n_jobs,
    )

    start = trial.stages[k].start
    before_horizon = np.ones(len(followed), dtype=bool)
    if start in followed.columns:
        before_horizon = as_times(followed[start]) < objective.cutoff
    return Bootstrap(
        regime=regime,
        stage=k + 1,
        m=size,
        errors=errors,
        confidence=confidence,
        _objective=objective,
        _arms=pd.Index(trial.arms(stage), tupleize_cols=False),
        _index=followed.index,
        _before_horizon=before_horizon,
        _widening=cluster_widening(trial.timelines[k], confidence),
        _fits=[whole_fit, *(by_stage[k] for by_stage in refits)],
    )


def _reaching_stage(patients: pd.DataFrame | Trial, trial: Trial, k: int) -> pd.DataFrame:
    """The rows of the patients who reached stage k. Without its start column, all did."""
    table = patients.frame if isinstance(patients, Trial) else patients
    require_columns(table, [])
    start = trial.stages[k].start
    if start is None or start not in table.columns:
        return table
    return table[~np.isnan(as_times(table[start], allow_missing=True))]


def _read_fits(
    regime: Learnable, trial: Trial, tables: dict[int, pd.DataFrame]
) -> dict[int, StageFit]:
    """What a regime says of some patients at each of some stages. Both dicts are by position."""
    fits = {}
    for k, table in tables.items():
        arms = trial.timelines[k].arms
        if has_rules(regime):
            decisions = regime.decisions(table, k + 1)
            values = decisions.values
            best = decisions.best
            coefficients = regime.linear_terms(k)
        else:
            best = recommended_codes(regime.recommend(table, stage=k + 1), table, arms=arms, k=k)
            values = np.eye(len(arms))[best]
            coefficients = {}
        if hasattr(regime, "q_values") and not isinstance(regime, QValueLearner):
            q_values = regime.q_values(table, stage=k + 1)
            values = q_values.reindex(columns=arms).to_numpy(dtype=float)
        fits[k] = StageFit(values, best, coefficients)
    return fits


def _refit(
    learner: Learnable, trial: Trial, tables: dict[int, pd.DataFrame], rows: Ints
) -> dict[int, StageFit]:
    """Learn from the rows of a resample, and apply that regime to the tables."""
    if isinstance(learner, Learner) and not learner.takes_rows_as_given:
        # It would sort them itself, which takes longer once they are read.
        rows = rows[trial.sample.take(rows).order]
    regime = fitted_copy(learner, trial.take(rows))
    return _read_fits(regime, trial, tables)


def _later_leads(
    learner: Learnable, regime: Learnable, trial: Trial, *, k: int, seed: int, n_jobs: int | None
) -> list[Floats]:
    """The best arm's ``leads`` at each choice after stage k, in the whole trial and in a pilot."""
    later = later_choices(trial, k)
    if not later:
        return []
    step = int(np.ceil(len(trial) / _MOST_PILOT_PATIENTS))
    subsample = trial.take(trial.sample.order[::step])
    tables = {j: subsample.patients_at(j) for j in later}
    refit = partial(_refit, learner, trial, tables)
    fits = [_read_fits(regime, trial, tables)]
    fits += pilot_resamples(refit, trial, seed=seed, n_jobs=n_jobs)
    by_stage = []
    for j in later:
        values = np.array([fit[j].values for fit in fits])
        by_stage.append(leads(values - _costs_to_subtract(regime, j)))
    return by_stage


def _costs_to_subtract(regime: Learnable, k: int) -> Floats | float:
    """What the choice at stage k takes off the Q-values. Other regimes' values are net already."""
    if not (has_rules(regime) and isinstance(regime, QValueLearner)):
        return 0.0
    costs = regime.stages_[k].costs
    return 0.0 if costs is None else costs * regime.objective_.direction
