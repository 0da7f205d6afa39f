"""One-stage trials in which every patient's restricted mean on every arm is known exactly."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from bjq_py import RestrictedMean, Trial

HORIZON = 10
OBJECTIVE = RestrictedMean(HORIZON)
_RATES = np.geomspace(30, 1e-3, 4000)
_MEANS = -np.expm1(-_RATES * HORIZON) / _RATES
# How the last arm's gain changes with the covariates. Each is about within -1 and 1.
SHAPES = {
    "trend": lambda x: np.clip(x["x1"] / 2, -1, 1),
    "step": lambda x: 1.0 * (x["x1"] > 1) - 0.16,
    "curve": lambda x: np.minimum(x["x1"] ** 2 / 2, 1.4) - 0.45,
    "level": lambda x: 1.0 * (x["site"] == "west") - 0.2,
    "many": lambda x: np.tanh(sum(x[f"x{j}"] for j in range(1, 9)) / 4),
    "product": lambda x: np.sign(x["x1"] * x["x2"]),
}


def survival_at(time, means):
    return np.exp(-time * np.interp(means, _MEANS, _RATES))


@dataclass(frozen=True)
class KnownEffects:
    """Times are exponential, at the rate that gives each patient the restricted mean they are due.

    There are 15 covariates: 11 normal, a skewed, a rare binary, a category, and one of clinics.
    """

    n: int = 600
    n_arms: int = 2
    prognosis: float = 0.5
    gain: float = 0.0
    shape: str = "trend"
    size: float = 0.0
    # "equal", "unequal", "confounded", "in clinics" or "by clinic".
    allocation: str = "equal"

    @property
    def advised(self):
        return {"propensity": "logistic" if self.allocation == "confounded" else None}

    def covariates(self, n, rng):
        x = pd.DataFrame(rng.normal(size=(n, 11))).add_prefix("x")
        x["skewed"] = rng.lognormal(0, 1.5, n)
        x["rare"] = rng.random(n) < 0.06
        x["site"] = rng.choice(["north", "south", "west", "isles"], n, p=[0.47, 0.3, 0.2, 0.03])
        x["clinic"] = np.arange(n) // 15
        return x.assign(beds=rng.normal(size=n)[x["clinic"]])

    def means(self, x):
        """By patient and arm."""
        base = 2.5 + 4.5 * expit(self.prognosis * (x["x0"] + x["x1"] + x["x3"] ** 2 / 2 - 0.5))
        means = base.to_numpy()[:, None] + self.gain * np.linspace(0, 1, self.n_arms)
        means[:, -1] += self.size * np.asarray(SHAPES[self.shape](x))
        return means

    def trial(self, seed):
        rng = np.random.default_rng([seed, 15])
        x = self.covariates(self.n, rng)
        clustered = "clinic" in self.allocation
        tilt = {"unequal": 0 * x["x0"] + 1.1, "confounded": 0.7 * x["x0"] - 0.5 * x["x2"]}
        slopes = np.outer(tilt.get(self.allocation, 0 * x["x0"]), np.linspace(0, 1, self.n_arms))
        luck = rng.random(self.n)[x["clinic"] if self.allocation == "by clinic" else x.index]
        arm = (luck[:, None] > softmax(slopes, axis=1).cumsum(axis=1)[:, :-1]).sum(axis=1)
        # Clinics differ on each arm, but not by any covariate.
        frailty = clustered * rng.uniform(-1, 1, (self.n, self.n_arms))[x["clinic"], arm]
        rate = np.interp(self.means(x)[x.index, arm] + frailty, _MEANS, _RATES)
        death = rng.exponential(1 / rate)
        censoring = rng.uniform(0, 3 * HORIZON, self.n)
        frame = x.assign(arm=arm, time=np.minimum(death, censoring), event=death <= censoring)
        covariates = [name for name in x if name != "clinic"]
        return Trial(
            frame, "time", "event", "arm", covariates, cluster="clinic" if clustered else None
        )


@dataclass(frozen=True)
class Oracle:
    """A regime that predicts the means of two arms whose difference is a trend of this size."""

    size: float

    def q_values(self, patients, stage=1):
        return pd.DataFrame(KnownEffects(size=self.size).means(patients), patients.index)

    def recommend(self, patients, stage=1):
        return self.q_values(patients).idxmax(axis=1)
