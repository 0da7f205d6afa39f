"""The simulated trials of Choi, Lee and Choi, and any rule's true value in them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bjq_py.arrays import Floats
from bjq_py.datasets.papers import exponential_censoring
from bjq_py.inference.regimes import Regime
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.survival import Incidence, SurvivalAt
from bjq_py.trial.stage import Stage
from bjq_py.trial.trial import Trial

_BASELINE = [f"x{j}" for j in range(1, 11)]
_TEST_PATIENTS = 10_000
_LEVEL = 0.5


@dataclass(frozen=True)
class TwoStages:
    """Scenarios 1 and 2. ``assignment`` is "random", "logistic" or "quadratic".

    The paper's second time can be shorter than its first, so it has no moment of decision. Here
    the second decision is at time 0, for the patients whom the paper lets reach it.
    """

    competing: bool = False
    assignment: str = "random"

    @property
    def objective(self) -> Objective:
        """What is to be made best."""
        return Incidence(3, cause=1) if self.competing else SurvivalAt(3)

    def trial(self, n: int, censored: float, seed: int) -> Trial:
        """Simulate a trial."""
        rng = np.random.default_rng(seed)
        x, bent = _covariates(n, rng), self.assignment == "quadratic"
        odds = (
            x["x2"] - 0.6 * x["x3"] - 0.4 * bent * x["x3"] ** 2,
            -0.5 * x["z"] - 0.2 * bent * x["z"] ** 2,
        )
        first, second = (rng.random(n) < expit(o * (self.assignment != "random")) for o in odds)
        cause = np.ones(n, dtype=int)
        if self.competing:
            power, uniform = 1 / self._scale(x, first, second), rng.random(n)
            is_first = uniform < 1 - (1 - _LEVEL) ** power
            level = (1 - (1 - uniform * is_first) ** (1 / power)) / _LEVEL
            rate = np.exp(1 + 3 * x["x1"] + first * (x["x2"] + 0.8) - second * (x["z"] - 0.5))
            time = np.where(is_first, -np.log1p(-level), rng.exponential(1 / rate))
            censoring, cause = exponential_censoring(time, censored, rng), 2 - is_first
            reached = np.ones(n, dtype=bool)
        else:
            before, after = (
                self._scale(x, first, a) * rng.exponential(size=n) for a in (0, second)
            )
            censoring = exponential_censoring(after.to_numpy(), censored, rng)
            reached, regret = before < censoring, ((x["z"] > 0.5) * 1 - second) * (x["z"] - 0.5)
            time = np.where(reached, after, before * np.exp(regret))
        frame = x.assign(
            first=first * 1, second=np.where(reached, second, np.nan),
            start=np.where(reached, 0, np.nan), time=np.minimum(time, censoring),
            event=cause * (time <= censoring),
        )  # fmt: skip
        stages = [Stage("first", _BASELINE), Stage("second", ["z"], start="start")]
        return Trial(frame, "time", "event", stages=stages, causes=[1, 2][: 1 + self.competing])

    def judge(self, rule: Regime | int, seed: int = 0) -> dict[str, float]:
        """The true value of a regime or of one arm for all, and its shares of right decisions."""
        x = _covariates(_TEST_PATIENTS, np.random.default_rng([seed, 1]))
        first = second = rule
        if isinstance(rule, Regime):
            first = rule.recommend(x)
            second = rule.recommend(x.assign(first=first, start=0), stage=2)
        best = (
            (x["x2"] < 0.8 / 3.6, x["z"] > 0.5 / 1.7)
            if self.competing
            else (x["x2"] > 0.5, x["z"] > 0.5)
        )
        scale = self._scale(x, first, second)
        incidence = 1 - (1 + _LEVEL * np.expm1(-3)) ** (1 / scale)
        return {
            "value": np.mean(incidence if self.competing else np.exp(-3 / scale)),
            "first right": np.mean(best[0] == first),
            "both right": np.mean((best[0] == first) & (best[1] == second)),
        }

    def _scale(self, x: pd.DataFrame, first: Any, second: Any) -> pd.Series:
        if self.competing:
            return np.exp(
                1 - 3 * x["x1"] - first * (3.6 * x["x2"] - 0.8) - second * (0.5 - 1.7 * x["z"])
            )
        return np.exp(1.5 + 0.5 * x["x1"] + first * (x["x2"] - 0.5) + second * (x["z"] - 0.5))


def _covariates(n: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(rng.uniform(-2, 2, (n, 11)), columns=[*_BASELINE, "z"])


def three_arm_effects(x: pd.DataFrame) -> Floats:
    """Scenario 3: each arm's effect on the log time."""
    return np.column_stack([x["x1"] - x["x2"], x["x1"] + 0.5 * x["x2"], np.zeros(len(x))])


def three_arm_trial(n: int, seed: int) -> Trial:
    """Scenario 3, with 30% censored."""
    rng = np.random.default_rng(seed)
    x = _covariates(n, rng)[_BASELINE[:3]]
    log_odds = np.column_stack([x["x2"] - 0.6 * x["x3"], x["x2"] + 0.2 * x["x3"], np.zeros(n)])
    arm = np.argmax(log_odds + rng.gumbel(size=(n, 3)), axis=1)
    time = np.exp(1.5 + 0.5 * x["x1"] + three_arm_effects(x)[np.arange(n), arm]) * rng.exponential(
        size=n
    )
    censoring = exponential_censoring(time.to_numpy(), 0.3, rng)
    frame = x.assign(arm=arm + 1, time=np.minimum(time, censoring), event=time <= censoring)
    return Trial(frame, "time", "event", "arm", _BASELINE[:3])
