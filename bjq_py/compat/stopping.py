"""Where bujar stops the Buckley-James loop, and which pass it reports."""

from typing import NamedTuple

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.compat.settings import LINEAR, Settings
from bjq_py.kernels import kernel_class, kernel_with_free_sums
from bjq_py.models.loop import Pass

# bujar's values of contype.
CONVERGED = 0
CYCLED = 1
UNSETTLED = 2
# The columns of ``Watch.measures``.
LARGEST = 0
RELATIVE = 1
ERROR = 2


@kernel_class
class Watch(NamedTuple):
    """bujar's stopping rule. ``progress`` is the number of passes, and the ``contype``.

    By pass, ``measures`` has the largest change, the relative sum of squared changes and the mean
    squared error, and ``lines`` a linear fit's intercept and slopes. ``at_limit`` is the response
    of pass ``iter_bj``.
    """

    tol: float
    iter_bj: int
    measures: Floats
    lines: Floats
    before: Floats
    at_limit: Floats
    progress: Ints

    def has_ended(self, current: Pass) -> bool:
        """Record a linear fit's coefficients, and say whether bujar would stop at this pass."""
        function = current.function
        line = self.lines[self.progress[0]]
        line[0] = function.intercept
        _copy(function.coef, line[1:])
        return has_settled(self, current.response, current.fitted)


def new_watch(settings: Settings, X: Floats) -> Watch:
    """Make the stopping rule for a loop that has not begun."""
    most_passes = settings.iter_bj + settings.max_cycle
    n_coefficients = X.shape[1] + 1 if settings.learner == LINEAR else 0
    return Watch(
        tol=float(settings.tol),
        iter_bj=int(settings.iter_bj),
        measures=np.full((most_passes, 3), np.nan),
        lines=np.empty((most_passes, n_coefficients)),
        before=np.zeros(len(X)),
        at_limit=np.empty(len(X)),
        progress=np.zeros(2, dtype=np.int64),
    )


@kernel_with_free_sums
def has_settled(watch: Watch, response: Floats, fitted: Floats) -> bool:
    """Record a pass, and say whether bujar would stop there."""
    done = watch.progress[0]
    limit = watch.iter_bj - 1
    tol = watch.tol
    measures = watch.measures
    largest = moved = size = error = 0.0
    for i in range(len(fitted)):
        change = fitted[i] - watch.before[i]
        largest = abs(change) if abs(change) > largest else largest
        moved += change**2
        size += watch.before[i] ** 2
        error += (fitted[i] - response[i]) ** 2
    _copy(fitted, watch.before)
    if done == limit:
        _copy(response, watch.at_limit)
    watch.progress[0] = done + 1
    measures[done, ERROR] = error / len(fitted)
    if done == 0:
        return False
    relative = moved / size if size else np.nan
    measures[done, LARGEST] = largest
    measures[done, RELATIVE] = relative
    is_linear = watch.lines.shape[1] > 0
    gap = 0.0
    for j in range(1, watch.lines.shape[1]):
        gap += (watch.lines[done, j] - watch.lines[min(done - 1, limit), j]) ** 2
    if done <= limit:
        watch.progress[1] = CONVERGED
        return largest <= tol or relative <= tol or (is_linear and gap <= tol)
    gap = gap if is_linear else abs(relative - measures[limit, RELATIVE])
    watch.progress[1] = CYCLED if largest <= tol or gap < tol else UNSETTLED
    return watch.progress[1] == CYCLED or done + 1 == len(measures)


@kernel_with_free_sums
def _copy(values: Floats, place: Floats) -> None:
    for i in range(len(values)):
        place[i] = values[i]
