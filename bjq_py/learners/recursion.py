"""Backward recursion over the stages (docs/methods.md, "Q-learning")."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bjq_py._arrays import Bools, Floats, Ints
from bjq_py.checks.messages import counted, warn
from bjq_py.learners.arm_models import ArmFitter, ArmModels
from bjq_py.learners.completion import Outlook, complete
from bjq_py.survival.censored import Censored, smallest_time
from bjq_py.trial.history import Patients
from bjq_py.trial.objectives import Objective
from bjq_py.trial.timeline import StageTimeline

# Values this close, relative to their size, differ by rounding alone.
_TIED = 1e-10


@dataclass(frozen=True)
class QFunction:
    """The mean reward of each arm at one stage, if the best arms follow.

    At the last stage the models are of the time to the event. Before it they are regressions of
    the pseudo-outcome.
    """

    objective: Objective
    models: ArmModels
    is_last: bool

    def values(self, patients: Patients, elapsed: Floats | None = None) -> Floats:
        """Mean rewards from ``elapsed`` before the decision. NaN if closed or past the horizon."""
        elapsed = np.zeros(len(patients.start)) if elapsed is None else elapsed
        left = self.objective._horizon - patients.start
        X, values = patients.features.to_numpy(), np.full(patients.available.shape, np.nan)
        for arm, available in enumerate(patients.available.T):
            rows = available & (left > 0)
            if not rows.any():
                continue
            span = (left + elapsed)[rows], elapsed[rows]
            if self.is_last:
                value = self.objective._expected(self.models.lifetimes(X[rows], arm), *span)
            else:
                value = self.models.means(X[rows], arm)
            # A regression knows no bounds, but a reward has them.
            values[rows, arm] = np.clip(value, *self.objective._bounds(*span))
        return values

    def decide(self, patients: Patients) -> tuple[Floats, Ints]:
        """The Q-values that users see, and each patient's best arm."""
        q_values = self.objective._q_value(self.values(patients))
        late = patients.start >= self.objective._horizon
        q_values[late[:, None] & patients.available] = self.objective._after_horizon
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

    objective: Objective
    fitter: ArmFitter
    timeline: StageTimeline
    patients: Patients
    corrected: bool

    def solve(self, origin: Floats, continuation: Floats | None) -> QFunction:
        """Learn the mean reward from each patient's ``origin``.

        ``continuation`` is that reward for those who reached the next decision, and None at the
        last stage. Both have an entry for every patient of the trial.
        """
        if continuation is None:
            return QFunction(self.objective, self._durations[0], is_last=True)
        useful = self._treated & (self.timeline.start < self.objective._horizon)
        outcome = _PseudoOutcomes(self, useful, origin).given(continuation)
        features, arm = self.patients.features[useful], self.timeline.arm[useful]
        return QFunction(self.objective, self.fitter.fit_means(features, arm, outcome), False)

    @property
    def _treated(self) -> Bools:
        return self.timeline.arm >= 0

    @cached_property
    def _durations(self) -> tuple[ArmModels, Floats]:
        """Models of the time to the end of the stage, and those times as imputed."""
        treated = self.timeline.take(self._treated)
        models, imputed = self.fitter.fit_times(
            self.patients.features[self._treated],
            treated.arm,
            Censored.from_events(treated.duration, treated.ended),
            unrestricted=self.objective._horizon == np.inf,
        )
        durations = self.timeline.duration
        durations[self._treated] = imputed
        return models, durations


class _PseudoOutcomes:
    """The rewards of some of a stage's patients, if the best arms follow."""

    def __init__(self, problem: StageProblem, which: Bools, origin: Floats) -> None:
        self._problem, self._which, self._objective = problem, which, problem.objective
        self._seen = seen = problem.timeline.take(which)
        horizon = self._objective._horizon
        self._elapsed, self._window = seen.start - origin[seen.rows], horizon - origin[seen.rows]
        self._outlived = (seen.end > horizon) | ((seen.end == horizon) & ~seen.died)
        self._best = self._objective._bounds(self._window, self._elapsed)[1]
        self._least_time = smallest_time(self._elapsed + seen.duration)

    def given(self, continuation: Floats) -> Floats:
        seen = self._seen
        self._report_zeros()
        outcome = np.where(seen.moved_on, continuation[seen.rows], self._reward(seen.duration))
        outcome[self._outlived] = self._best[self._outlived]
        known = seen.ended | self._outlived
        if known.all():
            return outcome
        if self._problem.corrected:
            return self._corrected(outcome, known)
        return np.where(known, outcome, self._reward(self._problem._durations[1][self._which]))

    def _reward(self, duration: Floats, rows: Bools | slice = slice(None)) -> Floats:
        """The reward of an event after this much time in the stage."""
        time, window = self._elapsed[rows] + duration, self._window[rows]
        reward = self._objective._reward(time, window)
        floor = self._objective._reward(np.full(len(time), self._least_time), window)
        return np.where(reward == -np.inf, floor, reward)

    def _report_zeros(self) -> None:
        reward = self._objective._reward(self._elapsed + self._seen.duration, self._window)
        if zeros := int((self._seen.died & (reward == -np.inf)).sum()):
            warn(
                f"Stage {self._problem.fitter.k + 1}: The time is 0 in {counted(zeros, 'row')}. In "
                f"a geometric mean it counts as {self._least_time:.4g}, half the least positive."
            )

    def _corrected(self, outcome: Floats, known: Bools) -> Floats:
        problem, seen, horizon = self._problem, self._seen, self._objective._horizon
        features = problem.patients.features[self._which]
        # What the later stages added, given when this one ended. Censoring does not distort it.
        ended = seen.ended & ~self._outlived
        with_duration = features.assign(**{"(stage duration)": seen.duration})
        gain = (outcome - self._reward(seen.duration))[ended]
        gains = problem.fitter.fit_means(with_duration[ended], seen.arm[ended], gain)

        completed = np.empty(len(outcome))
        for arm in range(len(seen.arms)):
            rows = seen.arm == arm
            X, best = features.to_numpy()[rows], self._best[rows]

            def outcome_at(duration: Floats) -> Floats:
                added = gains.means(np.column_stack([X, duration]), arm)  # noqa: B023
                return np.minimum(self._reward(duration, rows) + np.maximum(added, 0), best)  # noqa: B023

            lifetimes = problem._durations[0].lifetimes(X, arm)
            outlook = Outlook(lifetimes, horizon - seen.start[rows], best, outcome_at)
            end = np.minimum(seen.end[rows], horizon)
            completed[rows] = complete(
                outcome[rows], known[rows], seen.start[rows], end, outlook, seen.duration[ended]
            )
        return completed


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
        if k == 0:
            break
        best = np.arange(len(rows)), functions[0].decide(patients)[1]
        carried = objective._carries_exactly or not problem.corrected
        later, continuations = continuations, {}
        for origin in [k - 1] if carried else range(k):
            elapsed = patients.start - starts[origin][rows]
            if carried:
                value = objective._carry(functions[0].values(patients)[best], elapsed)
            else:
                function = problem.solve(starts[origin], later.get(origin))
                value = function.values(patients, elapsed)[best]
            continuations[origin] = np.full(n_patients, np.nan)
            continuations[origin][rows] = value
    return functions
