"""An observational study of a harmful arm, whose one confounder is often missing."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from bjq_py import RestrictedMean, Trial

OBJECTIVE = RestrictedMean(24)


@dataclass(frozen=True)
class IncompleteConfounder:
    # What the chance of a gap follows: "nothing", "arm", "covariate" or "outcome".
    gaps_follow: str = "nothing"
    # "number", "binary", or "category": four levels, of which z tells two from the others.
    kind: str = "number"

    def _draw(self, n, rng):
        x, z = rng.normal(size=(2, n))
        x = np.sign(x) if self.kind == "binary" else x
        if self.kind == "category":
            level = rng.integers(4, size=n)
            x = np.array([-1.3, 1.3, -0.5, 0.5])[level]
            z = z + np.array([0, 0, -1.5, 1.5])[level]
        on_0 = np.exp(2.5 + 0.7 * x + 0.2 * z + 0.6 * rng.normal(size=n))
        return x, z, on_0, on_0 * np.exp(-0.08)

    def trial(self, n, seed):
        rng = np.random.default_rng(seed)
        x, z, on_0, on_1 = self._draw(n, rng)
        arm = 1 * (rng.random(n) < expit(x))
        death = np.where(arm, on_1, on_0)
        censoring = rng.exponential(60, n)
        time = np.minimum(death, censoring)
        pull = {"nothing": 0, "arm": arm - 0.5, "covariate": z, "outcome": (time < 10) - 0.5}
        missing = rng.random(n) < expit(-0.85 + pull[self.gaps_follow])
        columns = {"x": np.where(missing, np.nan, x), "z": z, "arm": arm, "time": time}
        frame = pd.DataFrame(columns).assign(event=death <= censoring)
        if self.kind == "category":
            frame["x"] = frame["x"].astype("category")
        return Trial(frame, "time", "event", "arm", ["x", "z"])

    def effect(self):
        """Arm 1 less arm 0."""
        on_0, on_1 = np.minimum(self._draw(10**6, np.random.default_rng(0))[2:], OBJECTIVE.horizon)
        return np.mean(on_1 - on_0)
