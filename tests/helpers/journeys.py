"""Trials of two or three stages whose true Q-values come from simulating them uncensored.

A patient dies in a stage or moves on, so the time in a stage is a mixture that no outcome model
fits exactly. At every later stage arm 1 lengthens all that follows when its marker is positive and
shortens it otherwise, so the best rule is known for every objective.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from bjq_py import GeometricMean, RestrictedMean, Stage, Trial


@dataclass(frozen=True)
class Journey:
    n_stages: int = 2
    # "race": death races response. "visit": the next decision is at a fixed time.
    # "linked": a slow first stage foretells a long life afterwards.
    kind: str = "race"
    censoring_follows_x: bool = False

    def _run(self, n, rng, first_arm=None):
        x = rng.normal(size=n)
        frame = pd.DataFrame({"x": x})
        now = np.zeros(n)
        alive = np.ones(n, dtype=bool)
        boost = np.ones(n)
        for k in range(1, self.n_stages + 1):
            marker = rng.normal(size=n)
            arm = rng.integers(2, size=n)
            if first_arm is not None:
                arm = np.full(n, first_arm) if k == 1 else (marker > 0).astype(int)
            effect = np.exp(0.3 * arm + 0.2 * arm * x if k == 1 else 0.4 * arm * marker)
            if k > 1:
                frame[f"start{k}"] = np.where(alive, now, np.nan)
                frame[f"marker{k}"] = np.where(alive, marker, np.nan)
            frame[f"arm{k}"] = np.where(alive, arm, np.nan)
            scale = np.exp(0.3 * x) * effect * boost
            if k == self.n_stages:
                spent = 8 * scale * rng.lognormal(0, 0.6, n)
                goes_on = False
            elif self.kind == "linked":
                spent = 4 * scale * rng.lognormal(0, 0.7, n)
                goes_on = rng.random(n) < expit(0.8 + 0.5 * x)
                boost = (spent / 4) ** 0.4 if k == 1 else boost
            else:
                death = 14 * scale * rng.exponential(size=n)
                decision = 6.0 if self.kind == "visit" else 6 * rng.weibull(1.5, n)
                spent = np.minimum(death, decision)
                goes_on = decision < death
            now = now + alive * spent
            alive = alive & goes_on
        return frame, now

    def trial(self, n, seed, censored_in_stage_1=0.3):
        rng = np.random.default_rng(seed)
        frame, death = self._run(n, rng)
        first_end = frame["start2"].fillna(pd.Series(death))
        unit = rng.exponential(size=n) * np.exp(-0.6 * frame["x"] * self.censoring_follows_x)
        scale = brentq(lambda s: np.mean(s * unit < first_end) - censored_in_stage_1, 0.01, 1e4)
        frame["time"] = np.minimum(death, scale * unit)
        frame["event"] = death <= scale * unit
        stages = [Stage("arm1", ["x"])]
        for k in range(2, self.n_stages + 1):
            unseen = frame[f"start{k}"] > frame["time"]
            frame.loc[unseen, [f"start{k}", f"marker{k}", f"arm{k}"]] = np.nan
            stages.append(Stage(f"arm{k}", [f"marker{k}"], start=f"start{k}"))
        return Trial(frame, time="time", event="event", stages=stages)

    def truth(self, objective, n=400_000):
        """Each first arm's value. For a geometric mean, that of the whole population."""
        values = []
        for arm in (0, 1):
            _, death = self._run(n, np.random.default_rng(123), first_arm=arm)
            if isinstance(objective, RestrictedMean):
                values.append(np.minimum(death, objective.horizon).mean())
            elif isinstance(objective, GeometricMean):
                values.append(np.exp(np.log(np.minimum(death, objective.horizon or np.inf)).mean()))
            else:
                values.append((death > objective.time).mean())
        return np.array(values)


def mean_q(regime, trial):
    q_values = regime.q_values(trial).to_numpy()
    if isinstance(regime.objective_, GeometricMean):
        return np.exp(np.log(q_values).mean(axis=0))
    return q_values.mean(axis=0)
