"""One decision's arms on the scale of the hazard ratio (docs/methods.md, "Comparing the arms")."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.redundancy import independent
from bjq_py.checks.warning import located
from bjq_py.inference.scoring.contrasts import ESTIMATES
from bjq_py.nuisance.diagnostics.assumptions import treated_before_horizon
from bjq_py.nuisance.weights.balancing import balancing_weights
from bjq_py.survival.censored import Censored
from bjq_py.survival.cox_inference import CoxSample
from bjq_py.survival.rank_tests import log_rank_p_value
from bjq_py.trial.training import Training

# With fewer events for each coefficient, an adjusted hazard ratio would be far too extreme.
_EVENTS_PER_COEFFICIENT = 3
# Each step of the fit takes time as the square of this.
_MOST_COEFFICIENTS = 1000


class Hazards:
    """The patients who were treated at stage k, from that decision to the end of follow-up.

    The event is the objective's cause if it has one, and otherwise any. The weights are the
    sampling weights, times the inverse propensity where that differs between patients.
    """

    def __init__(self, training: Training, k: int, reference: int) -> None:
        self.training = training
        self.k = k
        self.reference = reference
        self.used = treated_before_horizon(training, k)
        self.timeline = training.trial.timelines[k].take(self.used)
        # Their positions among all who reached the decision before the horizon, treated or not.
        before_horizon = training.trial.timelines[k].start < training.objective.cutoff
        self.positions = np.flatnonzero(self.used[before_horizon])
        self.follow_up = training.trial.follow_up.take(self.timeline.rows)
        self.event = self.follow_up.died
        if training.objective.worst_gain:
            self.event = training.objective.gain_of_cause(self.follow_up.cause) < 0

        # Patients are compared only with those who had the same choice of arms.
        keys = [self.timeline.group]
        if self.timeline.is_stratified and self.timeline.sample.stratum is not None:
            keys.append(self.timeline.sample.stratum)
        self.stratum: Ints = np.unique(keys, axis=1, return_inverse=True)[1].ravel()

    @cached_property
    def inverse_propensity(self) -> Floats | None:
        """Each patient's weight for treatment, or None if the design needs none."""
        # Whoever uses these checks them as they are in the end.
        with located(ignore=(Warning,)):
            weight = balancing_weights(self.training, self.k)
        return None if weight is None else weight[self.used]

    def times(self, event: Bools, by_propensity: bool = True) -> Censored:
        """The times from the decision to an ``event``, with their weights and clusters."""
        sample = self.timeline.sample
        times = sample.censored(self.follow_up.end - self.timeline.start, event)
        # A variance allows for the clusters also where a model does not.
        times = replace(times, cluster=sample.cluster if sample.clustered else None)
        if by_propensity and self.inverse_propensity is not None:
            times = replace(times, weight=times.weight * self.inverse_propensity)
        return times

    @cached_property
    def features(self) -> Floats:
        """The history as the models of the weights see it, by patient and feature."""
        patients = self.training.with_gaps(self.k, self.training.for_scores()[self.k])
        return patients.features.to_numpy()[self.used]

    @property
    def other_arms(self) -> list[int]:
        """Every arm but the reference."""
        return [arm for arm in range(len(self.timeline.arms)) if arm != self.reference]

    def ratios(
        self,
        confidence: float,
        *,
        event: Bools | None = None,
        among: Bools | None = None,
        adjusted: bool = False,
        weight: Floats | None = None,
    ) -> pd.DataFrame:
        """By arm, the hazard ratio against the reference, with Wald's interval and p-value.

        It is NaN where either arm has no event, and where the covariates are too many. A further
        ``weight`` multiplies the others.
        """
        event = self.event if event is None else event
        among = np.ones(len(event), dtype=bool) if among is None else among
        arm = self.timeline.arm
        coef = np.full(len(self.timeline.arms), np.nan)
        std_error = coef.copy()

        # An arm with no event has a hazard of 0, and so counts in no risk set.
        times = self.times(event)
        if weight is not None:
            times = replace(times, weight=times.weight * weight)
        arms_with_events = np.unique(arm[among & event & (times.weight > 0)])
        rows = among & np.isin(arm, arms_with_events) & (times.weight > 0)
        compared = arms_with_events[arms_with_events != self.reference]
        if self.reference in arms_with_events and len(compared):
            sample = CoxSample(times.take(rows), self.stratum[rows])
            X = (arm[rows, None] == compared).astype(float)
            if adjusted:
                X = np.hstack([X, self.features[rows]])
            coef[compared], std_error[compared] = _fit_arms(sample, X, n_arms=len(compared))

        margin = ndtri((1 + confidence) / 2) * std_error
        figures = [
            np.exp(coef),
            std_error,
            np.exp(coef - margin),
            np.exp(coef + margin),
            2 * ndtr(-abs(coef) / std_error),
        ]
        labels = pd.Index(self.timeline.arms, name="arm", tupleize_cols=False)
        table = pd.DataFrame(np.transpose(figures), index=labels, columns=ESTIMATES)
        table.insert(0, "reference", [labels[self.reference]] * len(labels))
        in_pair = [among & np.isin(arm, [own, self.reference]) for own in range(len(labels))]
        table["n"] = [int(members.sum()) for members in in_pair]
        table["events"] = [int(event[members].sum()) for members in in_pair]
        return table.iloc[self.other_arms]

    @cached_property
    def sample(self) -> CoxSample:
        """All these patients, for a Cox model of the event."""
        rows = self.has_weight
        return CoxSample(self.times(self.event).take(rows), self.stratum[rows])

    @cached_property
    def has_weight(self) -> Bools:
        """Whether each patient counts. One who got a closed arm has no propensity score."""
        return self.times(self.event).weight > 0

    @cached_property
    def arm_indicators(self) -> Floats:
        """By patient of the ``sample``, those indicators of arms that can have a coefficient."""
        X = (self.timeline.arm[self.has_weight, None] == self.other_arms).astype(float)
        return X[:, _vary_within_strata(X, self.sample.stratum)]

    def log_rank_p_value(self) -> float:
        """The log-rank test, or with weights or clusters its robust form."""
        if self.sample.is_robust:
            return self.sample.robust_score_p_value(self.arm_indicators)
        time = self.times(self.event).value
        return log_rank_p_value(time, self.event, self.timeline.arm, self.stratum)

    @cached_property
    def proportional_hazards_p_value(self) -> float:
        """The test that no arm's hazard ratio changes over time."""
        X = self.arm_indicators
        fit = self.sample.fit(X) if X.shape[1] else None
        if fit is None or np.isnan(fit.std_error).any():
            return np.nan
        return self.sample.proportional_hazards_p_value(X, fit.coef)


def _fit_arms(sample: CoxSample, X: Floats, n_arms: int) -> tuple[Floats, Floats]:
    """The coefficients and standard errors of the first columns, which are arms, or else NaN."""
    coef = np.full(X.shape[1], np.nan)
    std_error = coef.copy()
    most = min(sample.times.exact.sum() / _EVENTS_PER_COEFFICIENT, _MOST_COEFFICIENTS)
    # The arms come last, so that one which the covariates determine gets no estimate.
    order = np.roll(np.arange(X.shape[1]), -n_arms)
    if X.shape[1] <= 2 * _MOST_COEFFICIENTS:
        kept = order[_vary_within_strata(X[:, order], sample.stratum)]
        if len(kept) and (X.shape[1] == n_arms or len(kept) <= most):
            fit = sample.fit(X[:, kept])
            coef[kept] = np.where(np.isnan(fit.std_error), np.nan, fit.coef)
            std_error[kept] = fit.std_error
    return coef[:n_arms], std_error[:n_arms]


def _vary_within_strata(X: Floats, stratum: Ints) -> Bools:
    """Mark the columns that do not follow from the strata and the columns before them."""
    _, first, code = np.unique(stratum, return_index=True, return_inverse=True)
    # Against the stratum's first row, a column that is constant within strata is exactly 0.
    return independent(X - X[first[code]]) if X.shape[1] else np.zeros(0, dtype=bool)
