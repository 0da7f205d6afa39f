"""Backward recursion over the stages (docs/methods.md, "Q-learning")."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import warn
from bjq_py.exceptions import MisfitWarning
from bjq_py.nuisance.arm_models import ArmFitter, ArmModels
from bjq_py.nuisance.completion import Bins
from bjq_py.nuisance.pseudo_outcomes import Rewards, StageModel
from bjq_py.survival.censored import smallest_time
from bjq_py.trial.history import Patients
from bjq_py.trial.objectives import TimeObjective
from bjq_py.trial.support import arm_place
from bjq_py.trial.timeline import StageTimeline

# Values this close, relative to their size, differ by rounding alone.
_TIED = 1e-10
_ENOUGH_TO_CHECK = 30


@dataclass(frozen=True)
class QFunction:
    """The mean reward of each arm at one stage, if the best arms follow.

    At the last stage the models are of the time to the event. Before it they are regressions of
    the pseudo-outcome, and there are no ``time_weights``.
    """

    objective: TimeObjective
    models: ArmModels
    time_weights: Floats | None = None

    def values(self, patients: Patients, elapsed: Floats | None = None) -> Floats:
        """Mean rewards from ``elapsed`` before the decision. NaN if closed or past the horizon."""
        elapsed = np.zeros(len(patients.start)) if elapsed is None else elapsed
        left = self.objective.cutoff - patients.start
        X, values = patients.features.to_numpy(), np.full(patients.available.shape, np.nan)
        for arm, available in enumerate(patients.available.T):
            rows = available & (left > 0)
            if not rows.any():
                continue
            span = (left + elapsed)[rows], elapsed[rows]
            if self.time_weights is not None:
                lifetimes = self.models.lifetimes(X[rows], arm)
                value = self.time_weights[arm] * self.objective.expected(lifetimes, *span)
            else:
                value = self.models.means(X[rows], arm)
            # A regression knows no bounds, but a reward has them.
            values[rows, arm] = np.clip(value, *self.objective.bounds(*span))
        return values

    def decide(self, patients: Patients) -> tuple[Floats, Ints]:
        """The Q-values that users see, and each patient's best arm."""
        q_values = self.objective.q_value(self.values(patients))
        late = patients.start >= self.objective.cutoff
        q_values[late[:, None] & patients.available] = self.objective.after_horizon
        top = np.nanmax(q_values, axis=1, keepdims=True, initial=-np.inf)
        contenders = q_values >= top - _TIED * abs(top)
        # Arms that the horizon makes equal are told apart by the models' unbounded predictions.
        scores, tied = np.where(contenders, 0.0, -np.inf), contenders.sum(axis=1) > 1
        for arm, rows in enumerate((contenders & tied[:, None]).T):
            if rows.any():
                scores[rows, arm] = self.models.means(patients.features.to_numpy()[rows], arm)
        return q_values, np.argmax(scores, axis=1)


@dataclass(frozen=True)
class StageProblem:
    """The patients who reached one stage, and how to learn from those who were treated."""

    objective: TimeObjective
    fitter: ArmFitter
    timeline: StageTimeline
    patients: Patients
    corrected: bool

    def solve(self, origin: Floats, continuation: Floats | None) -> QFunction:
        """Learn the mean reward from each patient's ``origin``.

        ``continuation`` is that reward for those who reached the next decision, and None at the
        last stage. Both have an entry for every patient of the trial.
        """
        if continuation is None or not self._useful.any():
            return QFunction(self.objective, self._durations[0], self.time_weights)
        stage, features = self.timeline.take(self._useful), self._useful_features
        rewards = Rewards(self.objective, self.fitter.k, stage, stage.start - origin[stage.rows])
        rewards.report_zeros(f"Stage {self.fitter.k + 1}")
        outcome = rewards.seen(continuation[stage.rows])
        if self.corrected and not rewards.known.all():
            model = StageModel.fit(rewards, outcome, features, self._durations[0], self.fitter)
            outcome = model.complete(rewards, outcome, features.to_numpy())
        elif not rewards.known.all():
            imputed = rewards.of_event(self._durations[1][self._useful])
            outcome = np.where(rewards.known, outcome, imputed)
        return QFunction(self.objective, self.fitter.fit_means(features, stage.arm, outcome))

    def check_last_stage(self, function: QFunction) -> None:
        """Warn of an arm whose mean Q is far from what its own patients were seen to get.

        Earlier stages need no check, since they are regressions of doubly robust outcomes.
        """
        if self.objective.cutoff == np.inf or not self._useful.any():
            return
        stage, features = self.timeline.take(self._useful), self._useful_features
        least_time = smallest_time(self.timeline.duration)
        rewards = Rewards(self.objective, self.fitter.k, stage, 0 * stage.start, least_time)
        model = StageModel(function.models, None, Bins.of(stage.duration[rewards.ended]))
        outcome = model.complete(rewards, rewards.seen(np.nan), features.to_numpy())
        values = function.values(self.patients)[self._useful]
        for arm in np.flatnonzero(np.bincount(stage.arm) >= _ENOUGH_TO_CHECK):
            own = stage.arm == arm
            means = np.array([values[own, arm].mean(), outcome[own].mean()])
            fitted, seen = self.objective.q_value(means)
            beyond_chance = np.ptp(means) > 2 * outcome[own].std() / np.sqrt(own.sum())
            if beyond_chance and abs(fitted - seen) > self.objective.material(seen):
                warn(
                    f"{arm_place(self.fitter.k, stage.arms[arm])}: The model puts the mean Q of "
                    f"this arm's patients at {fitted:.4g}, but their own follow-up says {seen:.4g}."
                    " Usual causes are times on a coarse grid, a cured fraction, a missed "
                    "covariate effect, or pooling arms that differ in spread. Try another model.",
                    MisfitWarning,
                )

    @property
    def time_weights(self) -> Floats:
        """How much a unit of time counts on each arm."""
        return self.objective.time_weights(self.fitter.k, self.timeline.arms)

    @cached_property
    def _durations(self) -> tuple[ArmModels, Floats]:
        unrestricted = self.objective.cutoff == np.inf
        return self.fitter.fit_durations(self.patients.features, self.timeline, unrestricted)

    @property
    def _useful_features(self) -> pd.DataFrame:
        features = self.patients.features
        return features if self._useful.all() else features[self._useful]

    @cached_property
    def _useful(self) -> Bools:
        return (self.timeline.arm >= 0) & (self.timeline.start < self.objective.cutoff)


def learn_backward(problems: list[StageProblem], n_patients: int) -> list[QFunction]:
    """Solve the last stage first, and hand each stage's best value to the stage before."""
    starts = []
    for problem in problems:
        starts.append(np.full(n_patients, np.nan))
        starts[-1][problem.timeline.rows] = problem.timeline.start

    functions: list[QFunction] = []
    # The value of going on from the next decision, measured from each earlier stage that needs it.
    continuations: dict[int, Floats] = {}
    for k, problem in reversed(list(enumerate(problems))):
        objective, patients, rows = problem.objective, problem.patients, problem.timeline.rows
        functions.insert(0, problem.solve(starts[k], continuations.get(k)))
        if k + 1 == len(problems):
            problem.check_last_stage(functions[0])
        if k == 0:
            break
        best = np.arange(len(rows)), functions[0].decide(patients)[1]
        carried = objective.carries_exactly or not problem.corrected
        later, continuations = continuations, {}
        for origin in [k - 1] if carried else range(k):
            elapsed = patients.start - starts[origin][rows]
            if carried:
                before = problems[origin].timeline
                pace = problems[origin].time_weights[before.arm[np.searchsorted(before.rows, rows)]]
                value = objective.carry(functions[0].values(patients)[best], pace * elapsed)
            else:
                function = problem.solve(starts[origin], later.get(origin))
                value = function.values(patients, elapsed)[best]
            continuations[origin] = np.full(n_patients, np.nan)
            continuations[origin][rows] = value
    return functions
