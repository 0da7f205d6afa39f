"""Small random data sets."""

import numpy as np
import pandas as pd

from bjq_py import Stage, Trial

COEF = np.array([0.6, -0.4, 0.0])


def regression(n=200, seed=0, censoring_mean=2.0):
    """Log time is 1 + X @ COEF + a normal error with standard deviation 0.5."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    death = np.exp(1 + X @ COEF + rng.normal(0, 0.5, n))
    censoring = np.exp(rng.normal(censoring_mean, 1, n))
    return X, pd.DataFrame({"time": np.minimum(death, censoring), "event": death <= censoring})


def one_stage_frame(n=240, seed=0):
    """Arm B is better exactly where x is positive."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    arm = rng.choice(["A", "B"], n)
    death = np.exp(2 + 0.8 * x * (arm == "B") + rng.normal(0, 0.4, n))
    censoring = rng.uniform(2, 50, n)
    return pd.DataFrame(
        {
            "x": x,
            "z": rng.normal(size=n),
            "site": rng.choice(["north", "south", "west"], n),
            "arm": arm,
            "time": np.minimum(death, censoring),
            "event": (death <= censoring).astype(int),
        }
    )


def one_stage(frame, covariates=("x", "z", "site"), **options):
    return Trial(
        frame, time="time", event="event", treatment="arm", covariates=covariates, **options
    )


def two_stage_frame(n=400, seed=0):
    """The second arms depend on the first: C or D after A, and D or E after B. E is the best."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    w = rng.normal(size=n)
    first = rng.choice(["A", "B"], n)
    second = np.where(rng.random(n) < 0.5, "D", np.where(first == "A", "C", "E"))
    start = rng.uniform(1, 4, n)
    responds = rng.random(n) < 0.75
    later = np.exp(1.5 + 0.2 * w + 0.7 * (second == "E") + rng.normal(0, 0.3, n))
    death = start + responds * later
    censoring = rng.uniform(0, 40, n)
    reached = responds & (start < censoring)
    return pd.DataFrame(
        {
            "x": x,
            "first": first,
            "start": np.where(reached, start, np.nan),
            "w": np.where(reached, w, np.nan),
            "second": pd.Series(second).where(reached),
            "time": np.minimum(death, censoring),
            "event": (death <= censoring).astype(int),
        }
    )


def two_stage(frame):
    stages = [Stage("first", ["x"]), Stage("second", ["w"], start="start")]
    return Trial(frame, time="time", event="event", stages=stages)
