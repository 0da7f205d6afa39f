"""Flexible weights, trimming and the sensitivity to unmeasured confounding."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import (
    GeometricMean,
    RestrictedMean,
    Trial,
    evaluate,
    pseudo_values,
    treatment_effects,
)
from bjq_py.exceptions import AssumptionWarning, WeightWarning

from helpers.cate_designs import OBSERVATIONAL
from helpers.designs import Design
from helpers.effects import KnownEffects, Oracle

AUTO = {"propensity": "auto", "censoring": "auto", "random_state": 0}
OBJECTIVE = RestrictedMean(30)


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.WeightWarning")
@pytest.mark.parametrize("name", OBSERVATIONAL)
def test_nonlinear_confounding_and_censoring(name):
    design = OBSERVATIONAL[name]
    result = evaluate(1, design.trial(0), objective=design.objective, **AUTO)
    found = result.table.iloc[1:3]
    truth = design.new_patients(0, 10_000)[1].mean(axis=0)
    assert (abs(found["value"] - truth) < 3 * found["std_error"]).all()
    assert result.settings["outcome_model"] == "auto"


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.WeightWarning")
def test_a_linear_model_that_misfits_advises_auto():
    design = OBSERVATIONAL["squares"]
    with pytest.warns(AssumptionWarning, match="propensity='auto'") as caught:
        evaluate(
            1, design.trial(0), objective=design.objective, **AUTO | {"propensity": "logistic"}
        )
    assert all(
        "trim" not in str(each.message) for each in caught if each.category is AssumptionWarning
    )


def test_flexible_censoring_weights_alone_give_the_mean():
    rng = np.random.default_rng(0)
    n = 8000
    x = rng.uniform(-2, 2, n)
    death = rng.exponential(np.exp(1 - x**2 / 2))
    censoring = rng.exponential(np.exp(2 - x**2 / 2))
    frame = pd.DataFrame({"x": x, "time": np.minimum(death, censoring), "event": death < censoring})
    trial = Trial(frame.assign(arm=0), "time", "event", "arm", ["x"])
    truth = death.clip(max=2).mean()
    assert pseudo_values(trial, RestrictedMean(2), method="auto").mean() == pytest.approx(
        truth, abs=0.012
    )


def test_two_confounded_stages_with_competing_causes():
    design = Design(n_stages=2, allocation="confounded", dropout="by covariate", competing=True)
    truth = design.outcomes(lambda *_: ["B"])[1].mean()
    result = evaluate(["B", "B"], design.trial(), objective=design.objective, folds=3, **AUTO)
    assert abs(result.value - truth) < 3 * result.std_error < 0.1


def poor_overlap(n=3000):
    """Hardly anyone with x above 1 gets arm 0. Arm 1 gains 1 for the others, and 5 for them."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.choice([-1, 0, 0.5, 1, 2, 3], n)})
    chance = np.where(frame["x"] > 1, 0.97, 0.5)
    arm = 1 * (rng.random(n) < chance)
    time = 10 + frame["x"] + arm * np.where(frame["x"] > 1, 5, 1) + rng.uniform(-2, 2, n)
    frame = frame.assign(arm=arm, time=time, event=1, chance=np.where(arm, chance, 1 - chance))
    return Trial(frame, "time", "event", "arm", ["x"])


@pytest.mark.filterwarnings("ignore:.*may still|.*Such an arm stays closed")
@pytest.mark.parametrize("propensity", ["auto", "chance"])
def test_the_remedy_for_poor_overlap_works(propensity):
    trial = poor_overlap()
    effects = partial(
        treatment_effects, trial, objective=OBJECTIVE, propensity=propensity, random_state=0
    )
    with pytest.warns(WeightWarning, match="trim=0.1"):
        effects()
    trimmed = effects(trim=0.1)
    assert trimmed.trimmed.equals(trial.index[trial.frame["x"] > 1])
    assert trimmed.average["estimate"].item() == pytest.approx(1, abs=0.15)
    assert f"left out the other {len(trimmed.trimmed)}" in " ".join(str(trimmed).split())
    result = evaluate(
        1, trial, objective=OBJECTIVE, propensity=propensity, trim=0.1, random_state=0
    )
    assert result.scores.index.equals(trial.index.difference(result.trimmed))
    assert result.table.loc["always 0", "difference"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trim": 0.1}, "Pass propensity='auto'"),
        ({"trim": 0.6, "propensity": "auto"}, "trim"),
        ({"trim": 0.3, "propensity": {0: 0.2, 1: 0.8}}, "No patient has a propensity score"),
        ({"trim": 0.1, "propensity": "auto", "folds": np.arange(300) % 2}, "folds as a number"),
    ],
)
def test_bad_trimming(options, message):
    with pytest.raises(ValueError, match=message):
        evaluate(1, poor_overlap(300), objective=OBJECTIVE, **options)


def test_the_robustness_value_is_that_of_the_confounder_which_made_the_effect():
    rng = np.random.default_rng(2)
    n = 20_000
    hidden = rng.choice([-1, 1], n)
    # The mean squared weight is 1 / (0.7 x 0.3) with it, and 4 without. So it explains 16%.
    arm = 1 * (rng.random(n) < 0.5 + 0.2 * hidden)
    # Given the arm it has a variance of 0.84, which is also 16% of the outcome's.
    time = 15 + hidden + np.sqrt(0.84 * 0.84 / 0.16 * 3) * rng.uniform(-1, 1, n)
    censoring = rng.uniform(0, 60, n)
    frame = pd.DataFrame(
        {"arm": arm, "time": np.minimum(time, censoring), "event": time < censoring}
    )
    trial = Trial(frame, "time", "event", "arm")
    options = {"objective": RestrictedMean(19), "random_state": 0}
    found = treatment_effects(trial, **options).sensitivity.loc[1]
    assert found["robustness_value"] == pytest.approx(0.16, abs=0.015)
    assert found["robustness_of_interval"] == pytest.approx(
        found["robustness_value"] - 0.013, abs=0.004
    )
    assert_allclose(evaluate(1, trial, **options).sensitivity.loc["always 0"], found)


def test_the_robustness_of_a_ratio_is_the_same_from_either_side():
    trial = Trial(poor_overlap(400).frame, "time", "event", "arm")
    options = {"objective": GeometricMean(30), "random_state": 0}
    expected = treatment_effects(trial, **options).sensitivity.loc[1]
    for arm in (0, 1):
        found = evaluate(arm, trial, **options).sensitivity.loc[f"always {1 - arm}"]
        assert_allclose(found, expected)


def test_a_difference_that_rests_on_a_few_patients_has_no_robustness():
    frame = poor_overlap(400).frame.assign(rare=lambda own: np.arange(len(own)) < 6)
    trial = Trial(frame, "time", "event", "arm")
    result = evaluate(lambda own: 1 * own["rare"], trial, objective=OBJECTIVE, random_state=0)
    assert result.sensitivity.loc["always 0"].isna().all()
    assert result.sensitivity.loc["always 1"].notna().all()


def test_the_robustness_of_a_gain_names_the_strategy_that_it_is_over():
    """Arm 1 is better on average, so the regime's gain over it is the easier to explain away."""
    trial = KnownEffects(4000, gain=0.5, size=2).trial(0)
    options = {"objective": RestrictedMean(10), "folds": 2, "random_state": 0}
    result = evaluate(Oracle(2), trial, propensity="logistic", **options)
    least = result.sensitivity.loc["always 1", "robustness_value"]
    printed = " ".join(str(result).split())
    assert f"would have to explain {least:.1%} of" in printed
    assert "to remove the regime's gain over 'always 1'" in printed
