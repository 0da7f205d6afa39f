"""The coverage of the bootstrap's intervals. Prints the table of docs/results.md.

Usage: resampled.py [TRIALS]
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from intervals import over_trials

from bjq_py import (
    QLearner,
    RestrictedMean,
    Trial,
    WeightedQLearner,
    bootstrap,
    threshold_analysis,
)

from helpers import useless

OBJECTIVE = RestrictedMean(24)
RESAMPLES = 39
NOISE = ["z1", "z2", "z3"]
PATIENT = pd.DataFrame({"marked": [1], **dict.fromkeys(NOISE, 0.0)})


def weibull(rng, location):
    """The Cox model and a line in log time are both true of these."""
    return np.exp(location + 0.7 * np.log(rng.exponential(size=np.shape(location))))


def one_stage(learner, truth, in_clinics, seed) -> dict:
    rng = np.random.default_rng(seed)
    n = 600 if in_clinics else 300
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=NOISE)
    frame["marked"] = rng.integers(2, size=n)
    frame["clinic"] = np.arange(n) // (15 if in_clinics else 1)
    frame["arm"] = frame["clinic"] % 2
    frailty = 0.3 * in_clinics * rng.normal(size=n)[frame["clinic"]]
    death = weibull(rng, 2.8 + 0.2 * frame["marked"] * (2 * frame["arm"] - 1) + frailty)
    censoring = rng.uniform(12, 48, n)
    frame["time"] = np.minimum(death, censoring)
    frame["event"] = death <= censoring
    trial = Trial(
        frame, "time", "event", "arm", list(PATIENT), cluster="clinic" if in_clinics else None
    )
    result = bootstrap(learner, trial, PATIENT, n_resamples=RESAMPLES, random_state=seed)
    found = {"contrast": _covers(result.contrast(1, 0).iloc[0], truth)}
    if hasattr(result, "coefficients"):
        found["coefficient"] = _covers(result.coefficients.loc[(1, "z1")], 0)
    return found


def two_stages(seed) -> dict:
    trial = useless.trials(seed)[0]
    learner = QLearner("linear", objective=OBJECTIVE)
    result = bootstrap(learner, trial, trial.frame[:1], n_resamples=RESAMPLES, random_state=seed)
    return {"contrast": _covers(result.contrast("A", "B").iloc[0], 0)}


def thresholds(seed) -> dict:
    trial = useless.trials(seed)[0]
    row = threshold_analysis(
        trial, OBJECTIVE, grid=[1], n_resamples=RESAMPLES, random_state=seed
    ).iloc[0]
    return {"contrast": _covers(row, 0), "favours A": row["favours"] == "A"}


def _covers(row, truth) -> bool:
    return row["low"] <= truth <= row["high"]


def _true_contrast(in_clinics) -> float:
    rng = np.random.default_rng(0)
    times = weibull(rng, 2.8 + 0.3 * in_clinics * rng.normal(size=4_000_000))
    return np.mean(np.minimum(times * np.exp(0.2), 24) - np.minimum(times * np.exp(-0.2), 24))


if __name__ == "__main__":
    learners = {
        name: QLearner(name, objective=OBJECTIVE) for name in ("linear", "cox", "componentwise")
    }
    learners["WeightedQLearner"] = WeightedQLearner(objective=OBJECTIVE)
    runs = {
        name: partial(one_stage, each, _true_contrast(False), False)
        for name, each in learners.items()
    }
    runs["linear, in clinics"] = partial(one_stage, learners["linear"], _true_contrast(True), True)
    runs |= {"linear, two stages": two_stages, "threshold_analysis": thresholds}
    for name, run in runs.items():
        covered = over_trials(run, int(sys.argv[1]) if sys.argv[1:] else 200).mean()
        print(name, covered.round(3).to_dict(), flush=True)
