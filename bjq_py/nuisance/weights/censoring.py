"""The chance of staying in follow-up, for each sequence of arms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.averaging.hazards import relative_risks
from bjq_py.averaging.likelihoods import Derivatives, grouped_hazard
from bjq_py.averaging.posterior import Problem, posterior_mean
from bjq_py.averaging.terms import Directions
from bjq_py.checks.messages import counted
from bjq_py.checks.warning import located, warn
from bjq_py.exceptions import DataWarning, WeightWarning
from bjq_py.models.cox import Cox
from bjq_py.nuisance.outcomes.rewards import Rewards
from bjq_py.nuisance.weights.caps import POOR_PROBABILITY
from bjq_py.nuisance.weights.propensity import group_totals
from bjq_py.survival.censored import SAME_TIME
from bjq_py.survival.censoring import CensoringHazard
from bjq_py.survival.two_clocks import FollowUp
from bjq_py.trial.design import CensoringName
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial

# A sequence of arms with fewer patients borrows the curve of its last arm.
_LEAST_PATIENTS = 10
_CENSORED_PER_COEFFICIENT = 10
_UNEVEN = 0.01
_MATERIAL_LOSS = 0.1


@dataclass(frozen=True)
class CensoringWeights:
    """Inverse probability of censoring weights (IPCW) for the patients of one stage.

    Each patient was followed from ``entry`` to ``exit``, which is for ``duration``. They have one
    pair of the ``hazards``, on the study's clock and on the stage's, multiplied by their ``risk``.
    Those who were not treated have none.
    """

    hazards: Sequence[tuple[CensoringHazard, CensoringHazard]]
    stratum: Ints
    risk: Floats
    entry: Floats
    exit: Floats
    duration: Floats
    cap: float

    def take(self, which: Bools | Ints) -> "CensoringWeights":
        """Select patients."""
        arrays: dict[str, Any] = {
            name: v[which] for name, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **arrays)

    def at(self, time: float = np.inf) -> Floats:
        """One over the chance of being followed this long in the stage, or to their own end."""
        return np.minimum(np.exp(np.minimum(self.cumulative(time), 50)), self.cap)

    def cumulative(self, time: float = np.inf, inclusive: Bools | bool = False) -> Floats:
        """The hazard of censoring up to that moment, and for the ``inclusive`` patients at it."""
        total, beyond = np.zeros(len(self.entry)), 1 + 2 * SAME_TIME * np.asarray(inclusive)
        until = np.minimum(self.entry + time, self.exit) * beyond
        elapsed = np.minimum(time, self.duration) * beyond
        for stratum, (study, stage) in enumerate(self.hazards):
            own = self.stratum == stratum
            total[own] = study.before(until[own]) - study.before(self.entry[own])
            if len(stage.times):
                total[own] += stage.before(elapsed[own])
        return total * self.risk


def fit_censoring(
    rewards: Rewards,
    cap: float,
    model: CensoringName = "kaplan-meier",
    features: pd.DataFrame | None = None,
    among: Bools | None = None,
) -> CensoringWeights:
    """Learn from all the patients or ``among`` some. Kaplan-Meier needs no ``features``."""
    timeline, censored = rewards.timeline, ~rewards.known
    among = timeline.arm >= 0 if among is None else among & (timeline.arm >= 0)
    if features is None or model == "kaplan-meier":
        return _with_risks(rewards, cap, among, lambda *_: np.ones(len(censored)))
    if model == "auto":
        risk = _averaged_risk(rewards, features.to_numpy(), among)
        return _with_risks(rewards, cap, among, lambda *_: risk)
    by_arm = [
        _ArmCox(rewards, features, among & (timeline.arm == code), arm)
        for code, arm in enumerate(timeline.arms)
    ]
    return _with_risks(rewards, cap, among, lambda arm, pool: by_arm[arm].risk(pool))


def _with_risks(
    rewards: Rewards, cap: float, among: Bools, risks: Callable[[int, Bools], Floats]
) -> CensoringWeights:
    """Each sequence's baselines. ``risks`` takes its arm and the patients to learn from."""
    timeline, censored = rewards.timeline, ~rewards.known
    hazards: list[tuple[CensoringHazard, CensoringHazard]] = []
    stratum, risk = np.full(len(censored), -1), np.ones(len(censored))
    for arm in np.unique(timeline.arm[among & censored]).tolist():
        on_arm = timeline.arm == arm
        for sequence in np.unique(timeline.sequence[on_arm]):
            own = timeline.sequence == sequence
            pool = among & (own if (own & among).sum() >= _LEAST_PATIENTS else on_arm)
            relative = risks(arm, pool)
            stratum[own], risk[own] = len(hazards), relative[own]
            rows = _in_order(timeline, pool)
            hazards.append(_follow_up(rewards, rows).hazards(relative[rows]))
    times = timeline.start, rewards.followed_to, rewards.followed_for
    return CensoringWeights(hazards, stratum, risk, *times, cap)


def _averaged_risk(rewards: Rewards, X: Floats, among: Bools) -> Floats:
    """Proportional hazards of any form in the covariates, with terms that the arms may share."""
    if np.sum(among & ~rewards.known) < _LEAST_PATIENTS:
        return np.ones(len(X))
    own = rewards.take(rows := _in_order(rewards.timeline, among))
    received, censored = np.eye(len(rewards.timeline.arms))[rewards.timeline.arm], ~own.known

    def likelihood(fitted: Floats) -> Derivatives:
        risk = relative_risks(np.sum(fitted * received[rows], axis=1))
        weights = _with_risks(own, np.inf, own.timeline.arm >= 0, lambda *_: risk)
        before = weights.cumulative()
        at_end = np.maximum(weights.cumulative(inclusive=censored) - before, 0)
        gradient, curvature = grouped_hazard(before, at_end, censored)
        return gradient[:, None] * received[rows], (np.sqrt(curvature)[:, None] * received[rows])[
            :, None
        ]

    outcome, directions = (
        own.timeline.sample.censored(own.followed_for),
        Directions.of_arms(received.shape[1]),
    )
    fit = posterior_mean(Problem(X[rows], outcome.weight, outcome.cluster, likelihood, directions))
    return relative_risks(np.sum(fit.predict(X) * received, axis=1))


def _in_order(timeline: StageTimeline, among: Bools) -> Ints:
    rows = np.flatnonzero(among)
    return rows[np.argsort(timeline.sample.patient[rows], kind="stable")]


def _follow_up(rewards: Rewards, rows: Ints) -> FollowUp:
    timeline, exit, duration = (
        rewards.timeline,
        rewards.followed_to[rows],
        rewards.followed_for[rows],
    )
    return FollowUp(
        timeline.start[rows], exit, duration, ~rewards.known[rows], timeline.sample.weight[rows]
    )


@dataclass(frozen=True)
class _ArmCox:
    """Cox models of censoring on one arm. Sequences with little censoring share coefficients."""

    rewards: Rewards
    features: pd.DataFrame
    on_arm: Bools
    label: Any

    def risk(self, pool: Bools) -> Floats:
        if (self.on_arm & ~self.rewards.known).sum() < _LEAST_PATIENTS:
            return np.ones(len(pool))
        needed = _CENSORED_PER_COEFFICIENT * max(self.features.shape[1], 1)
        return self._fit(pool) if (pool & ~self.rewards.known).sum() >= needed else self._shared

    @cached_property
    def _shared(self) -> Floats:
        return self._fit(self.on_arm)

    def _fit(self, among: Bools) -> Floats:
        rows, X = _in_order(self.rewards.timeline, among), self.features.to_numpy()
        if (follow_up := _follow_up(self.rewards, rows)).has_two_clocks:
            return follow_up.relative_risk(X[rows], X)
        censored, followed = ~self.rewards.known, self.rewards.followed_for
        # At a tie, events come before censoring.
        followed = followed + 1e-9 * followed.max() * censored
        times = self.rewards.timeline.sample.censored(followed, censored).take(among)
        # Nobody reads its coefficients, and weights that are extreme get their own warning.
        with (
            located(k=self.rewards.k, arm=self.label),
            located("The censoring model", ignore=(DataWarning,)),
        ):
            model = Cox().fit_censored(X[among], self.features.columns, times)
        return np.maximum(model.lifetimes(X).risk, 1e-100)


def decision_ipcw(timeline: StageTimeline, among: Bools, cap: float) -> Floats:
    """One over the chance of not leaving at the decision, untreated, among like patients."""
    totals = group_totals(timeline, among)
    everyone, treated = totals.sum(axis=1), totals[:, 1:].sum(axis=1)
    return np.minimum(
        np.divide(everyone, treated, out=np.ones(len(totals)), where=treated > 0), cap
    )


def censoring_residuals(rewards: Rewards, weights: CensoringWeights) -> Floats:
    """Martingale residuals: whether each patient was censored, less their hazard of that."""
    censored = ~rewards.known
    hazards = [(a.as_expected_count(), b.as_expected_count()) for a, b in weights.hazards]
    return censored - replace(weights, hazards=hazards).cumulative(inclusive=censored)


def uneven_censoring(objective: Objective, trial: Trial, by_first_arm: bool = False) -> str:
    """Why one curve of censoring cannot serve everyone, or everyone on a first arm, if so."""
    whole = Rewards.whole(objective, trial, by_first_arm)
    pooled, cells = fit_censoring(whole, np.inf), []
    for k, timeline in enumerate(trial.timelines):
        rewards = Rewards.total(objective, trial, k).take(timeline.start < objective.cutoff)
        timeline, censored = rewards.timeline, ~rewards.known
        if leavers := int(np.sum(timeline.arm < 0)):
            return f"{counted(leavers, 'patient')} left at decision {k + 1}, untreated"
        own = replace(pooled.take(timeline.rows), entry=timeline.start, exit=rewards.followed_to)
        expected = censored - censoring_residuals(rewards, own)
        weight, sequence = timeline.sample.weight, timeline.sequence
        cells.append(
            [
                np.bincount(sequence, each)
                for each in (weight * (censored - expected), weight**2 * expected, expected > 0)
            ]
        )
    # The log-rank test in its form of observed against expected counts.
    terms = [excess**2 / np.maximum(variance, 1) for excess, variance, _ in cells]
    freedom = sum(np.count_nonzero(exposed) for *_, exposed in cells) - len(pooled.hazards)
    if freedom < 1 or chdtrc(freedom, sum(map(np.sum, terms))) >= _UNEVEN:
        return ""
    worst = int(np.argmax([each.max(initial=0) for each in terms]))
    return f"Censoring differs between the arms of stage {worst + 1}" + (
        ", or between the stages" if len(cells) > 1 else ""
    )


def warn_if_cut_short(rewards: Rewards, weights: Floats) -> None:
    """Warn of a sequence of arms whose follow-up ends early, for IPCW loses its survivors."""
    timeline = rewards.timeline
    for sequence in np.unique(timeline.sequence[timeline.arm >= 0]):
        own = np.flatnonzero(timeline.sequence == sequence)
        end = rewards.followed_to[own]
        if len(own) < _LEAST_PATIENTS or rewards.known[own][end == end.max()].all():
            continue
        kept = np.average((weights * rewards.known)[own], weights=timeline.sample.weight[own])
        if end.max() < rewards.objective.cutoff and kept < 1 - _MATERIAL_LOSS:
            warn(
                f"The {len(own)} patients of one sequence of arms are not followed beyond "
                f"{end.max():.4g}. Nobody stands in for the {1 - kept:.0%} who live longer, so the "
                "result is too low for them.",
                WeightWarning,
                kind="short follow-up",
                remedy="Choose an earlier horizon.",
                size=1 - kept,
                k=rewards.k,
                arm=timeline.arms[timeline.arm[own[0]]],
            )


def warn_if_rarely_followed(weights: Floats, model: CensoringName = "kaplan-meier") -> None:
    """Warn of censoring weights so large that a few patients decide the result."""
    if weights.max() > 1 / POOR_PROBABILITY:
        remedy = "Choose an earlier horizon."
        if model == "cox":
            remedy += " The 'cox' model of censoring may be fitting noise, and 'auto' is steadier."
        warn(
            "A patient's probability of being followed to the event or the horizon is only "
            f"{1 / weights.max():.2g}, so the result is unstable.",
            WeightWarning,
            kind="large censoring weights",
            remedy=remedy,
            size=1 / weights.max(),
        )
