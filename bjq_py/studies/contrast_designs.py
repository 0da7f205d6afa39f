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
# The patients on whom a rule is judged. A share then has a standard error of at most 0.005.
_TEST_PATIENTS = 10_000
# With competing risks, the baseline probability of ever failing from cause 1.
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
        """The incidence of cause 1 by time 3, or without competing risks the survival then."""
        return Incidence(3, cause=1) if self.competing else SurvivalAt(3)

    def trial(self, n: int, censored: float, seed: int) -> Trial:
        """Simulate a trial."""
        rng = np.random.default_rng(seed)
        x = _covariates(n, rng)
        is_quadratic = self.assignment == "quadratic"
        is_confounded = self.assignment != "random"
        first_log_odds = x["x2"] - 0.6 * x["x3"] - 0.4 * is_quadratic * x["x3"] ** 2
        second_log_odds = -0.5 * x["z"] - 0.2 * is_quadratic * x["z"] ** 2
        first = rng.random(n) < expit(first_log_odds * is_confounded)
        second = rng.random(n) < expit(second_log_odds * is_confounded)
        cause = np.ones(n, dtype=int)
        if self.competing:
            # Invert the incidence of cause 1, F(t) = 1 - (1 - _LEVEL * (1 - exp(-t)))^power.
            power = 1 / self._scale(x, first, second)
            uniform = rng.random(n)
            is_first = uniform < 1 - (1 - _LEVEL) ** power
            level = (1 - (1 - uniform * is_first) ** (1 / power)) / _LEVEL
            rate = np.exp(1 + 3 * x["x1"] + first * (x["x2"] + 0.8) - second * (x["z"] - 0.5))
            time = np.where(is_first, -np.log1p(-level), rng.exponential(1 / rate))
            censoring = exponential_censoring(time, censored, rng)
            cause = 2 - is_first
            reached = np.ones(n, dtype=bool)
        else:
            before = self._scale(x, first, 0) * rng.exponential(size=n)
            after = self._scale(x, first, second) * rng.exponential(size=n)
            censoring = exponential_censoring(after.to_numpy(), censored, rng)
            reached = before < censoring
            regret = ((x["z"] > 0.5) * 1 - second) * (x["z"] - 0.5)
            time = np.where(reached, after, before * np.exp(regret))
        frame = x.assign(
            first=first * 1,
            second=np.where(reached, second, np.nan),
            start=np.where(reached, 0, np.nan),
            time=np.minimum(time, censoring),
            event=cause * (time <= censoring),
        )
        stages = [Stage("first", _BASELINE), Stage("second", ["z"], start="start")]
        causes = [1, 2] if self.competing else [1]
        return Trial(frame, "time", "event", stages=stages, causes=causes)

    def judge(self, rule: Regime | int, seed: int = 0) -> dict[str, float]:
        """The true value of a regime or of one arm for all, and its shares of right decisions."""
        x = _covariates(_TEST_PATIENTS, np.random.default_rng([seed, 1]))
        first = second = rule
        if isinstance(rule, Regime):
            first = rule.recommend(x)
            second = rule.recommend(x.assign(first=first, start=0), stage=2)
        if self.competing:
            best_first = x["x2"] < 0.8 / 3.6
            best_second = x["z"] > 0.5 / 1.7
        else:
            best_first = x["x2"] > 0.5
            best_second = x["z"] > 0.5
        scale = self._scale(x, first, second)
        incidence = 1 - (1 + _LEVEL * np.expm1(-3)) ** (1 / scale)
        return {
            "value": np.mean(incidence if self.competing else np.exp(-3 / scale)),
            "first right": np.mean(best_first == first),
            "both right": np.mean((best_first == first) & (best_second == second)),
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
    effect = three_arm_effects(x)[np.arange(n), arm]
    time = np.exp(1.5 + 0.5 * x["x1"] + effect) * rng.exponential(size=n)
    censoring = exponential_censoring(time.to_numpy(), 0.3, rng)
    frame = x.assign(arm=arm + 1, time=np.minimum(time, censoring), event=time <= censoring)
    return Trial(frame, time="time", event="event", treatment="arm", covariates=_BASELINE[:3])
