"""Two-arm designs with a known conditional average treatment effect (CATE) on the restricted mean.

The first four are the scenarios of Cui, Kosorok, Sverdrup, Wager and Zhu (2023).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from bjq_py import RestrictedMean, Trial, datasets

# Of the midpoint rule, which is exact for whole-number times where the horizon divides it.
_POINTS = 360


@dataclass(frozen=True)
class CateDesign:
    """``lifetime`` and ``censoring`` give each patient's distribution on an arm."""

    n: int
    horizon: float
    covariates: Callable
    lifetime: Callable
    censoring: Callable
    chance: Callable = lambda x: 0.5

    @property
    def objective(self):
        return RestrictedMean(self.horizon)

    def within(self, trial):
        """The objective, or where an arm is not followed that far, the nearest one that it is."""
        ends = trial.frame.groupby("arm")["time"].max()
        return RestrictedMean(min(self.horizon, float(ends.min())))

    def trial(self, seed, **options):
        rng = np.random.default_rng([seed, 16])
        x = self.covariates(self.n, rng)
        arm = 1 * (rng.random(self.n) < self.chance(x.T))
        death, censoring = (
            each(x.T, arm).isf(rng.random(self.n)) for each in (self.lifetime, self.censoring)
        )
        frame = _named(x).assign(
            arm=arm, time=np.minimum(death, censoring), event=death <= censoring
        )
        return Trial(
            frame,
            time="time",
            event="event",
            treatment="arm",
            covariates=list(_named(x)),
            **options,
        )

    def new_patients(self, seed, n=2000):
        """Their covariates, and their true restricted means by arm."""
        x = self.covariates(n, np.random.default_rng([seed, 17]))
        times = (np.arange(_POINTS)[:, None] + 0.5) * self.horizon / _POINTS
        curves = [self.lifetime(x.T, np.full(n, arm)).sf(times) for arm in (0, 1)]
        return _named(x), self.horizon * np.mean(curves, axis=1).T


def _named(x):
    return pd.DataFrame(x).add_prefix("x")


@dataclass(frozen=True)
class Cured:
    share: np.ndarray
    others: object

    def sf(self, time):
        return self.share + (1 - self.share) * self.others.sf(time)

    def isf(self, chance):
        return self.others.isf(np.maximum(chance - self.share, 0) / (1 - self.share))


@dataclass(frozen=True)
class AtVisits:
    """The time is recorded at the next whole number."""

    exact: object

    def sf(self, time):
        return self.exact.sf(np.floor(time))

    def isf(self, chance):
        return np.ceil(self.exact.isf(chance))


def uniform(p):
    return lambda n, rng: rng.random((n, p))


def normal(p, correlation=0.0):
    root = np.linalg.cholesky(correlation ** abs(np.subtract.outer(*[np.arange(p)] * 2)))
    return lambda n, rng: rng.normal(size=(n, p)) @ root.T


@cache
def _actg175():
    names = [
        "age",
        "cd40",
        "karnof",
        "wtkg",
        "cd80",
        "preanti",
        "symptom",
        "gender",
        "race",
        "drugs",
        "homo",
        "hemo",
    ]
    return datasets.load_actg175()[names].to_numpy(dtype=float)


def real_covariates(n, rng):
    return rng.choice(_actg175(), n)


def registry(n, rng):
    return np.hstack([rng.normal(size=(n, 6)), rng.random((n, 4)) < [0.5, 0.3, 0.2, 0.1]])


def log_normal(mean, spread=1.0):
    return stats.lognorm(spread, scale=np.exp(mean))


def weibull(log_hazard, shape):
    return stats.weibull_min(shape, scale=np.exp(-log_hazard / shape))


def until(first, last):
    return lambda x, a: stats.uniform(first, last - first)


def _beta_chance(x):
    return (1 + stats.beta.pdf(x[0], 2, 4)) / 4


def _first_lifetime(x, a):
    low = x[0] < 0.5
    root = np.sqrt(x[1])
    return log_normal(
        -1.85 - 0.8 * low + 0.7 * root + 0.2 * x[2] + a * (0.7 - 0.4 * low - 0.4 * root)
    )


def _first_censoring(x, a):
    low = x[0] < 0.5
    root = np.sqrt(x[1])
    return weibull(-1.75 - 0.5 * root + 0.2 * x[2] + a * (1.15 + 0.5 * low - 0.3 * root), 2)


def _threshold(x, a):
    age = x[0]
    cd4 = x[1]
    karnofsky = x[2]
    symptoms = x[6]
    risk = 0.015 * (age - 35) - 0.9 * np.log((cd4 + 50) / 400) - 0.03 * (karnofsky - 95)
    return weibull(
        -4.6 + risk + 0.4 * symptoms + a * (0.25 - 0.9 * ((age > 30) & (cd4 < 380))), 1.2
    )


def _diffuse(x, a):
    prognosis = x[:8].sum(axis=0) / 8
    gain = (x[4:12] * np.tile([[1], [-1]], (4, 1))).sum(axis=0) / 8
    return AtVisits(stats.fisk(1.6, scale=np.exp(1.8 + prognosis + a * (0.1 + gain))))


def _registry(x, a):
    risk = 0.5 * x[0] + 0.3 * abs(x[1]) + 0.3 * np.sin(2 * x[3]) + 0.4 * x[6] + 0.3 * x[0] * x[7]
    return AtVisits(weibull(-4.2 + risk + a * (-0.1 + 0.35 * x[1] * x[2] + 0.3 * x[8]), 0.95))


DESIGNS = {
    "Cui 1": CateDesign(
        n=2000,
        horizon=1.5,
        covariates=uniform(15),
        lifetime=_first_lifetime,
        censoring=_first_censoring,
        chance=_beta_chance,
    ),
    "Cui 2": CateDesign(
        n=2000,
        horizon=2,
        covariates=uniform(15),
        lifetime=lambda x, a: weibull(x[0] + a * (x[1] - 0.5), 0.5),
        censoring=until(0, 3),
        chance=_beta_chance,
    ),
    "Cui 3": CateDesign(
        n=2000,
        horizon=15,
        covariates=uniform(15),
        lifetime=lambda x, a: stats.poisson(x[1] ** 2 + x[2] + 6 + 2 * a * (np.sqrt(x[0]) - 0.3)),
        censoring=lambda x, a: stats.poisson(12 + np.logaddexp(0, x[2])),
        chance=_beta_chance,
    ),
    "Cui 4": CateDesign(
        n=2000,
        horizon=3,
        covariates=uniform(15),
        lifetime=lambda x, a: stats.poisson(x[1] + x[2] + a * np.maximum(x[0] - 0.3, 0)),
        censoring=lambda x, a: stats.poisson(1 + np.logaddexp(0, x[2])),
        chance=lambda x: expit(x[0]) * expit(x[1]),
    ),
    "small trial": CateDesign(
        n=300,
        horizon=10,
        covariates=normal(8, 0.3),
        lifetime=lambda x, a: weibull(
            -2.6 + 0.5 * x[0] + 0.3 * x[2] + a * (np.tanh(x[1]) / 2 - 0.2), 1.2
        ),
        censoring=until(2, 20),
    ),
    "real covariates, subgroup": CateDesign(
        n=1500, horizon=36, covariates=real_covariates, lifetime=_threshold, censoring=until(10, 70)
    ),
    "cured fraction": CateDesign(
        n=1000,
        horizon=12,
        covariates=normal(10),
        lifetime=lambda x, a: Cured(
            expit(-0.8 + 0.6 * x[0] + a * (1.3 * (x[1] > 0.3) - 0.4)),
            weibull(-1.5 + 0.4 * x[2] - 0.3 * a * x[3], 1.3),
        ),
        censoring=until(4, 24),
    ),
    "crossing curves": CateDesign(
        n=1000,
        horizon=4,
        covariates=normal(10),
        lifetime=lambda x, a: log_normal(
            1.1 + 0.3 * x[0], 0.9 * np.exp(-0.7 * a * np.tanh(2 * x[1]))
        ),
        censoring=until(0, 14),
    ),
    "100 covariates": CateDesign(
        n=1000,
        horizon=6,
        covariates=normal(100, 0.5),
        lifetime=lambda x, a: log_normal(
            1.2
            + 0.4 * x[0]
            - 0.3 * x[10]
            + 0.2 * x[20] ** 2
            + a * (0.5 * np.maximum(x[30], 0) - 0.25 * x[10] - 0.15)
        ),
        censoring=until(0, 18),
    ),
    "visits, many weak modifiers": CateDesign(
        n=2000,
        horizon=12,
        covariates=normal(15),
        lifetime=_diffuse,
        censoring=lambda x, a: AtVisits(stats.uniform(0, 30)),
    ),
    "confounded": CateDesign(
        n=3000,
        horizon=5,
        covariates=normal(8),
        lifetime=lambda x, a: weibull(
            -2.2 + 0.35 * x[0] ** 2 + 0.4 * (x[1] > 0) + 0.2 * x[3] + a * (-0.1 - 0.35 * x[2]), 1.1
        ),
        censoring=lambda x, a: weibull(-2.9 + 0.6 * abs(x[0]) - 0.4 * x[1] + 0.3 * a, 1),
        chance=lambda x: expit(
            0.7 * np.minimum(x[0] ** 2, 4) - 0.9 + 0.5 * (x[1] > 0) + 0.3 * np.tanh(x[1] * x[3])
        ),
    ),
    "registry, interaction": CateDesign(
        n=20_000,
        horizon=60,
        covariates=registry,
        lifetime=_registry,
        censoring=lambda x, a: AtVisits(stats.uniform(0, 150)),
        chance=lambda x: expit(-0.6 * np.tanh(x[0]) + 0.5 * x[6] - 0.4 * (x[1] > 1)),
    ),
}

# Confounding and censoring that no linear model fits.
OBSERVATIONAL = {
    "confounded": DESIGNS["confounded"],
    "squares": CateDesign(
        n=3000,
        horizon=5,
        covariates=normal(5),
        lifetime=lambda x, a: log_normal(1.5 - 0.4 * x[0] ** 2 + 0.2 * x[1] + 0.15 * a, 0.8),
        censoring=lambda x, a: log_normal(2.3 - 0.25 * np.minimum(x[0] ** 2, 4) + 0.3 * x[1]),
        chance=lambda x: 0.05 + 0.9 * expit(x[0] ** 2 - 1),
    ),
    "products and steps": CateDesign(
        n=3000,
        horizon=5,
        covariates=uniform(10),
        lifetime=lambda x, a: weibull(
            4 * (x[0] - 0.5) * (x[1] - 0.5) + 0.7 * (x[2] > 0.6) - 0.3 * a - 2, 1
        ),
        censoring=lambda x, a: weibull(-3 + 1.2 * (x[2] > 0.6) + 0.6 * np.sin(6 * x[0]), 1),
        chance=lambda x: expit(8 * (x[0] - 0.5) * (x[1] - 0.5) + 0.8 * (x[2] > 0.6) - 0.3),
    ),
}
