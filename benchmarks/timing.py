"""Median times of whole calls, with kernels compiled. Prints the table of docs/results.md."""

import sys
import time
import warnings
from statistics import median

import numpy as np
import pandas as pd

from bjq_py import ContrastLearner, RestrictedMean, Trial, pseudo_values
from bjq_py.studies.contrast_designs import TwoStages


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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for timing in [pseudo_values_of_a_million, two_stage_pdwl]:
        if timing.__name__ in sys.argv or len(sys.argv) == 1:
            print(f"{timing.__name__}: {np.round(timing(), 3)} s", flush=True)
