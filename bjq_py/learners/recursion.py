"""Backward recursion over the stages (docs/methods.md, "Q-learning")."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bjq_py._arrays import Bools, Floats, Ints
from bjq_py.learners.arm_models import ArmFitter, ArmModels
from bjq_py.learners.pseudo_outcomes import PseudoOutcomes
from bjq_py.survival.censored import Censored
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
        seen, features = self.timeline.take(useful), self.patients.features[useful]
        outcomes = PseudoOutcomes(self.objective, seen, origin[seen.rows], continuation[seen.rows])
        outcomes.report_zeros(f"Stage {self.fitter.k + 1}")
        if outcomes.known.all():
            outcome = outcomes.seen
        elif self.corrected:
            outcome = outcomes.corrected(features, self._durations[0], self.fitter)
        else:
            outcome = outcomes.ending_after(self._durations[1][useful])
        return QFunction(self.objective, self.fitter.fit_means(features, seen.arm, outcome), False)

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
