"""A simulated two-stage trial in which many patients never reach the second decision."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bjq_py.arrays import Floats
from bjq_py.checks.settings import check_count, draw_seed
from bjq_py.datasets.papers import SimulatedTrial
from bjq_py.trial.stage import Stage
from bjq_py.trial.trial import Trial

_INDUCTIONS = ["intensive", "standard"]
_MAINTENANCES = ["chemotherapy", "targeted"]
# The design is our own. This is the standard deviation of each stage's log time.
_SPREAD = 0.5
# Censoring is uniform up to this many months.
_LONGEST_FOLLOW_UP = 72


def simulate_remission_trial(n: int = 600, *, random_state: Any = None) -> SimulatedTrial:
    """Simulate induction, and then maintenance for the patients who respond.

    Intensive induction is better for younger patients, and targeted maintenance for a high marker.
    It is a sequential multiple assignment randomized trial (SMART). Patients die or are censored in
    both stages.

    Parameters
    ----------
    n : int, default=600
    random_state : int or NumPy generator, optional

    Returns
    -------
    SimulatedTrial
        With the columns ``age``, ``wbc``, ``induction``, ``response_month``, ``marker``,
        ``maintenance``, ``months`` and ``died``.

    Examples
    --------
    >>> from bjq_py import datasets
    >>> trial = datasets.simulate_remission_trial(random_state=0).trial
    >>> trial.arms(1), trial.arms(2)
    (['intensive', 'standard'], ['chemotherapy', 'targeted'])
    """
    check_count("n", n, least=2)
    rng = np.random.default_rng(draw_seed(random_state))
    age = rng.integers(45, 81, n)
    wbc = np.round(np.exp(rng.normal(2.5, 0.7, n)), 1)
    marker = np.round(rng.uniform(0, 10, n), 1)
    intensive, targeted = rng.random((2, n)) < 0.5
    decade = (age - 62) / 10

    def first_median(intensive: Any) -> Floats:
        return np.exp(1.4 - 0.01 * wbc - 0.1 * intensive)

    def response_probability(intensive: Any) -> Floats:
        return expit(0.7 - 0.2 * decade + intensive * (0.1 - 0.9 * decade))

    def second_median(marker: Any, targeted: Any) -> Floats:
        return np.exp(2.7 - 0.1 * decade + targeted * 0.12 * (marker - 4.55))

    first = first_median(intensive) * rng.lognormal(0, _SPREAD, n)
    responds = rng.random(n) < response_probability(intensive)
    death = first + responds * second_median(marker, targeted) * rng.lognormal(0, _SPREAD, n)
    censoring = rng.uniform(0, _LONGEST_FOLLOW_UP, n)
    reached = responds & (first < censoring)
    frame = pd.DataFrame(
        {
            "age": age,
            "wbc": wbc,
            "induction": np.where(intensive, *_INDUCTIONS),
            "response_month": np.where(reached, first, np.nan),
            "marker": np.where(reached, marker, np.nan),
            "maintenance": pd.Series(np.where(targeted, *_MAINTENANCES[::-1])).where(reached),
            "months": np.minimum(death, censoring),
            "died": (death <= censoring).astype(int),
        }
    )
    stages = [
        Stage("induction", covariates=["age", "wbc"]),
        Stage("maintenance", start="response_month", covariates=["marker"]),
    ]

    # The ratio of a log-normal time's mean to its median.
    to_mean = np.exp(_SPREAD**2 / 2)
    # Rounding leaves the two end values of the marker half the chance of the others.
    best_by_marker = [
        np.maximum(second_median(value, targeted=0), second_median(value, targeted=1))
        for value in np.arange(101) / 10
    ]
    best_second = np.trapezoid(best_by_marker, dx=1 / 100, axis=0)
    first_q = [first_median(i) + response_probability(i) * best_second for i in (1, 0)]
    second_q = [second_median(marker, t) for t in (0, 1)]
    truths = [
        pd.DataFrame(dict(zip(arms, values, strict=True))) * to_mean
        for arms, values in [(_INDUCTIONS, first_q), (_MAINTENANCES, second_q)]
    ]
    return SimulatedTrial(Trial(frame, time="months", event="died", stages=stages), truths)
