"""Average and subgroup effects, against known truths."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import (
    GeometricMean,
    Incidence,
    QLearner,
    RestrictedMean,
    Stage,
    SurvivalAt,
    Trial,
    evaluate,
    treatment_effects,
)
from bjq_py.inference.effects.projection import project
from bjq_py.trial.sampling.sampling_design import SamplingDesign

from helpers.designs import Design
from helpers.effects import OBJECTIVE, KnownEffects
from helpers.worlds import World

DESIGN = KnownEffects(4000, gain=0.5, size=2)
TRIAL = DESIGN.trial(0)
TRUE_GAINS = pd.Series(DESIGN.means(TRIAL.frame) @ [-1, 1])
effects_of = partial(treatment_effects, objective=OBJECTIVE, folds=2, random_state=0)


@pytest.fixture(scope="module")
def effects():
    return effects_of(TRIAL)


def assert_near(table, truth):
    assert (abs(table["estimate"] - np.asarray(truth)) < 3 * table["std_error"]).all()


def test_the_average_is_the_mean_of_evaluates_scores(effects):
    result = evaluate(1, TRIAL, objective=OBJECTIVE, folds=2, random_state=0)
    assert_allclose(effects.scores, result.scores[["always 0", "always 1"]])
    assert_allclose(
        effects.average.loc[1, ["estimate", "low", "high"]].astype(float),
        result.table.loc["always 0", ["difference", "difference_low", "difference_high"]],
    )
    assert_near(effects.average, TRUE_GAINS.mean())


def test_subgroups_have_their_true_effects_and_counts(effects):
    frame = TRIAL.frame
    table = effects.by("x1", cuts=[-1, 1]).droplevel("arm")
    groups = pd.cut(frame["x1"], [-np.inf, -1, 1, np.inf], labels=False)
    assert list(table.index) == ["<= -1", "> -1 to 1", "> 1"]
    assert_near(table, TRUE_GAINS.groupby(groups).mean())
    assert list(table["n"]) == list(np.bincount(groups))
    assert list(table["n_arm"]) == list(frame["arm"].groupby(groups).sum())
    assert list(table["events"]) == list(
        (frame["event"] & (frame["time"] <= 10)).groupby(groups).sum()
    )
    assert list(effects.by("x1")["n"]) == [1000] * 4
    assert_near(effects.by("site"), TRUE_GAINS.groupby(frame["site"]).mean())


def test_an_index_of_floats_is_only_labels():
    frame = KnownEffects(300).trial(0).frame
    found = [
        treatment_effects(
            Trial(own, "time", "event", "arm", ["x0", "site"]), objective=OBJECTIVE, random_state=0
        ).average
        for own in (frame, frame.set_axis(np.random.default_rng(0).random(300)))
    ]
    pd.testing.assert_frame_equal(*found)


@pytest.mark.parametrize("n", [301, 302, 303])
def test_quarters_of_risk_add_up_over_repeats(n):
    trial = KnownEffects(n, prognosis=1).trial(0)
    effects = treatment_effects(trial, objective=OBJECTIVE, repeats=3, random_state=0)
    counts = ["n", "n_arm", "n_reference", "events"]
    assert list(effects.by_risk()[counts].sum()) == list(effects.average[counts].sum())


def test_quarters_of_risk_run_from_the_best_prognosis(effects):
    table = effects.by_risk()
    assert table["n"].sum() == 4000
    assert table["n"].between(900, 1100).all()
    # Here a high x1 means both a better prognosis and more to gain.
    for column in ("predicted", "reference_value", "estimate"):
        assert table[column].iloc[0] > table[column].iloc[-1]


def test_the_projection_is_that_of_the_true_effects(effects):
    design = np.c_[np.ones(4000), TRIAL.frame[["x0", "x1"]]]
    assert_near(
        effects.projection(["x0", "x1"]), np.linalg.lstsq(design, TRUE_GAINS, rcond=None)[0]
    )


@pytest.mark.parametrize("n_clusters", [12, 60])
def test_the_projections_variance_is_the_jackknifes(n_clusters):
    rng = np.random.default_rng(0)
    rows = np.arange(60)
    X = rng.normal(size=(60, 2))
    scores = rng.normal(size=60)
    weight = rng.uniform(1, 4, 60)

    def slopes(kept):
        root = np.sqrt(weight[kept])
        return np.linalg.lstsq(
            np.c_[root, root[:, None] * X[kept]], root * scores[kept], rcond=None
        )[0]

    cluster = rows % n_clusters
    changes = np.array([slopes(cluster != each) - slopes(rows) for each in range(n_clusters)])
    sample = SamplingDesign.of(rows, cluster if n_clusters < 60 else None, weight)
    found = project(scores[None], X[None], sample)
    assert_allclose(found.value, slopes(rows))
    assert_allclose(found.std_error, np.linalg.norm(changes, axis=0))


def test_another_reference_changes_the_signs_and_no_test():
    trial = KnownEffects(1500, n_arms=3, gain=2, size=2).trial(0)
    first = effects_of(trial)
    last = effects_of(trial, reference=2)
    assert_near(first.average, [1, 2])
    assert_near(last.average, [-2, -1])
    assert list(last.average["reference"]) == [2, 2]
    assert last.p_value == first.p_value < 0.01


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.WeightWarning")
def test_confounding_is_adjusted_for():
    design = KnownEffects(4000, prognosis=2, gain=1, allocation="confounded")
    assert_near(effects_of(design.trial(0), **design.advised).average, 1)


def test_weights_give_the_populations_effect():
    frame = TRIAL.frame.assign(weight=1 + 9 * (TRIAL.frame["x1"] > 0.5))
    found = effects_of(Trial(frame, "time", "event", "arm", ["x0"], weight="weight")).average
    assert_near(found, np.average(TRUE_GAINS, weights=frame["weight"]))
    assert found["low"].item() > TRUE_GAINS.mean()


@pytest.mark.parametrize("objective", [SurvivalAt(9), GeometricMean(12)], ids=str)
def test_other_objectives(objective):
    world = World(benefit=0.3)
    values = [world.value([arm], objective) for arm in (0, 1)]
    truth = np.divide if isinstance(objective, GeometricMean) else np.subtract
    row = effects_of(world.trial(3000, 0), objective=objective, confidence=0.997).average.loc[1]
    assert row["low"] < truth(values[1], values[0]) < row["high"]
    assert row["high"] - row["low"] < 0.15


def test_an_effect_on_incidence_is_a_difference_in_risk():
    design = Design(seed=2, n=4000, competing=True)
    a, b = (design.outcomes(lambda *_, arm=arm: [arm])[1].mean() for arm in "AB")
    found = effects_of(design.trial(), objective=Incidence(12))
    assert_near(found.average, b - a)
    assert_allclose(found.scores.mean(), [a, b], atol=0.04)


def test_a_first_stage_says_what_follows():
    world = World(2, benefit=0.4)
    objective = RestrictedMean(12)
    run = partial(effects_of, world.trial(4000, 0), objective=objective)
    assert "Later treatment is as it was given in the trial." in str(run())
    for later, words in [(0, "arm 0"), (world.by_marker()[1], "by the function given")]:
        found = run(later=later)
        values = [world.value([arm, later], objective) for arm in (0, 1)]
        assert found.later == words
        assert_allclose(found.scores.mean(), values, rtol=0.025)
    learned = run(later=QLearner("linear"))
    assert learned.later == "as QLearner recommends, learned without the patient"
    assert learned.scores.mean().sum() > run(later=0).scores.mean().sum()
    # A cost that nobody can earn back makes the later arm 0, and is not itself deducted.
    costly = run(later=QLearner("linear", min_gain=[None, {1: 11}]))
    assert "min_gain guides those choices, but is not taken off" in costly.later
    assert_allclose(costly.scores, run(later=0).scores)


def test_a_second_stage_is_for_those_who_reached_it():
    trial = World(2).trial(4000, 0)
    found = effects_of(trial, objective=RestrictedMean(12), stage=2)
    assert list(found.scores[0].notna()) == list(trial.frame["start2"] < 12)
    assert (found.modifiers.index[0], found.later) == ("marker2", "")


def test_a_subgroup_with_too_few_outcomes_has_no_estimate(effects):
    top = np.sort(TRIAL.frame["x0"])[-7]
    assert list(effects.by("x0", top)["estimate"].isna()) == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "placebo"}, "'placebo' is not an arm. The arms are 0"),
        ({"modifiers": ["sight"]}, "'sight' is not a covariate.*'site'"),
        ({"later": 0}, "takes no later treatment"),
        ({"stage": 2}, "stage"),
        ({"objective": GeometricMean()}, "horizon"),
        ({"repeats": 0}, "repeats"),
        ({"repeats": 2, "folds": np.arange(4000) % 2}, "give folds as a number"),
    ],
    ids=lambda each: next(iter(each)) if isinstance(each, dict) else "",
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        effects_of(TRIAL, **options)


def test_bad_subgroups(effects):
    with pytest.raises(ValueError, match="'site' is a category, so it takes no cuts"):
        effects.by("site", 1)
    with pytest.raises(ValueError, match="cuts must be a number"):
        effects.by("x0", "median")
    with pytest.raises(ValueError, match="'time' is not a covariate"):
        effects.by("time")


def test_every_arm_of_a_switch_has_a_comparison():
    """After A come B or C, and after B come A or C. B adds 2 to the time that is left."""
    rng = np.random.default_rng(0)
    first = np.tile(["A", "B"], 300)
    second = np.where(rng.random(600) < 0.5, "C", np.roll(first, 1))
    start = rng.uniform(1, 2, 600)
    time = start + rng.uniform(1, 4, 600) + 2 * (second == "B")
    frame = pd.DataFrame({"first": first, "second": second, "start": start, "time": time})
    stages = [Stage("first"), Stage("second", start="start")]
    trial = Trial(frame.assign(event=1), "time", "event", stages=stages)
    table = effects_of(trial, stage=2).average
    assert table["reference"].to_dict() == {"B": "C", "C": "A"}
    assert_near(table, [2, 0])


def test_a_level_that_is_one_cluster_has_no_projection():
    frame = TRIAL.frame[:600].assign(centre=lambda f: (f.index % 20).astype("category"))
    trial = Trial(frame, "time", "event", "arm", ["x1", "centre"], cluster="centre")
    assert list(effects_of(trial).projection().dropna().index) == [("x1", 1)]


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.DataWarning")
def test_imputed_values_distort_neither_risk_nor_the_projection():
    design = KnownEffects(6000, prognosis=3, shape="level", size=2)
    frame = design.trial(0).frame
    means = design.means(frame)
    gaps = np.random.default_rng(0).random((2, 6000)) < 0.5
    west = (1.0 * (frame["site"] == "west")).mask(gaps[0])
    frame = frame.assign(west=west, x0=frame["x0"].mask(gaps[1]))
    trial = Trial(frame, "time", "event", "arm", ["x0", "west"])
    blind = effects_of(trial)
    imputed = effects_of(trial, propensity="logistic")
    assert_near(blind.projection(["west"]), [-0.4, 2])
    assert set(blind.projection(["west"])["n"]) == {west.count()}
    # The quarter at least risk is the half of the recorded x0 that is above its median.
    truth = means[frame["x0"] > 0, 0].mean()
    assert imputed.by_risk()["reference_value"].iloc[0] < truth + 0.25
