"""Blanks that mean something."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import (
    Design,
    QLearner,
    RestrictedMean,
    SurvivalAt,
    Trial,
    load_regime,
    save_regime,
    treatment_effects,
)
from bjq_py.exceptions import DataWarning, ImputationWarning
from bjq_py.trial.training import Training

pytestmark = pytest.mark.filterwarnings("ignore::bjq_py.exceptions.ImputationWarning")


def patients(n=2000, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n), "arm": rng.integers(2, size=n), "event": 1})
    return frame.assign(time=rng.uniform(5, 7, n)), rng


def test_a_category_that_is_mostly_blank_has_a_level_for_that(tmp_path):
    frame, rng = patients()
    frame["second"] = rng.choice(np.array([None, "lung", "liver"]), len(frame), p=[0.8, 0.1, 0.1])
    frame["time"] += 2 * frame["second"].isna()
    with pytest.warns(ImputationWarning, match="Most values of 'second' are blank") as caught:
        trial = Trial(frame, "time", "event", "arm", ["x", "second"])
    assert caught[0].message.finding.kind == "mostly blank"

    regime = QLearner("linear", objective=RestrictedMean(9)).fit(trial)
    save_regime(regime, tmp_path / "regime.bjq")
    new = pd.DataFrame({"x": 0.0, "second": [None, "lung", " "]})
    for each in (regime, load_regime(tmp_path / "regime.bjq")):
        assert_allclose(each.q_values(new)[0], [8, 6, 8], atol=0.15)
    groups = treatment_effects(trial, objective=RestrictedMean(9), random_state=0).by("second")
    assert groups.loc[("(blank)", 1), "n"] == frame["second"].isna().sum()


def test_a_number_that_is_mostly_blank_gets_its_mean_and_no_guess():
    frame, rng = patients()
    is_blank = rng.random(len(frame)) < 0.7
    frame["lab"] = (frame["x"] + rng.normal(5, 0.1, len(frame))).mask(is_blank)
    trial = Trial(frame, "time", "event", "arm", ["x", "lab"])
    training = Training.of(trial, RestrictedMean(7), seed=0)
    for view in (training.patients, training.outcome_blind):
        assert_allclose(view[0].features["lab"][is_blank], frame["lab"].mean())
    assert_allclose(training.gap_indicators(0)["lab"], is_blank)


@pytest.mark.parametrize("design", [Design(), Design(censoring="cox"), Design(propensity="auto")])
def test_a_randomized_trial_is_never_imputed_from_its_outcomes(design):
    frame, rng = patients()
    frame["time"] += frame["x"] * frame["arm"]
    frame["z"] = frame["x"] + rng.normal(size=len(frame))
    frame["x"] = frame["x"].mask(frame["x"] < -0.25)
    trial = Trial(frame, "time", "event", "arm", ["x", "z"], design=design)
    training = Training.of(trial, RestrictedMean(9), seed=0)
    # What a new patient gets depends on their other covariates alone.
    as_if_new = training.histories[0].read(frame[["x", "z"]], horizon=9).features
    assert_allclose(training.patients[0].features, as_if_new)
    assert_allclose(training.for_scores(seed=1)[0].features, as_if_new)


def test_a_marker_assayed_in_the_cases_is_weighted_and_warned_of():
    frame, rng = patients(20_000)
    marker = 1 * (rng.random(len(frame)) < 0.4)
    died = rng.random(len(frame)) < 0.10 + 0.15 * marker - 0.05 * frame["arm"]
    assayed = died | (rng.random(len(frame)) < 0.2)
    frame = frame.assign(time=np.where(died, frame["time"], 25), event=died)
    frame["marker"] = np.where(assayed, marker, np.nan)
    with pytest.warns(DataWarning, match="Whether 'marker' was recorded seems to depend on"):
        trial = Trial(frame, "time", "event", "arm", ["x", "marker"])

    effects = treatment_effects(trial, objective=SurvivalAt(24), random_state=0)
    assert effects.average["estimate"][1] == pytest.approx(0.05, abs=0.015)
    groups = effects.by("marker")
    assert_allclose(groups["reference_value"], [0.90, 0.75], atol=0.025)
    assert (abs(groups["estimate"] - 0.05) < 3 * groups["std_error"]).all()
    slope = effects.projection(["marker"]).iloc[1]
    assert abs(slope["estimate"]) < 3 * slope["std_error"]
    assert effects.p_value > 0.01


def test_a_test_that_only_one_group_has_does_not_follow_the_outcome():
    frame, rng = patients()
    frame["relapsed"] = rng.random(len(frame)) < 0.6
    frame["time"] = rng.exponential(np.where(frame["relapsed"], 1, 10))
    frame["burden"] = frame["x"].where(frame["relapsed"])
    assert not Trial(frame, "time", "event", "arm", ["relapsed", "burden"]).findings
