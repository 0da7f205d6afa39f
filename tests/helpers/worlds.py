"""Trials in which any rule's true value comes from following it with no censoring."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from bjq_py import RestrictedMean, Stage, SurvivalAt, Trial


@dataclass(frozen=True)
class World:
    n_stages: int = 1
    n_arms: int = 2
    # Arm 1 multiplies the time by exp(benefit + heterogeneity x the stage's marker).
    benefit: float = 0.1
    heterogeneity: float = 0.4
    confounded: bool = False
    censoring_follows_x: bool = False

    def _run(self, n, rng, choose):
        frame = pd.DataFrame(rng.uniform(-1.7, 1.7, (n, 2)), columns=["x", "noise"])
        now = np.zeros(n)
        alive = np.ones(n, dtype=bool)
        for k in range(1, self.n_stages + 1):
            frame[f"marker{k}"] = marker = rng.normal(size=n)
            frame[f"start{k}"] = np.where(alive, now, np.nan)
            frame[f"arm{k}"] = arm = np.where(alive, choose(frame, k), np.nan)
            effect = (arm == 1) * (self.benefit + self.heterogeneity * marker)
            spent = np.exp(2 + 0.5 * frame["x"].to_numpy() + effect + rng.normal(0, 0.6, n))
            now = now + alive * spent / self.n_stages
            alive = alive & (rng.random(n) < 0.7)
        return frame, now

    def trial(self, n, seed):
        rng = np.random.default_rng(seed)

        def assign(frame, _):
            if self.confounded:
                return rng.random(n) < expit(0.8 * frame["x"])
            return rng.integers(self.n_arms, size=n)

        frame, death = self._run(n, rng, assign)
        censoring = rng.exponential(22, n) * np.exp(-0.6 * frame["x"] * self.censoring_follows_x)
        frame["time"] = np.minimum(death, censoring)
        frame["event"] = death <= censoring
        stages = [Stage("arm1", ["x", "noise", "marker1"])]
        for k in range(2, self.n_stages + 1):
            unseen = ~(frame[f"start{k}"] <= frame["time"])
            frame.loc[unseen, [f"start{k}", f"marker{k}", f"arm{k}"]] = np.nan
            stages.append(Stage(f"arm{k}", [f"marker{k}"], start=f"start{k}"))
        return Trial(frame, time="time", event="event", stages=stages)

    def by_marker(self):
        return [lambda f, k=k: (f[f"marker{k + 1}"] > 0) * 1 for k in range(self.n_stages)]

    def value(self, rule, objective, n=400_000, seed=1):
        def choose(frame, k):
            if hasattr(rule, "recommend"):
                return rule.recommend(frame, stage=k)
            return rule[k - 1](frame) if callable(rule[k - 1]) else rule[k - 1]

        death = self._run(n, np.random.default_rng(seed), choose)[1]
        if isinstance(objective, SurvivalAt):
            return np.mean(death > objective.time)
        capped = np.minimum(death, objective.horizon)
        return (
            capped.mean()
            if isinstance(objective, RestrictedMean)
            else np.exp(np.log(capped).mean())
        )
