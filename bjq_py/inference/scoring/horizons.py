"""The times at which a curve is estimated, as horizons that the models can take."""

import numpy as np
from numpy.typing import ArrayLike

from bjq_py.arrays import Floats
from bjq_py.checks.phrases import show
from bjq_py.survival.censored import AT_HORIZON
from bjq_py.trial.trial import Trial

# Enough to draw a curve. Each time costs a pass over every fold.
_N_TIMES = 20
# A relative step that is safely beyond the tolerance within which a time is on a horizon.
_JUST_AFTER = 4 * AT_HORIZON


def read_times(times: ArrayLike | None, horizon: float, beyond: bool = False) -> Floats:
    """The distinct times, which may lie ``beyond`` the horizon. By default they run up to it."""
    if times is None:
        return horizon * np.arange(1, _N_TIMES + 1) / _N_TIMES
    given = np.ravel(times)
    are_numbers = len(given) > 0 and given.dtype.kind in "iuf"
    if beyond and not (are_numbers and ((given > 0) & np.isfinite(given)).all()):
        raise ValueError(f"times must be numbers above 0, not {times!r}.")
    if not (beyond or (are_numbers and ((given > 0) & (given <= horizon)).all())):
        raise ValueError(
            f"times must be numbers above 0 and at most the horizon, {show(horizon)}. For later "
            "ones, evaluate with a later horizon."
        )
    return np.unique(given.astype(float))


def horizons_at(times: Floats, trial: Trial, last: float) -> list[float]:
    """A horizon for each time, up to the ``last``. It differs from the time only by rounding.

    A time that falls on a decision moves to just after it. The models then know that reaching the
    decision was not the event.
    """
    starts = np.concatenate([timeline.start for timeline in trial.timelines])
    on_decision = [(abs(starts - time) <= AT_HORIZON * time).any() for time in times]
    moved = np.minimum(np.where(on_decision, times * (1 + _JUST_AFTER), times), last)
    return [_snapped(time, trial.follow_up.end) for time in moved]


def _snapped(time: float, recorded: Floats) -> float:
    """The last recorded time that differs from this one only by rounding, or else itself."""
    near = recorded[abs(recorded - time) <= AT_HORIZON * time]
    return float(near.max() if len(near) else time)
