"""The four scenarios of Cui, Zhu and Kosorok, and any rule's regret in them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import exp1, ndtr

from bjq_py.arrays import Floats
from bjq_py.inference.regimes import Regime
from bjq_py.trial.trial import Trial

# A convention: the new patients on whom a rule's regret is averaged.
_TEST_PATIENTS = 10_000
# By scenario, the time at which the paper truncates survival.
_LONGEST = {1: 2.5, 2: 8, 3: 8, 4: 2}


@dataclass(frozen=True)
class Scenario:
    """One of the scenarios 1 to 4. The arms are -1 and 1."""

    number: int

    def trial(self, n: int, seed: int, censored: float | None = None) -> Trial:
        """Simulate a trial, with the censoring as printed, or rescaled to censor this share."""
        rng = np.random.default_rng(seed)
        x = self._covariates(n, rng)
        arm = rng.choice([-1, 1], n)
        error = _log_time_errors(n, rng, proportional_hazards=self.number == 2)
        time = np.exp(self._location(x, arm) + error).clip(max=_LONGEST[self.number])
        error = _log_time_errors(n, rng, proportional_hazards=self.number > 2)
        censoring = np.exp(self._censoring_location(x, arm) + error)
        if censored is not None:
            censoring *= np.quantile(time / censoring, 1 - censored) if censored else np.inf
        frame = x.assign(arm=arm, time=np.minimum(time, censoring), event=time <= censoring)
        return Trial(frame, time="time", event="event", treatment="arm", covariates=list(x))

    def regret(self, regime: Regime, seed: int = 0) -> float:
        """The mean log time that the best rule has above this one, times 1000."""
        x = self._covariates(_TEST_PATIENTS, np.random.default_rng([seed, 1]))
        best = np.maximum(self._mean_log(x, -1), self._mean_log(x, 1))
        return 1000 * np.mean(best - self._mean_log(x, regime.recommend(x).to_numpy()))

    def _covariates(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        p = 5 if self.number == 3 else 10
        return pd.DataFrame(rng.random((n, p)), columns=[f"x{j + 1}" for j in range(p)])

    def _mean_log(self, x: pd.DataFrame, arm: Any) -> Floats:
        """The true mean of the log of the truncated time."""
        location = self._location(x, arm)
        room = np.log(_LONGEST[self.number]) - location
        if self.number == 2:
            return location - (np.euler_gamma + exp1(np.exp(2 * room))) / 2
        return location + room * ndtr(-room) - np.exp(-(room**2) / 2) / np.sqrt(2 * np.pi)

    def _location(self, x: pd.DataFrame, a: Any) -> Floats:
        """The log time without its error. Under the hazard 2t exp(h), that is -h / 2."""
        x1, x2, x3, x4, x5 = x.to_numpy().T[:5]
        if self.number == 1:
            return (
                -0.2 - 0.5 * x1 + 0.5 * x2 + 0.3 * x3 + (0.5 - 0.1 * x1 - 0.6 * x2 + 0.1 * x3) * a
            )
        if self.number == 2:
            return -(-0.2 - 1.5 * x1**1.5 + 0.5 * x2 + (0.8 - 0.7 * x1**0.5 - 1.2 * x2**2) * a) / 2
        if self.number == 3:
            corner = ((x4 < 0.3) & (x5 < 0.3)) | ((x4 > 0.7) & (x5 > 0.7))
            return x1 + ((x2 > 0.5) & (x3 > 0.5)) + (0.3 - x1 + 2 * corner) * a
        return -0.5 - 0.8 * x1 + 0.7 * x2 + 0.2 * x3 + (0.6 - 0.4 * x1 - 0.2 * x2 - 0.4 * x3) * a

    def _censoring_location(self, x: pd.DataFrame, a: Any) -> Floats:
        x1, x2, x3, x4 = x.to_numpy().T[:4]
        if self.number == 1:
            return 0.1 - 0.8 * x1 + 0.4 * x2 + 0.4 * x3 + (0.5 - 0.1 * x1 - 0.6 * x2 + 0.3 * x3) * a
        if self.number == 2:
            return (
                -0.5
                + 0.7 * x1
                + x2**2
                + 0.6 * x3
                + 0.1 * x4
                + (0.2 + x1**2.5 - 2 * x2 + 0.5 * x3) * a
            )
        if self.number == 3:
            return -(-1.5 + x1 + (1 + 0.6 * x2**1.5) * a) / 2
        return -(-0.5 * x1 - 0.5 * x2 + 0.2 * x3 - (1 - 0.5 * x1 + 0.3 * x2 - 0.5 * x3) * a) / 2


def _log_time_errors(n: int, rng: np.random.Generator, proportional_hazards: bool) -> Floats:
    """Standard normal errors, or under the hazard 2t exp(h) half the log of an exponential."""
    # Both are always drawn, so that later draws do not depend on the choice.
    normal = rng.normal(size=n)
    extreme_value = np.log(rng.exponential(size=n)) / 2
    return extreme_value if proportional_hazards else normal
