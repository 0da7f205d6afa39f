"""A trial in which no arm does anything, and only the first arm A is randomized again."""

import numpy as np
import pandas as pd

from bjq_py import Stage, Trial

NAMES = [f"x{j}" for j in range(6)]


def trials(seed, n=400):
    """With the second stage, and with it left out."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 6)), columns=NAMES)
    frame = frame.assign(first=rng.choice(["A", "B"], n), time=rng.exponential(12, n), event=1)
    again = (frame["first"] == "A") & (frame["time"] > 2)
    frame["start"] = np.where(again, 2, np.nan)
    frame["second"] = pd.Series(rng.choice(["C", "D"], n)).where(again)
    stages = [Stage("first"), Stage("second", NAMES, start="start")]
    return [Trial(frame, "time", "event", stages=own) for own in (stages, stages[:1])]
