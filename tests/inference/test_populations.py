"""Effects for the treated and for the overlap population."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from bjq_py import Design, QLearner, RestrictedMean, Trial, analyze, treatment_effects
from bjq_py.exceptions import WeightWarning

OBJECTIVE = RestrictedMean(20)


def cohort(n=4000, slope=1.0, seed=0):
    """The gain is 2 + x, and the higher x, the likelier the drug. Nobody is censored."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, n)
    chance = expit(slope * x - 0.8)
    treated = rng.random(n) < chance
    time = 8 + x + treated * (2 + x) + rng.uniform(-2, 2, n)
    frame = pd.DataFrame({"x": x, "z": rng.integers(2, size=n), "time": time, "event": 1})
    frame["arm"] = np.where(treated, "drug", "control")
    frame["chance"] = chance
    frame["own"] = np.where(treated, chance, 1 - chance)
    return frame


def effects_of(frame, population, propensity="logistic"):
    trial = Trial(frame, "time", "event", "arm", ["x", "z"], design=Design(propensity=propensity))
    return treatment_effects(trial, objective=OBJECTIVE, population=population, random_state=0)


def tilt(frame, population):
    chance = frame["chance"]
    return chance if population == "treated" else chance * (1 - chance)


@pytest.mark.parametrize("propensity", ["logistic", "own"])
@pytest.mark.parametrize("population", ["treated", "overlap"])
def test_the_effect_and_the_reference_value_are_the_populations(population, propensity):
    frame = cohort()
    effects = effects_of(frame, population, propensity)
    mean_x = np.average(frame["x"], weights=tilt(frame, population))
    assert mean_x > 0.3
    row = effects.average.loc["drug"]
    assert row["estimate"] == pytest.approx(2 + mean_x, abs=3 * row["std_error"])
    assert row["reference_value"] == pytest.approx(8 + mean_x, abs=0.12)
    assert row["std_error"] < 0.06
    assert effects.settings["population"] == effects.population == population

    for level, own in frame.groupby(frame["x"] > 0):
        truth = np.average(2 + own["x"], weights=tilt(own, population))
        row = effects.by("x", cuts=[0]).iloc[int(level)]
        assert row["estimate"] == pytest.approx(truth, abs=3 * row["std_error"])
    assert effects.projection(["x"])["estimate"].tolist() == pytest.approx([2, 1], abs=0.12)


def test_with_one_binary_covariate_the_treated_effect_is_the_standardised_difference():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=3000)
    treated = rng.random(3000) < np.where(z, 0.7, 0.2)
    time = 5 + 2 * z + treated * (1 + 3 * z) + rng.uniform(-2, 2, 3000)
    frame = pd.DataFrame({"z": z, "arm": 1 * treated, "time": time, "event": 1})
    trial = Trial(frame, "time", "event", "arm", ["z"], design=Design(propensity="logistic"))
    effects = treatment_effects(trial, objective=OBJECTIVE, population="treated", random_state=0)

    # The influence function of the effect on the treated, with the cells' own means and shares.
    control_mean = frame[~treated].groupby("z")["time"].mean()[z].to_numpy()
    chance = frame.groupby("z")["arm"].mean()[z].to_numpy()
    effect = (time - control_mean)[treated].mean()
    odds = chance / (1 - chance)
    influence = np.where(treated, time - control_mean - effect, -odds * (time - control_mean))
    std_error = influence.std() / treated.mean() / np.sqrt(3000)
    assert_allclose(
        effects.average.loc[1, ["estimate", "std_error"]], [effect, std_error], rtol=0.02
    )


def test_the_overlap_population_ends_the_warning_of_poor_overlap():
    frame = cohort(slope=3)
    with pytest.warns(WeightWarning) as caught:
        effects_of(frame, "all")
    assert any("population='overlap'" in str(each.message) for each in caught)
    effects = effects_of(frame, "overlap")
    row = effects.average.loc["drug"]
    truth = np.average(2 + frame["x"], weights=tilt(frame, "overlap"))
    assert row["estimate"] == pytest.approx(truth, abs=3 * row["std_error"])
    assert "This is for the overlap population" in str(effects)


def test_an_unknown_population_and_scores_that_cannot_give_one_are_refused():
    frame = cohort(600)
    with pytest.raises(ValueError, match="population.*'all'"):
        effects_of(frame, "att")
    three = frame.assign(arm=np.arange(600) % 3, own=1 / 3)
    with pytest.raises(ValueError, match="needs the propensity score of each"):
        effects_of(three, "overlap", "own")


def test_the_report_and_the_json_name_the_population(tmp_path):
    frame = cohort(800, slope=0.5)
    trial = Trial(frame, "time", "event", "arm", ["x", "z"], design=Design(propensity="logistic"))
    options = {"objective": OBJECTIVE, "population": "treated"}
    analysis = analyze(trial, QLearner("linear"), simple_rule=False, **options)
    assert_allclose(
        analysis.effects.average["estimate"], effects_of(frame, "treated").average["estimate"]
    )
    assert json.loads(analysis.to_json())["effects"][0]["population"] == "treated"
    analysis.write(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "This is for the patients who got drug." in page
    assert "The effects are for the patients who got drug." in page
    assert (tmp_path / "tables" / "imbalance.csv").is_file()
