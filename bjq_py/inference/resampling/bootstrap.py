"""Bootstrap intervals for contrasts and coefficients, and the stability of recommendations."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.columns import as_times, require_columns
from bjq_py.checks.messages import counted, listing
from bjq_py.checks.phrases import either, setting, show
from bjq_py.checks.settings import RandomState, check_confidence, draw_seed
from bjq_py.checks.warning import warn
from bjq_py.exceptions import IntervalWarning
from bjq_py.inference.policies import recommended_codes
from bjq_py.inference.regimes import Learnable, fitted_copy, for_parts, has_rules
from bjq_py.inference.resampling.resamples import (
    PILOT_RESAMPLES,
    ResampleSize,
    margins,
    resample,
    resample_size,
    widening,
)
from bjq_py.learners.base import Coefficients, Learner, QValueLearner
from bjq_py.trial.follow_up.support import settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial, check_trial, stage_position

_MOST_PILOT_PATIENTS = 2000


@dataclass(frozen=True)
class _Fit:
    scores: Floats
    best: Ints
    coefficients: Coefficients


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """One stage of a regime, learned again on resamples of the patients.

    Attributes
    ----------
    stability : DataFrame
        For each patient who reached the stage, the ``recommended`` arm and the share of resamples
        that ``agree`` with it.
    coefficients : DataFrame
        By arm and term: the ``estimate``, ``std_error``, ``low`` and ``high``.
    regime : learner
        Fitted on the whole trial.
    m : int
        The patients in each resample.
    n_resamples, n_failed : int
        The resamples used, and those left out.
    errors : list of str
        Why each of those failed.
    stage : int
    confidence : float

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, bootstrap, datasets
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> learner = QLearner("linear", objective=RestrictedMean(9))
    >>> patient = trial.frame.head(1)
    >>> resampled = bootstrap(learner, trial, patient, n_resamples=40, random_state=0)
    >>> resampled.stability.round(2)
       recommended  agree
    0            1    1.0
    """

    regime: Learnable
    stage: int
    m: int
    errors: list[str]
    confidence: float
    _objective: Objective
    _arms: pd.Index
    _index: pd.Index
    _before_horizon: Bools
    _widening: Floats
    _fits: list[_Fit]

    @property
    def n_resamples(self) -> int:
        """The resamples that were used."""
        return len(self._fits) - 1

    @property
    def n_failed(self) -> int:
        """The resamples that were left out."""
        return len(self.errors)

    @property
    def stability(self) -> pd.DataFrame:
        """Each patient's arm, and the share of resamples that agree."""
        best = np.array([fit.best for fit in self._fits])
        columns = {"recommended": self._arms[best[0]], "agree": (best[1:] == best[0]).mean(axis=0)}
        return pd.DataFrame(columns, index=self._index)

    @property
    def coefficients(self) -> pd.DataFrame:
        """Intervals for the coefficients of a linear learner."""
        terms = list(self._fits[0].coefficients)
        if not terms:
            raise AttributeError(
                "This learner has no linear coefficients. Use contrast(). With "
                + setting("tailor_on")
                + ", WeightedQLearner and ContrastLearner have them, but QLearner has none."
            )
        values = [[fit.coefficients.get(term, 0.0) for term in terms] for fit in self._fits]
        index = pd.MultiIndex.from_tuples(terms, names=["arm", "term"])
        # Least squares holds a reference level at 0, which is no estimate.
        estimated = np.any(values, axis=0) | self._shrinks
        by_arm = dict(zip(self._arms, self._widening, strict=True))
        wider = np.array([by_arm.get(arm, self._widening.max()) for arm, _ in terms])
        return self._intervals(np.array(values), index, estimated, wider)

    def contrast(self, arm: Any, reference: Any) -> pd.DataFrame:
        """Give each patient's Q-value on one arm less that on another, with its interval.

        Parameters
        ----------
        arm, reference : arm labels

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``low`` and ``high``. NaN if either arm is closed.

        Warns
        -----
        IntervalWarning
            Unless the learner is one whose intervals are known to cover.
        """
        if not hasattr(self.regime, "q_values"):
            raise ValueError(f"{type(self.regime).__name__} has no Q-values. QLearner has.")
        for label in (arm, reference):
            if label not in self._arms:
                raise ValueError(f"There is no arm {show(label)}, only {listing(self._arms, 20)}.")
        first, second = self._arms.get_loc(arm), self._arms.get_loc(reference)
        pairs = np.array([fit.scores[:, [first, second]] for fit in self._fits])
        values = pairs[..., 0] - pairs[..., 1]
        # Q-values that differ by rounding alone are equal.
        values[abs(values) <= 1e-12 * abs(pairs[..., 0])] = 0
        wider = self._widening[[first, second]].max()
        return self._intervals(values, self._index, self._before_horizon & (first != second), wider)

    @property
    def _shrinks(self) -> bool:
        return getattr(self.regime, "shrinks", True)

    def _intervals(
        self, values: Floats, index: pd.Index, uncertain: Bools, wider: Floats | float
    ) -> pd.DataFrame:
        """The table, with no interval where the resamples give an ``uncertain`` value none."""
        table = interval_table(values, self.confidence, index, wider)
        empty = uncertain & (table["high"] - table["low"] <= 1e-12 * table["high"].abs())
        table.loc[empty, ["low", "high"]] = np.nan
        if self._shrinks:
            warn(
                "These intervals are for what this learner estimates. Boosting, forests and "
                "penalties shrink that toward no effect, so they can cover the truth far less than "
                f"{100 * self.confidence:g}% of the time.",
                IntervalWarning,
                kind="shrinkage bias",
                remedy="Those of "
                + either("QLearner('linear'), QLearner('cox')", "--model linear, --model cox")
                + " and WeightedQLearner cover it, where their model holds.",
            )
        if empty.any():
            warn(
                f"Nearly all the resamples give one value in {counted(int(empty.sum()), 'row')}, "
                "which shows a want of data, not certainty. Those rows have no interval.",
                IntervalWarning,
                kind="degenerate intervals",
                size=empty.sum(),
            )
        return table

    def __repr__(self) -> str:
        firm = (self.stability["agree"] >= self.confidence).sum()
        return (
            f"Bootstrap of stage {self.stage}, for the {self._objective}: "
            f"{counted(self.n_resamples, 'resample')} of {self.m} patients, {self.n_failed} failed."
            f"\nAt least {100 * self.confidence:g}% of them agree on the arm for {firm} of "
            f"{counted(len(self._index), 'patient')}."
        )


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
    seed, k = draw_seed(random_state), stage_position(stage, len(trial.stages))
    objective = settle_objective(getattr(learner, "objective", None), trial)
    learner, followed = for_parts(learner, objective, seed), trial if patients is None else patients
    table = _reaching(followed.frame if isinstance(followed, Trial) else followed, trial, k)
    regime = fitted_copy(learner, trial)
    whole = _read_fit(regime, trial, table, k)

    pilot = partial(_later_margins, learner, regime, trial, k, seed + 1, n_jobs)
    size = resample_size(m, len(trial), pilot)
    refit = partial(_refit, learner, trial, {k: table})
    fits, errors = resample(refit, trial.sample, size, n_resamples, seed, n_jobs)
    arms = pd.Index(trial.arms(stage), tupleize_cols=False)
    start = trial.stages[k].start
    before_horizon = np.ones(len(table), dtype=bool)
    if start in table.columns:
        before_horizon = as_times(table[start]) < objective.cutoff
    return Bootstrap(
        regime, k + 1, size, errors, confidence, objective, arms, table.index, before_horizon,
        widening(trial, k, confidence), [whole, *(by_stage[k] for by_stage in fits)],
    )  # fmt: skip


def interval_table(
    values: Floats, confidence: float, index: pd.Index, wider: Floats | float
) -> pd.DataFrame:
    """Percentile intervals from the whole trial's values (row 0) and each resample's."""
    resampled = pd.DataFrame(values[1:], columns=index)
    # The (B + 1) p-th of B values, as in R's boot.ci. The usual (B - 1) p-th covers too little.
    n = len(resampled)
    tail = max(((n + 1) * (1 - confidence) / 2 - 1) / max(n - 1, 1), 0)
    low, high = resampled.quantile([tail, 1 - tail]).to_numpy()
    margin = (wider - 1) * (high - low) / 2
    columns = {
        "estimate": values[0],
        "std_error": resampled.std().to_numpy(),
        "low": low - margin,
        "high": high + margin,
    }
    return pd.DataFrame(columns, index=index)


def _reaching(table: pd.DataFrame, trial: Trial, k: int) -> pd.DataFrame:
    require_columns(table, [])
    if (start := trial.stages[k].start) is None or start not in table.columns:
        return table
    return table[~np.isnan(as_times(table[start], allow_missing=True))]


def _read_fit(regime: Learnable, trial: Trial, table: pd.DataFrame, k: int) -> _Fit:
    arms, terms = trial.arms(k + 1), {}
    if has_rules(regime):
        made, terms = regime.decisions(table, k + 1), regime.linear_terms(k)
        scores, best = made.values, made.best
    else:
        best = recommended_codes(regime.recommend(table, stage=k + 1), table, arms, k)
        scores = np.eye(len(arms))[best]
    if hasattr(regime, "q_values") and not isinstance(regime, QValueLearner):
        scores = regime.q_values(table, stage=k + 1).reindex(columns=arms).to_numpy(dtype=float)
    return _Fit(scores, best, terms)


def _refit(
    learner: Learnable, trial: Trial, tables: dict[int, pd.DataFrame], rows: Ints
) -> dict[int, _Fit]:
    if isinstance(learner, Learner) and not learner.takes_rows_as_given:
        # It would sort them itself, which takes longer once they are read.
        rows = rows[trial.sample.take(rows).order]
    regime = fitted_copy(learner, trial.take(rows))
    return {k: _read_fit(regime, trial, table, k) for k, table in tables.items()}


def _later_margins(
    learner: Learnable, regime: Learnable, trial: Trial, k: int, seed: int, n_jobs: int | None
) -> list[Floats]:
    later = [j for j in range(k + 1, len(trial.stages)) if len(trial.arms(j + 1)) > 1]
    if not later:
        return []
    some = trial.take(trial.sample.order[:: -(-len(trial) // _MOST_PILOT_PATIENTS)])
    tables = {j: some.patients_at(j) for j in later}
    refit = partial(_refit, learner, trial, tables)
    fits = [{j: _read_fit(regime, trial, table, j) for j, table in tables.items()}]
    fits += resample(refit, trial.sample, len(trial), PILOT_RESAMPLES, seed, n_jobs)[0]
    return [
        margins(np.array([by_stage[j].scores for by_stage in fits]) - _unpaid_costs(regime, j))
        for j in later
    ]


def _unpaid_costs(regime: Learnable, k: int) -> Floats | float:
    """What the choice at stage k takes off the Q-values. Other scores are net already."""
    if not (has_rules(regime) and isinstance(regime, QValueLearner)):
        return 0.0
    costs = regime.stages_[k].costs
    return 0.0 if costs is None else costs * regime.objective_.direction
