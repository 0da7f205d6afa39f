"""The scenarios on which learners are compared. Each gives a trial, an objective and a judge."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bjq_py import GeometricMean, RestrictedMean, Trial, datasets
from bjq_py.studies.contrast_designs import TwoStages
from bjq_py.studies.weighted_designs import Scenario

HORIZON = 3


@dataclass(frozen=True)
class LogNormal:
    """300 patients, about 35% censored. ``shape`` gives log time's mean and spread on an arm."""

    n_covariates: int
    shape: object

    def covariates(self, n, rng):
        return pd.DataFrame(rng.normal(size=(n, self.n_covariates))).add_prefix("x")

    def trial(self, seed):
        rng = np.random.default_rng(seed)
        x = self.covariates(300, rng)
        arm = rng.integers(2, size=300)
        death = np.exp(rng.normal(*self.shape(x, arm)))
        censoring = rng.uniform(0, 7, 300)
        frame = x.assign(arm=arm, time=np.minimum(death, censoring), event=death <= censoring)
        return Trial(frame, "time", "event", "arm", list(x))

    def true_q(self, x, arm):
        mean, spread = self.shape(x, arm)
        z = (np.log(HORIZON) - mean) / spread
        return np.exp(mean + spread**2 / 2) * ndtr(z - spread) + HORIZON * ndtr(-z)

    def regret(self, regime, seed):
        x = self.covariates(4000, np.random.default_rng([seed, 1]))
        best = np.maximum(self.true_q(x, 0), self.true_q(x, 1))
        return 1000 * np.mean(best - self.true_q(x, regime.recommend(x).to_numpy()))


def same_benefit(x, arm):
    return 0.5 * x["x0"] + 0.3 * x["x1"] ** 2 + 0.2 * arm, 0.8


def crossing_curves(x, arm):
    # Arm 1 has the same median, but is the steadier where x1 is positive and the riskier elsewhere.
    return 0.8 + 0.3 * x["x0"], 0.8 * np.exp(-0.8 * arm * np.sign(x["x1"]))


def two_of_many(x, arm):
    return 0.3 + 0.5 * x["x0"] + arm * (0.1 + 0.5 * x["x1"]), 0.8


OWN = {
    "no heterogeneity": LogNormal(5, same_benefit),
    "crossing curves": LogNormal(5, crossing_curves),
    "50 noise covariates": LogNormal(52, two_of_many),
}


def weighted(number, seed):
    return (
        Scenario(number).trial(200, seed),
        GeometricMean(),
        partial(Scenario(number).regret, seed=seed),
    )


def boosting(n_stages, seed):
    simulated = datasets.simulate_cd4_trial(500, n_stages, random_state=seed)

    def all_right(regime):
        stages = range(1, n_stages + 1)
        arms = pd.concat(
            [regime.recommend(simulated.trial, k) - simulated.best_arm(k) for k in stages], axis=1
        )
        return (arms.dropna() == 0).all(axis=1).mean()

    return simulated.trial, GeometricMean(), all_right


def contrast(seed):
    design = TwoStages()
    return (
        design.trial(500, 0.15, seed),
        design.objective,
        lambda r: design.judge(r, seed)["both right"],
    )


def own(design, seed):
    return design.trial(seed), RestrictedMean(HORIZON), partial(design.regret, seed=seed)


SCENARIOS = {
    **{f"weighted {number}": partial(weighted, number) for number in range(1, 5)},
    **{name: partial(own, design) for name, design in OWN.items()},
    "boosting, one stage": partial(boosting, 1),
    "boosting, two stages": partial(boosting, 2),
    "contrast": contrast,
}
