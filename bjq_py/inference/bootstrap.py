"""Bootstrap intervals for contrasts and coefficients, and the stability of recommendations."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.messages import counted, listing, show
from bjq_py.checks.settings import check_confidence, draw_seed
from bjq_py.inference.resampling import PILOT_RESAMPLES, leads, resample, resample_size
from bjq_py.inference.value import for_parts
from bjq_py.learners.base import Learner
from bjq_py.trial.support import settle_objective
from bjq_py.trial.trial import Trial, check_trial, stage_position

_MOST_PILOT_PATIENTS = 2000


@dataclass(frozen=True)
class _Fit:
    scores: Floats
    best: Ints
    coefficients: dict[tuple[Any, str], float]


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
    """

    regime: Any
    stage: int
    m: int
    errors: list[str]
    confidence: float
    _index: pd.Index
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
            raise AttributeError("This learner has no linear coefficients. Use contrast().")
        values = [[fit.coefficients.get(term, 0.0) for term in terms] for fit in self._fits]
        index = pd.MultiIndex.from_tuples(terms, names=["arm", "term"])
        return interval_table(np.array(values), self.confidence, index)

    def contrast(self, arm: Any, reference: Any) -> pd.DataFrame:
        """Give each patient's Q-value on one arm less that on another, with its interval.

        Parameters
        ----------
        arm, reference : arm labels

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``low`` and ``high``. NaN if either arm is closed.
        """
        if not hasattr(self.regime, "q_values"):
            raise ValueError(f"{type(self.regime).__name__} has no Q-values. QLearner has.")
        for label in (arm, reference):
            if label not in self._arms:
                raise ValueError(f"There is no arm {show(label)}, only {listing(self._arms, 20)}.")
        first, second = self._arms.get_loc(arm), self._arms.get_loc(reference)
        values = np.array([fit.scores[:, first] - fit.scores[:, second] for fit in self._fits])
        return interval_table(values, self.confidence, self._index)

    @property
    def _arms(self) -> pd.Index:
        return pd.Index(self.regime._arms[self.stage - 1], tupleize_cols=False)

    def __repr__(self) -> str:
        firm = (self.stability["agree"] >= self.confidence).sum()
        return (
            f"Bootstrap of stage {self.stage}, for the {self.regime.objective_}: "
            f"{counted(self.n_resamples, 'resample')} of {self.m} patients, {self.n_failed} failed."
            f"\nAt least {100 * self.confidence:g}% of them agree on the arm for {firm} of "
            f"{counted(len(self._index), 'patient')}."
        )


def bootstrap(
    learner: Any,
    trial: Trial,
    patients: pd.DataFrame | Trial | None = None,
    *,
    stage: int = 1,
    n_resamples: int = 500,
    m: int | str | None = "auto",
    confidence: float = 0.95,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> Bootstrap:
    """Learn the whole regime again on resamples of the patients, and give percentile intervals.

    Imputation and tuning are repeated in each resample. An interval is for what the learner
    estimates, which boosting shrinks toward zero. For intervals to publish, use a model that does
    not shrink, such as ``"linear"``.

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
    """
    check_trial(trial, "bootstrap")
    check_confidence(confidence)
    if not isinstance(learner, Learner):
        raise ValueError(f"bootstrap takes a learner, such as QLearner(), not {learner!r}.")
    seed, k = draw_seed(random_state), stage_position(stage, len(trial.stages))
    learner = for_parts(learner, settle_objective(learner.objective, trial), seed)
    followed = trial if patients is None else patients
    table = followed._frame if isinstance(followed, Trial) else followed
    regime = clone(learner).fit(trial)
    whole = _read_fit(regime, table, k)

    size = resample_size(m, len(trial), partial(_later_leads, regime, trial, k, seed + 1, n_jobs))
    fits, errors = resample(
        partial(_refit, learner, table, k), trial, size, n_resamples, seed, n_jobs
    )
    index = table.index[regime._histories[k].read(table, report=False).reached]
    return Bootstrap(regime, k + 1, size, errors, confidence, index, [whole, *fits])


def interval_table(values: Floats, confidence: float, index: pd.Index) -> pd.DataFrame:
    """Percentile intervals from the whole trial's values (row 0) and each resample's."""
    resampled = pd.DataFrame(values[1:], columns=index)
    # The (B + 1) p-th of B values, as in R's boot.ci. The usual (B - 1) p-th covers too little.
    n = len(resampled)
    tail = max(((n + 1) * (1 - confidence) / 2 - 1) / max(n - 1, 1), 0)
    low, high = resampled.quantile([tail, 1 - tail]).to_numpy()
    columns = {
        "estimate": values[0],
        "std_error": resampled.std().to_numpy(),
        "low": low,
        "high": high,
    }
    return pd.DataFrame(columns, index=index)


def _read_fit(regime: Any, table: pd.DataFrame, k: int) -> _Fit:
    *_, scores, best = regime._decide(table, k + 1)
    return _Fit(scores, best, regime._coefficients(k))


def _refit(learner: Any, table: pd.DataFrame, k: int, part: Trial) -> _Fit:
    return _read_fit(clone(learner).fit(part), table, k)


def _later_leads(regime: Any, trial: Trial, k: int, seed: int, n_jobs: int | None) -> list[Floats]:
    later = [j for j in range(k + 1, len(trial.stages)) if len(trial.arms(j + 1)) > 1]
    if not later:
        return []
    table = trial._frame.iloc[:: -(-len(trial) // _MOST_PILOT_PATIENTS)]
    refit = partial(_later_scores, clone(regime), table, later)
    fits = [
        _later_scores(regime, table, later),
        *resample(refit, trial, len(trial), PILOT_RESAMPLES, seed, n_jobs)[0],
    ]
    return [leads(np.array(by_fit)) for by_fit in zip(*fits, strict=True)]


def _later_scores(
    learner: Any, table: pd.DataFrame, stages: list[int], part: Trial | None = None
) -> list[Floats]:
    regime = learner if part is None else clone(learner).fit(part)
    return [_read_fit(regime, table, k).scores for k in stages]
