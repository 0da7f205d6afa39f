"""One decision's arms on the scale of the hazard ratio (docs/methods.md, "Comparing the arms")."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr, ndtri

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.redundancy import independent
from bjq_py.checks.warning import located
from bjq_py.inference.scoring.contrasts import ESTIMATES
from bjq_py.nuisance.diagnostics.assumptions import treated_before_horizon
from bjq_py.nuisance.weights.balancing import balancing_weights
from bjq_py.survival.censored import Censored
from bjq_py.survival.cox_inference import CoxFit, CoxSample
from bjq_py.survival.rank_tests import log_rank_p_value
from bjq_py.trial.training import Training

# With fewer events for each coefficient, an adjusted hazard ratio would be far too extreme.
_EVENTS_PER_COEFFICIENT = 3
# Each step of the fit takes time as the square of this.
_MOST_COEFFICIENTS = 1000
# With fewer clusters, a test at 5% by the sandwich variance rejects 7% of the time or more.
_FEW_CLUSTERS = 30
# In standard errors. It is the one-sided level 0.05, on each arm.
_CLEARLY = 1.645


class Hazards:
    """The patients who were treated at stage k, from that decision to the end of follow-up.

    The event is the objective's cause if it has one, and otherwise any. The weights are the
    sampling weights, times the inverse propensity where that differs between patients.
    ``references`` maps each arm that has a ratio to the arm that it is set against.
    """

    def __init__(self, training: Training, k: int, references: Mapping[int, int]) -> None:
        self.training = training
        self.k = k
        self.references = references
        self.used = treated_before_horizon(training, k)
        self.timeline = training.trial.timelines[k].take(self.used)
        # Their positions among all who reached the decision before the horizon, treated or not.
        before_horizon = training.trial.timelines[k].start < training.objective.cutoff
        self.positions = np.flatnonzero(self.used[before_horizon])
        self.follow_up = training.trial.follow_up.take(self.timeline.rows)
        self.event = self.follow_up.died
        if training.objective.worst_gain:
            self.event = training.objective.gain_of_cause(self.follow_up.cause) < 0

        # A model compares patients only with those who had the same choice of arms.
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

    def had_both(self, arm: int, reference: int) -> Bools:
        """Mark the patients to whom two arms were both open."""
        available = self.training.patients[self.k].available[self.used]
        return available[:, arm] & available[:, reference]

    @property
    def has_few_clusters(self) -> bool:
        """Whether robust intervals are likely to be too narrow."""
        sample = self.timeline.sample
        return sample.clustered and len(np.unique(sample.cluster)) < _FEW_CLUSTERS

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

        It is NaN where it would be 0 or infinite, as if an arm has no event, and where the
        covariates are too many. A further ``weight`` multiplies the others.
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
        for reference in set(self.references.values()):
            linked = _linked_arms(arm[rows], self.stratum[rows], reference)
            compared = linked[linked != reference]
            if not len(compared):
                continue
            own_rows = rows & np.isin(arm, linked)
            sample = CoxSample(times.take(own_rows), self.stratum[own_rows])
            X = (arm[own_rows, None] == compared).astype(float)
            if adjusted:
                X = np.hstack([X, self.features[own_rows]])
            fit = _fit_arms(sample, X, n_arms=len(compared))
            for j, own in enumerate(compared):
                if self.references.get(own) == reference:
                    coef[own] = fit.coef[j]
                    std_error[own] = fit.std_error[j]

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
        table = table.iloc[list(self.references)]
        table.insert(0, "reference", list(labels[list(self.references.values())]))
        in_pair = [among & np.isin(arm, pair) for pair in self.references.items()]
        return table.assign(
            n=[int(members.sum()) for members in in_pair],
            events=[int(event[members].sum()) for members in in_pair],
        )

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
        X = (self.timeline.arm[self.has_weight, None] == list(self.references)).astype(float)
        return X[:, _vary_within_strata(X, self.sample.stratum)]

    def is_prognostic(self, high: Bools, low: Bools, arms: tuple[int, int]) -> bool:
        """Whether one group of patients clearly has the higher hazard, on each of two arms."""
        z = []
        for arm in arms:
            rows = (high | low) & (self.timeline.arm == arm) & self.has_weight
            if not (high[rows].any() and low[rows].any()):
                return False
            sample = CoxSample(self.times(self.event).take(rows), np.zeros(rows.sum(), dtype=int))
            fit = sample.fit(high[rows, None].astype(float))
            z.append(fit.coef[0] / fit.std_error[0])
        return bool(np.min(z) > _CLEARLY or np.max(z) < -_CLEARLY)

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


def _linked_arms(arm: Ints, stratum: Ints, reference: int) -> Ints:
    """The arms that share a stratum with the reference, or with another such arm."""
    if reference not in arm:
        return np.empty(0, dtype=int)
    is_present = np.zeros((stratum.max() + 1, arm.max() + 1))
    is_present[stratum, arm] = 1
    _, component = connected_components(is_present.T @ is_present)
    return np.flatnonzero(component == component[reference])


def _fit_arms(sample: CoxSample, X: Floats, n_arms: int) -> CoxFit:
    """The fit of the first columns, which are arms. It is NaN where there is no finite one."""
    unknown = CoxFit(np.full(n_arms, np.nan), np.full(n_arms, np.nan))
    if X.shape[1] > 2 * _MOST_COEFFICIENTS:
        return unknown
    # The arms come last, so that it shows if the covariates determine one.
    X = np.roll(X, -n_arms, axis=1)
    kept = _vary_within_strata(X, sample.stratum)
    most = min(sample.times.exact.sum() / _EVENTS_PER_COEFFICIENT, _MOST_COEFFICIENTS)
    if not kept[-n_arms:].all() or kept.sum() > max(most, n_arms):
        return unknown
    fit = sample.fit(X[:, kept])
    std_error = fit.std_error[-n_arms:]
    return CoxFit(np.where(np.isnan(std_error), np.nan, fit.coef[-n_arms:]), std_error)


def _vary_within_strata(X: Floats, stratum: Ints) -> Bools:
    """Mark the columns that do not follow from the strata and the columns before them."""
    _, first, code = np.unique(stratum, return_index=True, return_inverse=True)
    # Against the stratum's first row, a column that is constant within strata is exactly 0.
    return independent(X - X[first[code]]) if X.shape[1] else np.zeros(0, dtype=bool)
