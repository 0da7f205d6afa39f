"""Trials and cohorts with strong prognosis, in which a covariate may change the hazard ratio."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from bjq_py import Design, Trial

COVARIATES = [f"x{j}" for j in range(12)]
PROGNOSES = {
    "linear": lambda x: 0.8 * x[0] + 0.5 * x[1] - 0.4 * x[2],
    "curved": lambda x: 0.5 * x[0] ** 2 + 1.2 * (x[1] > 0.3) + 0.6 * x[2] * x[3] + np.sin(2 * x[4]),
    "skewed": lambda x: 0.5 * np.minimum(np.exp(x[0]), 8) + 0.5 * x[1],
}
# Each has a standard deviation of about 1.
MARKERS = {
    "none": lambda x: 0 * x,
    "linear": lambda x: x,
    "median": lambda x: 2 * (x > 0) - 1,
    "top quarter": lambda x: 2.3 * ((x > 0.674) - 0.25),
    "U": lambda x: (np.minimum(x**2, 6) - 1) / 1.3,
}


@dataclass(frozen=True)
class Markers:
    prognosis: str = "linear"
    marker: str = "none"
    # The log hazard ratio of the treatment, and how far it falls with the marker x1.
    effect: float = -0.5
    size: float = 0.3
    # Whether the treatment works only after month 6.
    delayed: bool = False
    n: int = 800
    # In a cohort, how steeply the log odds of treatment rise with the prognostic x0 and x1.
    confounding: float = 0.0

    def trial(self, seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(len(COVARIATES), self.n))
        arm = rng.integers(2, size=self.n)
        design = Design()
        if self.confounding:
            propensity = expit(-1.5 + self.confounding * (x[0] + 0.7 * x[1]))
            arm = rng.binomial(1, propensity)
            design = Design(propensity="logistic")
        risk = PROGNOSES[self.prognosis](x)
        rate = 0.05 * np.exp(risk - risk.mean())
        ratio = np.exp(arm * (self.effect - self.size * MARKERS[self.marker](x[1])))
        untreated = rng.exponential(size=self.n) / rate
        delay = 6 * self.delayed
        death = np.where(untreated < delay, untreated, delay + (untreated - delay) / ratio)
        censoring = rng.uniform(12, 60, self.n)
        frame = pd.DataFrame(x.T, columns=COVARIATES)
        frame = frame.assign(arm=arm, time=np.minimum(death, censoring), event=death <= censoring)
        return Trial(frame, "time", "event", "arm", COVARIATES, design=design)
