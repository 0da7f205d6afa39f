"""Median times of whole calls, with kernels compiled. Prints the table of docs/results.md."""

import sys
import time
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from bjq_py import (
    ContrastLearner,
    RestrictedMean,
    SurvivalForest,
    Trial,
    pseudo_values,
    threshold_analysis,
)
from bjq_py.rbridge.session import call_r
from bjq_py.studies import quality
from bjq_py.studies.contrast_designs import TwoStages
from bjq_py.studies.weighted_designs import Scenario


def seconds(call, repeats=5) -> float:
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return median(times[1:])


def pseudo_values_of_a_million() -> float:
    rng = np.random.default_rng(0)
    death, censoring = rng.exponential(size=(2, 1_000_000))
    frame = pd.DataFrame(
        {"time": np.minimum(death, censoring), "event": death < censoring, "arm": 0}
    )
    return seconds(lambda: pseudo_values(Trial(frame, "time", "event", "arm"), RestrictedMean(1)))


def two_stage_pdwl() -> float:
    design = TwoStages()
    trial = design.trial(1000, 0.3, seed=0)
    return seconds(lambda: ContrastLearner(objective=design.objective).fit(trial))


def threshold_grid() -> float:
    trial = quality.simulate(1000, seed=0)
    return seconds(lambda: threshold_analysis(trial, quality.OBJECTIVE, random_state=0), repeats=3)


def forest_and_ranger() -> list[float]:
    """One round of 50 trees on one thread: ours, then ranger's with the same kind of splits."""
    frame = Scenario(1).trial(5000, seed=0).frame
    X, time, event = frame.iloc[:, :-2].to_numpy(float), frame["time"].to_numpy(), frame["event"]
    forest = SurvivalForest(n_trees=50, n_imputations=0)
    theirs = call_r(
        Path(__file__).with_name("ranger.R"), "seconds", {"x": X, "time": time, "event": event}
    )
    return [seconds(lambda: forest.fit(X, (time, event))), median(theirs)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for timing in [pseudo_values_of_a_million, two_stage_pdwl, threshold_grid, forest_and_ranger]:
        if timing.__name__ in sys.argv or len(sys.argv) == 1:
            print(f"{timing.__name__}: {np.round(timing(), 3)} s", flush=True)
