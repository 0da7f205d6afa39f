"""What ``bootstrap`` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import counted, listing
from bjq_py.checks.phrases import either, setting, show
from bjq_py.checks.warning import warn
from bjq_py.display import Block, Displayed, Line
from bjq_py.exceptions import IntervalWarning
from bjq_py.inference.regimes import Learnable
from bjq_py.inference.resampling.intervals import percentile_intervals
from bjq_py.learners.base import Coefficients
from bjq_py.trial.objectives.base import Objective

# Two numbers this close, relative to their size, differ by rounding alone.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class StageFit:
    """What one fit says at a stage.

    ``values`` is by patient and arm: the Q-values, or whatever else the regime chooses by.
    ``best`` is each patient's recommended arm.
    """

    values: Floats
    best: Ints
    coefficients: Coefficients


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Displayed):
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
    # The patients who are followed, and whether each reached the stage before the horizon.
    _index: pd.Index
    _before_horizon: Bools
    # By arm, as from ``cluster_widening``.
    _widening: Floats
    # The whole trial's fit, and then each resample's.
    _fits: list[StageFit]

    @property
    def n_resamples(self) -> int:
        """The number of resamples that were used."""
        return len(self._fits) - 1

    @property
    def n_failed(self) -> int:
        """The number of resamples that were left out."""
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
                + ", or strata that are not covariates, WeightedQLearner and ContrastLearner have "
                "them, but QLearner has none."
            )
        values = [[fit.coefficients.get(term, 0.0) for term in terms] for fit in self._fits]
        by_arm = dict(zip(self._arms, self._widening, strict=True))
        return self._intervals(
            np.array(values),
            pd.MultiIndex.from_tuples(terms, names=["arm", "term"]),
            # Least squares holds a reference level at 0, which is no estimate.
            is_estimated=np.any(values, axis=0) | self._shrinks,
            widening=np.array([by_arm.get(arm, self._widening.max()) for arm, _ in terms]),
        )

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
        pair = [self._arms.get_loc(arm), self._arms.get_loc(reference)]
        q_values = np.array([fit.values[:, pair] for fit in self._fits])
        contrasts = q_values[..., 0] - q_values[..., 1]
        contrasts[abs(contrasts) <= _ROUNDING * abs(q_values[..., 0])] = 0
        return self._intervals(
            contrasts,
            self._index,
            is_estimated=self._before_horizon & (pair[0] != pair[1]),
            widening=self._widening[pair].max(),
        )

    @property
    def _shrinks(self) -> bool:
        """Whether the learner shrinks its estimates. One that does not say is taken to."""
        return getattr(self.regime, "shrinks", True)

    def _intervals(
        self, values: Floats, index: pd.Index, *, is_estimated: Bools, widening: Floats | float
    ) -> pd.DataFrame:
        """Percentile intervals, but NaN for an estimate on which nearly all the resamples agree."""
        table = percentile_intervals(values, index, confidence=self.confidence, widening=widening)
        width = table["high"] - table["low"]
        is_degenerate = is_estimated & (width <= _ROUNDING * table["high"].abs())
        table.loc[is_degenerate, ["low", "high"]] = np.nan
        if self._shrinks:
            unshrunk = either("QLearner('linear'), QLearner('cox')", "--model linear, --model cox")
            warn(
                "These intervals are for what this learner estimates. Boosting, forests and "
                "penalties shrink that toward no effect, so they can cover the truth far less than "
                f"{100 * self.confidence:g}% of the time.",
                IntervalWarning,
                kind="shrinkage bias",
                remedy="Those of "
                + unshrunk
                + " and WeightedQLearner cover it, where their model holds.",
            )
        n_degenerate = int(is_degenerate.sum())
        if n_degenerate:
            warn(
                f"Nearly all the resamples give one value in {counted(n_degenerate, 'row')}, "
                "which shows a want of data, not certainty. Those rows have no interval.",
                IntervalWarning,
                kind="degenerate intervals",
                size=n_degenerate,
            )
        return table

    def _blocks(self) -> list[Block]:
        resamples = f"{counted(self.n_resamples, 'resample')} of {self.m} patients"
        n_stable = (self.stability["agree"] >= self.confidence).sum()
        return [
            Line(
                f"Bootstrap of stage {self.stage}, for the {self._objective}: {resamples}, "
                f"{self.n_failed} failed."
            ),
            Line(
                f"At least {100 * self.confidence:g}% of them agree on the arm for {n_stable} of "
                f"{counted(len(self._index), 'patient')}."
            ),
        ]
