"""Trials with a known truth, which cross the features of real designs at random.

Nothing here uses the library's estimators: a truth comes from following new patients uncensored.
"""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from bjq_py import Incidence, RestrictedMean, Stage, SurvivalAt, Trial

HORIZON = 12
ARMS = np.array(list("ABCD"), dtype=object)
_CLUSTER_SIZE = 15
_VISITS_EVERY = 1.0


@dataclass(frozen=True)
class Design:
    seed: int = 0
    n: int = 2000
    n_stages: int = 1
    n_arms: int = 2
    # "equal", "unequal", "stratified" (another ratio in each stratum) or "confounded".
    allocation: str = "equal"
    # Who has a choice at later stages: "everyone", "responders", or those on the "first arm" A.
    again: str = "everyone"
    cured: bool = False
    visits: bool = False
    # "random", "by arm" or "by covariate".
    dropout: str = "random"
    competing: bool = False
    missing: bool = False
    # "none", "within" (patients are randomized in clinics) or "whole" (the clinics are).
    clusters: str = "none"
    # "none", "constant" (one arm is best for all) or "varying".
    effect: str = "varying"
    at_a_time: bool = False

    @classmethod
    def drawn(cls, seed, n=2000):
        rng = np.random.default_rng([seed, 0])

        def one(*options):
            return options[rng.integers(len(options))]

        n_stages = one(1, 1, 2, 2, 3)
        allocation = one("equal", "equal", "unequal", "stratified", "confounded")
        by_patient = allocation in ("stratified", "confounded")
        clusters = one("none", "none", "none", "within", "within" if by_patient else "whole")
        return cls(
            seed=seed,
            n=n,
            n_stages=n_stages,
            n_arms=one(2, 2, 3, 4 if n_stages < 3 else 2),
            allocation=allocation,
            again=one("everyone", "responders", "first arm") if n_stages > 1 else "everyone",
            cured=one(False, False, True),
            visits=one(False, False, False, True),
            dropout=one("random", "by arm", "by covariate"),
            competing=one(False, False, False, True),
            missing=one(False, False, True),
            clusters=clusters,
            effect=one("none", "constant", "varying"),
            at_a_time=one(False, False, True),
        )

    def __str__(self):
        changed = (f for f in fields(self) if getattr(self, f.name) != f.default)
        return ", ".join(f"{f.name}={getattr(self, f.name)}" for f in changed)

    @property
    def objective(self):
        if self.competing:
            return Incidence(HORIZON)
        return SurvivalAt(HORIZON) if self.at_a_time else RestrictedMean(HORIZON)

    @property
    def advised(self):
        """The simplest models of the weights that are right for such a design."""
        propensity = "logistic" if self.allocation in ("stratified", "confounded") else None
        censoring = "cox" if self.dropout == "by covariate" else "kaplan-meier"
        return {"propensity": propensity, "censoring": censoring}

    def trial(self, replicate=0):
        rng = np.random.default_rng([self.seed, 2, replicate])
        frame, death, cause = self._follow(self.n, rng)
        censoring = self._censoring(frame, rng)
        frame["time"] = np.minimum(death, censoring)
        frame["event"] = cause * (death <= censoring)
        stages = [Stage("arm1", ["x", "marker1", "stratum", "noise"])]
        for k in range(2, self.n_stages + 1):
            unseen = ~(frame[f"start{k}"] <= frame["time"])
            frame.loc[unseen, [f"start{k}", f"marker{k}", f"responded{k}", f"arm{k}"]] = np.nan
            keys = [f"responded{k}"] if self.again == "responders" else []
            stages.append(Stage(f"arm{k}", [f"marker{k}"], start=f"start{k}", arms_depend_on=keys))
        return Trial(
            frame,
            "time",
            "event",
            stages=stages,
            causes=[1, 2] if self.competing else None,
            cluster=None if self.clusters == "none" else "clinic",
        )

    def outcomes(self, rule, n=100_000):
        """New patients, and what each gets. ``rule(frame, stage)`` gives arms, or None as designed.

        The patients and their luck are the same under every rule.
        """
        frame, death, cause = self._follow(n, np.random.default_rng([self.seed, 3]), rule)
        if self.competing:
            return frame, 1.0 * ((death <= HORIZON) & (cause == 1))
        return frame, 1.0 * (death > HORIZON) if self.at_a_time else np.minimum(death, HORIZON)

    def _follow(self, n, rng, rule=None):
        """Under a rule each patient has a clinic to themselves, which makes a mean more exact."""
        frame = pd.DataFrame({"x": rng.uniform(-1.7, 1.7, n), "noise": rng.normal(size=n)})
        frame["stratum"] = rng.choice(["north", "south", "west"], n, p=[0.5, 0.3, 0.2])
        frame["clinic"] = np.arange(n) // (_CLUSTER_SIZE if rule is None else 1)
        x = frame["x"].to_numpy(copy=True)
        south = (frame["stratum"] == "south").to_numpy()
        frailty = 0.3 * (self.clusters != "none") * rng.normal(size=n)[frame["clinic"]]
        frame["complete_x"] = x
        if self.missing:
            frame.loc[rng.random(n) < expit(frame["noise"] - 1.5), "x"] = np.nan
        now = np.zeros(n)
        alive = np.ones(n, dtype=bool)
        curable = np.ones(n, dtype=bool)
        main, slope, cure = self._effects()
        for k in range(1, self.n_stages + 1):
            frame[f"marker{k}"] = marker = rng.normal(size=n)
            frame[f"responded{k}"] = 1.0 * (rng.random(n) < expit(0.4 + 0.5 * x))
            frame[f"start{k}"] = np.where(alive, now, np.nan)
            arm = self._treat(frame, k, x, south, rng, rule)
            frame[f"arm{k}"] = np.where(alive, ARMS[arm], None)
            location = 2 + 0.4 * x - 0.3 * south + frailty + main[k, arm] + slope[k, arm] * marker
            spent = np.exp(location + self._noise(rng, n)) / self.n_stages
            if self.visits:
                spent = np.ceil(spent / _VISITS_EVERY) * _VISITS_EVERY
            is_cured = self.cured & curable & (rng.random(n) < cure[k, arm] / self.n_stages)
            now = now + alive * np.where(is_cured, 100 * HORIZON, spent)
            alive = alive & ~is_cured & (rng.random(n) < 0.8)
        is_first = rng.random(n) < (expit(0.8 + 0.4 * x) if self.competing else 1)
        return frame, now, np.where(is_first, 1, 2)

    def _effects(self):
        """By stage (from 1) and arm: on log time, on the marker's slope, and the share cured."""
        rng = np.random.default_rng([self.seed, 1])
        shape = (self.n_stages + 1, self.n_arms)
        main = rng.normal(0, 0.25, shape)
        slope = rng.normal(0, 0.4, shape)
        cure = rng.random(shape)
        if self.effect == "varying":
            return main, slope, 0.5 * cure
        return main * (self.effect == "constant"), 0 * slope, np.full(shape, 0.3)

    def _noise(self, rng, n):
        # Log-normal times in half the designs, and Weibull in the rest.
        return (
            rng.normal(0, 0.6, n) if self.seed % 2 else 0.6 * np.log(rng.exponential(size=n)) + 0.3
        )

    def _treat(self, frame, k, x, south, rng, rule):
        n_arms = self.n_arms if k == 1 else 2
        tilt = {
            "equal": 0 * x,
            "unequal": 0 * x + 0.7,
            "stratified": 1.1 * south - 0.3,
            "confounded": 0.8 * x,
        }[self.allocation]
        chances = softmax(np.outer(tilt, np.linspace(0, 1, n_arms)), axis=1)
        luck = rng.random(len(x))
        if self.clusters == "whole" and k == 1:
            luck = luck[frame["clinic"]]
        arm = (luck[:, None] > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
        reached = frame[f"start{k}"].notna().to_numpy()
        if rule is not None and (chosen := rule(frame[reached], k)) is not None:
            arm[reached] = np.searchsorted(ARMS, np.asarray(chosen, dtype=object))
        if k > 1 and self.again != "everyone":
            has_choice = (
                frame[f"responded{k}"] == 1 if self.again == "responders" else frame["arm1"] == "A"
            )
            arm = np.where(has_choice, arm, 0)
        return arm

    def _censoring(self, frame, rng):
        rate = np.full(self.n, 1 / 35)
        if self.dropout == "by arm":
            rate *= np.where(frame["arm1"] == "A", 2.2, 0.6)
        if self.dropout == "by covariate":
            rate *= np.exp(
                0.6 * frame["complete_x"]
                + 0.4 * (frame["stratum"] == "south")
                + 0.3 * frame["marker1"]
            )
        censoring = np.minimum(rng.exponential(1 / rate), rng.uniform(0.8, 2.5, self.n) * HORIZON)
        # Someone who misses a visit was last seen at the one before.
        return np.floor(censoring / _VISITS_EVERY) * _VISITS_EVERY if self.visits else censoring
