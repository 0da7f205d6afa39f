"""The Cox model of lifelines, with the predictions that Q-learning needs."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.checks.messages import counted, warn
from bjq_py.checks.redundancy import independent, varies
from bjq_py.checks.settings import check_positive
from bjq_py.models.base import SAVED_FIELDS, OutcomeModel
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.schema.kinds import NUMBER, numbers
from bjq_py.schema.records import Field, saved
from bjq_py.survival.censored import LEFT_CENSORED, RIGHT_CENSORED, Censored
from bjq_py.survival.lifetimes import LARGEST_EXPONENT, ProportionalLifetimes

_RESCUE_PENALIZER = 0.1
_MOST_COVARIATES = 5000
_TIES_WORTH_BATCHING = 4


@saved(
    "cox",
    "model",
    check=lambda _, sizes: None if sizes["knots"] else "has no baseline hazard",
    **SAVED_FIELDS,
    coef=Field(numbers("features"), "coef_"),
    means=Field(numbers("features"), "_means"),
    knots=Field(numbers("knots"), "_knots"),
    baseline=Field(numbers("knots"), "_baseline"),
    importances=Field(numbers("features"), "feature_importances_"),
    penalizer=Field(NUMBER, "penalizer_"),
)
class Cox(OutcomeModel):
    """Cox's proportional hazards model, fitted by lifelines with Efron's rule for ties.

    Curves use Efron's baseline hazard, as R's ``survfit`` does (docs/methods.md, equation 7).

    Parameters
    ----------
    penalizer : float, default=0.0
        lifelines' ridge penalty on standardised coefficients. Where an unpenalised fit does not
        exist, 0.1 is used instead, with a warning.

    Attributes
    ----------
    coef_ : ndarray of shape (n_covariates,)
        Log hazard ratios, so higher is worse. It is 0 for a redundant covariate.
    feature_importances_ : ndarray of shape (n_covariates,)
        Shares of the absolute standardised coefficients.
    imputed_times_ : ndarray of shape (n_patients,)
        The training times, with each censored one replaced by its conditional mean.
    penalizer_ : float
        The penalty used.
    tail_share_ : float
        The share of the mean that comes from the end of follow-up, or 0 with no censoring.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_covariates,)
        Present when X has text column names.
    """

    def __init__(self, *, penalizer: float = 0.0) -> None:
        self.penalizer = penalizer

    @property
    def shrinks(self) -> bool:
        """Only a penalty makes it lean toward no effect."""
        return self.penalizer != 0

    def learn(self, X: Floats, times: Censored) -> None:
        """Fit on checked arrays."""
        if self.penalizer != 0:
            check_positive("penalizer", self.penalizer)
        if X.shape[1] > _MOST_COVARIATES:
            raise ValueError(
                f"The Cox model takes at most {_MOST_COVARIATES} covariates, as its memory grows "
                f"with their square, and has {X.shape[1]}. Use boosting, such as 'componentwise'."
            )
        if (times.status == LEFT_CENSORED).any():
            raise ValueError("The Cox model cannot use left-censored times. Use BuckleyJames.")
        self._means = np.average(X, axis=0, weights=times.weight) if X.size else np.empty(0)
        self.coef_ = self._coefficients(X, times)
        importances = abs(self.coef_) * X.std(axis=0)
        self.feature_importances_ = importances / (importances.sum() or 1.0)

        # The risks here and at prediction must be centred alike.
        self._knots, self._baseline = _efron_baseline(times, self._risk(X))
        censored = (times.status == RIGHT_CENSORED).any()
        self.tail_share_ = self.lifetimes(X).tail_share() if censored else 0.0

    def _coefficients(self, X: Floats, times: Censored) -> Floats:
        self.penalizer_ = float(self.penalizer)
        n_events = int(times.exact.sum())
        kept = varies(X) if self.penalizer or varies(X).sum() >= len(X) else independent(X)
        coef = np.zeros(X.shape[1])
        if not kept.any():
            return coef
        solvable = self.penalizer or kept.sum() < n_events
        found = _lifelines_coefficients(X[:, kept], times, self.penalizer_) if solvable else None
        if found is None and not self.penalizer:
            self.penalizer_ = _RESCUE_PENALIZER
            warn(
                f"The Cox model has no stable fit with {counted(int(kept.sum()), 'covariate')} and "
                f"{counted(n_events, 'event')}, so it used penalizer={self.penalizer_}. "
                "A small group with no events is the usual cause."
            )
            found = _lifelines_coefficients(X[:, kept], times, self.penalizer_)
        if found is None:
            raise ValueError(
                f"The Cox model did not converge with penalizer={self.penalizer_}. "
                "Raise it, or use boosting, such as 'componentwise'."
            )
        coef[kept] = found
        return coef

    def _risk(self, X: Floats) -> Floats:
        return np.exp(np.minimum((X - self._means) @ self.coef_, LARGEST_EXPONENT))

    def lifetimes(self, X: Floats) -> ProportionalLifetimes:
        """Predict the distribution for each row of a checked array."""
        return ProportionalLifetimes(
            self._risk(X), self._knots, self._baseline, self.smallest_time_
        )

    def impute(self, X: Floats, times: Censored) -> Floats:
        """Replace each censored time by its conditional mean."""
        imputed, censored = times.value.copy(), ~times.exact
        imputed[censored] = self.lifetimes(X[censored]).mean_given_survival(imputed[censored])
        return imputed

    def for_means(self) -> BuckleyJames:
        """An unfitted model of like flexibility for the mean of any number."""
        return BuckleyJames("componentwise" if self.penalizer else "linear", scale="time")


def _efron_baseline(times: Censored, risk: Floats) -> tuple[Floats, Floats]:
    """The event times and the last time, and the cumulative hazard at each."""
    knots, position = np.unique(times.value, return_inverse=True)
    at_risk = np.cumsum(np.bincount(position, times.weight * risk)[::-1])[::-1]
    count, weight, leaving = (
        np.bincount(position, times.exact * each) for each in (1, times.weight, times.weight * risk)
    )
    # Tied events leave the risk set one after another, each taking an equal share of their risk.
    knot = np.sort(position[times.exact])
    gone = (np.arange(len(knot)) - np.searchsorted(knot, knot)) / count[knot]
    steps = weight[knot] / count[knot] / (at_risk[knot] - gone * leaving[knot])
    needed = (count > 0) | (knots == knots[-1])
    return knots[needed], np.cumsum(np.bincount(knot, steps, len(knots)))[needed]


def _lifelines_coefficients(X: Floats, times: Censored, penalizer: float) -> Floats | None:
    """The coefficients, or None if the likelihood has no maximum that lifelines can find."""
    from lifelines import CoxPHFitter
    from lifelines.exceptions import ConvergenceError

    # Standardised, because lifelines takes a covariate in small units for a constant.
    spread = X.std(axis=0)
    frame = pd.DataFrame((X - X.mean(axis=0)) / spread).add_prefix("x")
    frame = frame.assign(time=times.value, event=times.exact, weight=times.weight)
    # Left to itself, lifelines batches very large data even without ties, which is slower.
    many_ties = len(X) > _TIES_WORTH_BATCHING * len(np.unique(times.value))
    fitter: Any = CoxPHFitter(penalizer=penalizer)
    with warnings.catch_warnings(record=True) as caught:
        # Most of its warnings are about standard errors, which are not used.
        warnings.simplefilter("always")
        try:
            fitter.fit(
                frame, "time", "event", weights_col="weight", batch_mode=many_ties,
                fit_options={"precision": 1e-10, "r_precision": 1e-14},
            )  # fmt: skip
        except (ConvergenceError, np.linalg.LinAlgError):
            return None
    if any("Newton-Raphson" in str(each.message) for each in caught):
        return None
    return fitter.params_.to_numpy() / spread
