"""What the regimes' disagreement adds to a variance, by the formula in docs/methods.md."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import BuckleyJames, GeometricMean, RestrictedMean, Stage, SurvivalAt, Trial, evaluate

N = 360
FOLD = np.arange(N) % 3
# By the fold that a regime never saw.
CUTS = [0.5, 0.0, -0.5]
OPTIONS = {"folds": FOLD, "outcome_model": BuckleyJames(n_steps=0), "random_state": 0}


class CutByFold:
    """Gives arm 0, except at the last stage, where it gives 1 above its fold's cut."""

    def fit(self, trial):
        (unseen,) = {0, 1, 2} - set(trial.frame["fold"])
        self.cut_ = CUTS[unseen]
        self.last_ = len(trial.stages)
        return self

    def recommend(self, patients, stage=1):
        return ((patients["x"] > self.cut_) & (stage == self.last_)).astype(int)


def patients():
    rng = np.random.default_rng(0)
    columns = {"fold": FOLD, "x": rng.normal(size=N), "time": rng.uniform(2, 12, N), "event": 1}
    return pd.DataFrame(columns).assign(arm=np.arange(N) // 3 % 2)


def variance_of_mean(values):
    return np.var(values, ddof=1) / N


def regimes_variance(scores, x, gain):
    """``gain`` is how each patient's score changes if their last arm is 1 and not 0."""
    own = 1 * (x > np.take(CUTS, FOLD))
    disagreement = sum(variance_of_mean((1 * (x > cut) - own) * gain) for cut in CUTS) / 2
    added = disagreement / (2 * np.arccos(1 / 2))
    usual = variance_of_mean(scores)
    assert 0.05 * usual < added < usual
    return usual + added


def one_decision(objective):
    """The evaluation, and the variance of the mean of its regime's scores."""
    frame = patients()
    trial = Trial(frame, "time", "event", "arm")
    result = evaluate(CutByFold(), trial, objective=objective, **OPTIONS)
    gain = result.scores["always 1"] - result.scores["always 0"]
    return result, regimes_variance(result.scores["regime"], frame["x"], gain)


def test_a_geometric_mean_has_it_on_its_own_scale():
    result, variance = one_decision(GeometricMean(10))
    geometric_mean = np.exp(result.scores["regime"].mean())
    assert result.std_error == pytest.approx(geometric_mean * np.sqrt(variance))


def test_it_widens_the_regimes_curve_and_no_other():
    result, variance = one_decision(SurvivalAt(7))
    fixed = [variance_of_mean(result.scores[name]) for name in ["always 0", "always 1"]]
    assert_allclose(result.survival_curves([7]).table["std_error"] ** 2, [variance, *fixed])


def test_a_later_choice_counts_by_the_weights_of_reaching_it():
    # In every fold, half of each first arm are lost before the second decision.
    lost = np.arange(N) // 6 % 2 == 1
    frame = patients().assign(first=np.arange(N) // 12 % 2, start=1.0)
    frame.loc[lost, ["arm", "start"]] = np.nan
    frame.loc[lost, "time"] = 0.5
    frame.loc[lost, "event"] = 0
    trial = Trial(frame, "time", "event", stages=[Stage("first"), Stage("arm", start="start")])
    halves = {0: 0.5, 1: 0.5}
    objective = RestrictedMean(10)
    result = evaluate(CutByFold(), trial, objective=objective, propensity=halves, **OPTIONS)

    # The second stage's AIPW scores, whose model is each arm's mean in the other folds.
    reward = frame["time"].clip(upper=10)
    scores = []
    for arm in (0, 1):
        on_arm = frame["arm"] == arm
        means = np.take([reward[on_arm & (fold != FOLD)].mean() for fold in range(3)], FOLD)
        scores.append(means + 2 * on_arm * (reward - means))
    # One over the chances of the first arm and of not being lost.
    weight = 2 * 2 * ((frame["first"] == 0) & ~lost)
    gain = weight * (scores[1] - scores[0])
    variance = regimes_variance(result.scores["regime"], frame["x"], gain)
    assert result.std_error == pytest.approx(np.sqrt(variance))
