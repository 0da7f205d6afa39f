"""Two-stage trials whose first arms differ in the shape of survival, which no one model fits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py import RestrictedMean, Stage, Trial

OBJECTIVE = RestrictedMean(24)
DECISION = 3.0


@dataclass(frozen=True)
class Shapes:
    # "cured": first arm 1 cures 45%, and the rest relapse early. "crossing": it is the steadier.
    kind: str
    # Second arm 1 multiplies the time to come by exp(later x the marker).
    later: float = 0.0
    dropout: bool = False

    def trial_and_truth(self, n, seed):
        """The truth is the mean outcome of each first arm's patients on their best second arms."""
        rng = np.random.default_rng(seed)
        first, second = rng.integers(2, size=(2, n))
        x, marker = rng.normal(size=(2, n))
        if self.kind == "cured":
            on_1 = np.where(rng.random(n) < 0.45, np.inf, rng.exponential(5, n))
            to_come = np.where(first, on_1, rng.exponential(20, n))
        else:
            to_come = np.where(first, 13 * rng.weibull(4, n), 25 * rng.weibull(0.6, n))
        to_come = to_come * np.exp(0.2 * x)
        death = DECISION + to_come * np.exp(self.later * marker * second)
        best = DECISION + to_come * np.exp(np.maximum(self.later * marker, 0))
        censoring = (
            np.minimum(rng.exponential(np.where(first, 40, 120)), 60) if self.dropout else 60
        )
        frame = pd.DataFrame({"x": x, "first": first, "time": np.minimum(death, censoring)})
        frame["event"] = death <= censoring
        later = pd.DataFrame({"start": DECISION, "marker": marker, "second": second})
        frame = frame.join(later[frame["time"] > DECISION])
        stages = [Stage("first", ["x"]), Stage("second", ["marker"], start="start")]
        truth = pd.Series(np.minimum(best, OBJECTIVE.horizon)).groupby(first).mean().to_numpy()
        return Trial(frame, "time", "event", stages=stages), truth
