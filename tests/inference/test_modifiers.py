"""Whether the effect varies, and with what."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

from bjq_py import PolicyTree, RestrictedMean, Trial, treatment_effects
from bjq_py.exceptions import ImputationWarning
from bjq_py.nuisance.heterogeneity import (
    Multipliers,
    PairScores,
    adjusted_p_values,
    overall_p_value,
)
from bjq_py.nuisance.shapes import shapes_of
from bjq_py.trial.sampling.sampling_design import SamplingDesign

from helpers import real
from helpers.effects import OBJECTIVE, KnownEffects

effects_of = partial(treatment_effects, objective=OBJECTIVE, folds=2, random_state=0)


@pytest.mark.parametrize(
    ("shape", "covariate", "where"),
    [
        ("trend", "x1", "when higher"),
        ("step", "x1", "(above|when higher)"),
        ("curve", "x1", "at both ends"),
        ("level", "site", "if west"),
    ],
)
def test_each_shape_is_found_and_named(shape, covariate, where):
    found = effects_of(KnownEffects(4000, shape=shape, size=2.5).trial(0))
    assert found.p_value < 0.001
    assert len(found.modifiers) == 15
    assert found.modifiers.index[0] == covariate
    assert re.match(f"more benefit {where}", found.modifiers["direction"].iloc[0])
    pattern = rf"with {covariate} \(more benefit from arm 1 over arm 0 {where}"
    assert re.search(pattern, found.verdict)
    assert (found.modifiers["adjusted_p_value"] >= found.modifiers["p_value"]).all()
    if shape == "level":
        assert found.modifiers["low"].iloc[0] < 2.5 < found.modifiers["high"].iloc[0]


def test_prognosis_is_no_modifier():
    found = effects_of(KnownEffects(4000, prognosis=2, gain=1.5).trial(0))
    assert found.verdict.startswith(
        "There is no evidence that the effect of arm 1 over arm 0 varies"
    )


@pytest.mark.parametrize("n_clusters", [200, 25])
def test_the_tests_keep_their_level(n_clusters):
    """On skewed scores whose spread follows a covariate, and which clusters share."""
    rng = np.random.default_rng(0)
    rows = np.arange(200)
    p_values = []
    cluster = rows % n_clusters
    seen = np.array([rows < 100, rows >= 100])
    sample = SamplingDesign.of(rows, cluster if n_clusters < 200 else None, None)
    for seed in range(400):
        X = rng.normal(size=(n_clusters, 4))[cluster]
        noise = rng.gamma(4, size=200) + rng.gamma(4, size=n_clusters)[cluster] - 8
        scores = 3 + noise * (1 + (X[:, 0] > 0))
        pairs = [PairScores((1, 0), scores, seen, rows >= 0, np.empty((0, 200)))]
        multipliers = Multipliers(sample, 0, 399, seed)
        found = [multipliers.modification(shapes_of(x, False), rows >= 0, pairs) for x in X.T]
        p_values.append([overall_p_value(found), adjusted_p_values(found).min(), found[0].p_value])
    # Three standard errors on either side of 5%.
    assert np.mean(np.array(p_values) <= 0.05, axis=0) == pytest.approx(0.05, abs=0.033)


def test_prespecified_modifiers_pay_only_for_themselves():
    trial = KnownEffects(size=1).trial(0)
    every = effects_of(trial)
    named = effects_of(trial, modifiers=["x1"])
    assert list(named.modifiers.index) == ["x1"]
    assert named.modifiers["adjusted_p_value"].item() == every.modifiers.loc["x1", "p_value"]
    assert named.average.equals(every.average)


def test_missing_values_are_left_out_of_their_own_row_and_counted():
    frame = KnownEffects(2000, size=2).trial(0).frame
    frame = frame.assign(x1=frame["x1"].mask(frame.index % 5 == 0))
    with pytest.warns(ImputationWarning):
        found = effects_of(Trial(frame, "time", "event", "arm", ["x0", "x1"]))
    assert found.modifiers["n"].to_dict() == {"x1": 1600, "x0": 2000}
    assert found.by("x1").loc["(missing)", "n"].item() == 400


def test_with_no_covariate_nothing_is_claimed():
    found = effects_of(Trial(KnownEffects().trial(0).frame, "time", "event", "arm", []))
    assert np.isnan(found.p_value)
    assert "unknown whether the effect of arm 1 over arm 0 varies" in " ".join(str(found).split())


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.DataWarning")
def test_byars_effect_varies_with_age(trial_files):
    """Byar and Green (1980) found that high doses harm the oldest men."""
    trial = real.byar(trial_files)
    found = treatment_effects(trial, reference="low", random_state=0)
    assert found.p_value < 0.02
    assert found.modifiers.index[0] == "age"
    young, old = found.by("age", 75)["estimate"].iloc[:2]
    assert young > 0 > old
    leaves = PolicyTree("auto", random_state=0).fit(trial).leaves_.loc[1]
    assert leaves.index[0].startswith("age <= 7")
    assert list(leaves["arm"]) == ["high", "low"]


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.DataWarning")
def test_colons_does_not(needs_r):
    needs_r("survival")
    trial = real.colon()
    found = treatment_effects(trial, reference="Obs", random_state=0)
    assert found.p_value > 0.2
    assert found.average["low"].item() > 0
    assert list(PolicyTree("auto", random_state=0).fit(trial).leaves_["arm"]) == ["Lev+5FU"]


def test_with_three_arms_the_verdict_names_the_pair():
    found = effects_of(KnownEffects(2000, n_arms=3, size=2).trial(0))
    assert re.search(r"x1 \(more benefit from arm 2 over arm [01] when higher\)", found.verdict)
    assert re.search(r"x1 +2 over [01] +more benefit when higher", str(found))


@pytest.mark.parametrize(
    ("reference", "arms", "where"),
    [(None, "Placebo over Drug", "lower"), ("Placebo", "Drug over Placebo", "higher")],
)
def test_with_two_arms_every_sentence_says_which_is_over_which(reference, arms, where):
    """The drug helps everyone, and the old most. By default it is the reference, being first."""
    rng = np.random.default_rng(0)
    age = rng.uniform(40, 80, 1500)
    on_drug = rng.integers(2, size=1500)
    time = rng.exponential(12 * np.exp(on_drug * (age - 40) / 30))
    arm = np.where(on_drug, "Drug", "Placebo")
    frame = pd.DataFrame({"time": time, "event": 1, "arm": arm, "age": age})
    found = effects_of(
        Trial(frame, "time", "event", "arm", ["age"]),
        objective=RestrictedMean(24),
        reference=reference,
        propensity="logistic",
    )
    pattern = f"age (more benefit from {arms} when {where})"
    assert f"with {pattern}. The treatment works differently by {pattern}:" in found.verdict
    printed = " ".join(str(found).split())
    assert f"Modifiers of the effect of {arms}, the strongest of 1 covariate:" in printed
    assert f"to remove the effect of {arms}, or" in printed
    assert found.modifiers.loc["age", "direction"] == f"more benefit when {where}"


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.FewEventsWarning")
def test_a_handful_of_events_tests_nothing():
    frame = KnownEffects().trial(0).frame
    frame = frame.assign(time=frame["time"] + 20 * (frame.index > 5))
    found = effects_of(Trial(frame, "time", "event", "arm", ["x0"]))
    assert np.isnan(found.p_value)
    assert list(found.modifiers["direction"]) == ["cannot be tested"]


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.DataWarning")
def test_a_covariate_that_cannot_be_tested_is_named_in_print():
    frame = KnownEffects().trial(0).frame
    frame = frame.assign(rare=frame.index < 6)
    found = effects_of(Trial(frame, "time", "event", "arm", ["x0", "rare"]))
    assert "too few patients or events to test 'rare'." in str(found)
