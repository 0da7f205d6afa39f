"""Two-stage SMARTs whose embedded regimes have a known restricted mean.

The first stage lasts an exponential time, and ends in a response, a failure to respond, or death.
Those who are not randomized again stay on the arm "none". The later times are exponential too.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py import Stage, Trial

_FIRST_RATE = 1 / 4
_SHARES = {"responded": 0.5, "failed": 0.3, "died": 0.2}
_LATER_RATES = {"responded": 1 / 24, "failed": 1 / 6}
# The frail, who are half of the patients, have every hazard multiplied by this.
_FRAILTY = 2.0


@dataclass(frozen=True)
class Smart:
    n: int = 600
    # Whether those who fail to respond are randomized again too.
    all_again: bool = False
    # The hazard ratio among responders of "D" after "B".
    hazard_ratio: float = 1.0

    def trial(self, seed):
        rng = np.random.default_rng([seed, 34])
        frail = rng.random(self.n) < 0.5
        risk = np.where(frail, _FRAILTY, 1)
        first = rng.choice(["A", "B"], self.n)
        start = rng.exponential(1 / (_FIRST_RATE * risk))
        result = rng.choice(list(_SHARES), self.n, p=list(_SHARES.values()))
        responded = result == "responded"
        others = rng.choice(["E", "F"], self.n) if self.all_again else "none"
        second = np.where(responded, rng.choice(["C", "D"], self.n), others)
        rate = risk * np.where(responded, _LATER_RATES["responded"], _LATER_RATES["failed"])
        rate *= np.where((first == "B") & (second == "D"), self.hazard_ratio, 1)
        death = start + (result != "died") * rng.exponential(1 / rate)
        censoring = rng.uniform(6, 60, self.n)
        frame = pd.DataFrame({"start": start, "responded": 1.0 * responded, "second": second})
        frame.loc[(result == "died") | (start > censoring)] = np.nan
        frame = frame.assign(first=first, frail=frail, noise=rng.normal(size=self.n))
        frame = frame.assign(time=np.minimum(death, censoring), event=death <= censoring)
        stages = [
            Stage("first", ["frail", "noise"]),
            Stage("second", start="start", arms_depend_on=["responded"]),
        ]
        return Trial(frame, "time", "event", stages=stages)

    def restricted_mean(self, first, for_responders, horizon):
        """A sum of exponential times with rates a and b has S = (b S_a - a S_b) / (b - a)."""

        def area(rate):
            return -np.expm1(-rate * horizon) / rate

        is_changed = (first, for_responders) == ("B", "D")
        means = []
        for risk in (1, _FRAILTY):
            a = _FIRST_RATE * risk
            mean = _SHARES["died"] * area(a)
            for result, rate in _LATER_RATES.items():
                b = rate * risk * (self.hazard_ratio if is_changed and result == "responded" else 1)
                mean += _SHARES[result] * (b * area(a) - a * area(b)) / (b - a)
            means.append(mean)
        return np.mean(means)
