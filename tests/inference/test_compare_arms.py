"""compare_arms, beyond its agreement with R, which tests/validation has."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

from bjq_py import (
    Design,
    GeometricMean,
    Incidence,
    QLearner,
    QualityAdjusted,
    RestrictedMean,
    Stage,
    SurvivalAt,
    Trial,
    analyze,
    compare_arms,
    report,
    treatment_effects,
)
from bjq_py.cli import main
from bjq_py.exceptions import AssumptionWarning

from helpers.markers import Markers
from helpers.samples import one_stage, one_stage_frame, two_stage, two_stage_frame

OBJECTIVE = RestrictedMean(12)


def crossing(n=1500):
    """The drug doubles the hazard for 4 months and then cuts it to a third. Curves cross at 10."""
    rng = np.random.default_rng(0)
    drug = rng.random(n) < 0.5
    control_time = rng.exponential(20, n)
    drug_time = np.where(control_time < 8, control_time / 2, 4 + 3 * (control_time - 8))
    death = np.where(drug, drug_time, control_time)
    frame = pd.DataFrame({"arm": np.where(drug, "drug", "control"), "event": death < 36})
    return frame.assign(time=np.minimum(death, 36))


def true_difference(time):
    drug_hazard = np.where(time < 4, 2 * time, 8 + (time - 4) / 3)
    return np.exp(-drug_hazard / 20) - np.exp(-time / 20)


@pytest.mark.parametrize("objective", [RestrictedMean(6), SurvivalAt(6), GeometricMean(6)], ids=str)
def test_with_no_censoring_the_unadjusted_values_are_plain_means(objective):
    frame = one_stage_frame().assign(event=1)
    found = compare_arms(one_stage(frame), objective=objective).unadjusted
    rewards = pd.Series(objective.reward(frame["time"].to_numpy())).groupby(frame["arm"])
    variances = rewards.var(ddof=0) / rewards.size()
    assert_allclose(found["value"], objective.q_value(rewards.mean()))
    assert_allclose(found["std_error"], np.sqrt(variances))
    assert found.loc["B", "difference"] == pytest.approx(
        objective.q_value(rewards.mean().diff()["B"])
    )
    assert found.loc["B", "difference_std_error"] == pytest.approx(np.sqrt(variances.sum()))


def test_a_difference_is_paired_within_clusters():
    rng = np.random.default_rng(0)
    times = rng.uniform(1, 5, (50, 1)) + rng.uniform(0, 1, (50, 2))
    frame = pd.DataFrame({"time": times.ravel(), "event": 1, "arm": [0, 1] * 50})
    trial = Trial(frame.assign(pair=frame.index // 2), "time", "event", "arm", cluster="pair")
    found = compare_arms(trial, objective=OBJECTIVE).unadjusted.loc[1]
    assert found["difference_std_error"] == pytest.approx(np.diff(times).std() / np.sqrt(50))


def test_the_reference_the_order_of_the_rows_and_the_scale_of_the_weights_change_nothing():
    frame = one_stage_frame().assign(w=lambda frame: 1 + frame.index % 3)
    first = compare_arms(one_stage(frame, weight="w"), objective=OBJECTIVE)
    shuffled = frame.sample(frac=1, random_state=0).assign(w=lambda frame: 7 * frame["w"])
    second = compare_arms(one_stage(shuffled, weight="w"), objective=OBJECTIVE, reference="B")
    for name in ("hazard_ratios", "adjusted_hazard_ratios"):
        ratio, inverse = (getattr(each, name).iloc[0] for each in (first, second))
        assert ratio["estimate"] * inverse["estimate"] == pytest.approx(1)
        assert ratio["p_value"] == pytest.approx(inverse["p_value"])
    assert_allclose(first.modifiers["p_value"], second.modifiers["p_value"])


@pytest.mark.parametrize("propensity", ["auto", "logistic", "own"])
def test_in_a_cohort_the_hazard_ratio_is_weighted(propensity):
    # The treatment does nothing, and 100 sites each confound it a little.
    rng = np.random.default_rng(0)
    site = rng.integers(100, size=3000)
    quality = rng.normal(size=100)[site]
    chance = expit(0.5 * quality)
    arm = rng.random(3000) < chance
    frame = pd.DataFrame({"site": pd.Categorical(site), "arm": 1 * arm, "event": 1})
    frame["time"] = rng.exponential(10 * np.exp(0.5 * quality))
    frame["own"] = np.where(arm, chance, 1 - chance)
    with pytest.warns(AssumptionWarning, match="'site' predicts the arm"):
        crude = compare_arms(one_stage(frame, ["site"]), objective=OBJECTIVE)
    assert crude.hazard_ratios["high"][1] < 1

    trial = one_stage(frame, ["site"], design=Design(propensity=propensity))
    arms = compare_arms(trial, objective=OBJECTIVE)
    assert arms.hazard_ratios["low"][1] < 1 < arms.hazard_ratios["high"][1]
    assert arms.log_rank_p_value > 0.05
    assert_frame_equal(arms.unadjusted, crude.unadjusted)


def test_a_subgroup_is_a_cox_model_of_its_own_and_one_with_no_event_is_unknown():
    frame = one_stage_frame()
    frame.loc[(frame["site"] == "west") & (frame["arm"] == "B"), "event"] = 0
    found = compare_arms(one_stage(frame), objective=OBJECTIVE).by("site")
    north = compare_arms(one_stage(frame.query("site == 'north'"), []), objective=SurvivalAt(5))
    assert_frame_equal(found.loc["north"], north.hazard_ratios)
    assert found.loc[("west", "B"), ["estimate", "low", "high", "p_value"]].isna().all()


def test_under_an_incidence_the_hazard_ratio_is_that_of_its_cause():
    frame = one_stage_frame()
    frame["event"] *= 1 + (frame["z"] > 0)
    arms = compare_arms(one_stage(frame, ["x"], causes=[1, 2]), objective=Incidence(12, cause=2))
    alone = one_stage(frame.assign(event=frame["event"] == 2), ["x"])
    assert_frame_equal(arms.hazard_ratios, compare_arms(alone, objective=OBJECTIVE).hazard_ratios)
    assert_frame_equal(arms.hazard_ratios, arms.cause_specific_hazard_ratios.loc[2])
    assert_frame_equal(arms.unadjusted, arms.incidences.loc[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "C"}, "is not an arm"),
        ({"modifiers": ["y"]}, "'y' is not a covariate"),
        ({"objective": QualityAdjusted(12, [{"A": 1, "B": 0.5}])}, "use treatment_effects"),
        ({"objective": RestrictedMean(999)}, "not followed as far"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        compare_arms(one_stage(one_stage_frame()), **options)


def test_an_analysis_has_the_same_comparison():
    trial = two_stage(two_stage_frame())
    analysis = analyze(trial, QLearner(), objective=RestrictedMean(8), simple_rule=False)
    alone = compare_arms(trial, objective=RestrictedMean(8))
    for name in ("hazard_ratios", "adjusted_hazard_ratios", "unadjusted", "modifiers"):
        assert_frame_equal(getattr(analysis.arms, name), getattr(alone, name))


def test_one_hazard_ratio_for_all_is_told_from_a_predictive_marker():
    options = {"objective": RestrictedMean(24), "random_state": 0}
    prognostic = treatment_effects(Markers(effect=-1.2, n=3000).trial(0), **options)
    assert "the benefit differs because the risk does" in prognostic.verdict
    predictive = treatment_effects(Markers(marker="U", size=0.6).trial(0), **options)
    assert "works differently by x1 (more benefit from arm 1 over arm 0 at both ends)" in (
        predictive.verdict
    )


@pytest.mark.parametrize("design", [Markers("curved"), Markers(effect=-0.9, delayed=True)])
def test_neither_curved_prognosis_nor_a_late_effect_makes_a_modifier(design):
    results = [compare_arms(design.trial(seed), objective=OBJECTIVE) for seed in range(20)]
    # At a size of 5%, more than 3 of 20 has a probability below 2%.
    assert sum(arms.modifiers_p_value <= 0.05 for arms in results) <= 3


def test_one_prespecified_modifier_has_one_p_value_on_each_scale():
    trial = one_stage(one_stage_frame())
    effects = treatment_effects(trial, objective=OBJECTIVE, modifiers=["z"], random_state=0)
    arms = compare_arms(trial, objective=OBJECTIVE, modifiers=["z"])
    for p_value, table in [(effects.p_value, effects), (arms.modifiers_p_value, arms)]:
        assert table.modifiers.loc["z", ["p_value", "adjusted_p_value"]].tolist() == [p_value] * 2


def test_a_trend_is_reported_as_the_contrast_of_the_groups_that_it_names():
    trial = one_stage(one_stage_frame(800), ["x"])
    effects = treatment_effects(trial, objective=OBJECTIVE, random_state=0)
    x = trial.frame["x"]
    low, high = effects.directions["x"].at
    gain = effects.scores["B"] - effects.scores["A"]
    row = effects.modifiers.loc["x"]
    assert row["contrast"] == f"from {high:.4g} against up to {low:.4g}"
    assert row["estimate"] == pytest.approx(gain[x >= high].mean() - gain[x <= low].mean())


def test_the_effects_over_time_follow_crossing_curves():
    trial = Trial(crossing(), "time", "event", "arm")
    effects = treatment_effects(trial, objective=OBJECTIVE, random_state=0)
    times = np.array([4, 10, 30])
    found = effects.over_time(times).xs("drug", level="arm")
    assert (abs(found["estimate"] - true_difference(times)) < 3 * found["std_error"]).all()
    assert found["high"][4] < 0 < found["low"][30]

    of_objective = effects.over_time([6, 12], measure="objective")
    assert_frame_equal(of_objective.loc[12], effects.average)
    ax = report.plot_over_time(of_objective)
    assert_allclose(ax.lines[0].get_ydata(), of_objective["estimate"])
    assert ax.get_ylabel().startswith("difference in restricted mean")
    with pytest.raises(ValueError, match="not followed as far as the horizon 50"):
        effects.over_time([50])


def test_a_trial_with_no_covariates_and_crossing_curves_from_flags(tmp_path, capsys):
    crossing().to_csv(tmp_path / "trial.csv", index=False)
    flags = "--time time --event event --treatment arm --horizon 24 --time-unit months --jobs 1"
    out = ["--out", str(tmp_path / "results"), "--json"]
    assert main(["analyze", str(tmp_path / "trial.csv"), *flags.split(), *out]) == 0
    arms = json.loads(capsys.readouterr().out)["arm_comparison"]
    assert arms["proportional_hazards_p_value"] < 0.001
    assert arms["crossings"][0]["time"] == pytest.approx(10, abs=2)

    page = (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    first_screen = page.partition("The patients")[0]
    assert "the curves cross near" in first_screen
    assert "the answer depends on the horizon" in first_screen
    assert (tmp_path / "results" / "figures" / "over_time.svg").is_file()
    table = pd.read_csv(tmp_path / "results" / "tables" / "results.csv", index_col="arm")
    estimate = arms["hazard_ratios"][0]["estimate"]
    assert table.loc["drug", "hazard_ratio_estimate"] == pytest.approx(estimate)


def test_arms_that_were_never_open_together_are_not_compared():
    rng = np.random.default_rng(0)
    late, new = rng.integers(2, size=(2, 1200))
    arm = np.array(list("ABCD"))[2 * late + new]
    time = rng.exponential(10 * np.exp(0.5 * new - late))
    frame = pd.DataFrame({"late": late, "arm": arm, "time": time, "event": 1})
    trial = Trial(frame, "time", "event", stages=[Stage("arm", ["late"], arms_depend_on=["late"])])
    arms = compare_arms(trial, objective=OBJECTIVE)
    assert arms.hazard_ratios["reference"].to_dict() == {"B": "A", "D": "C"}
    alone = compare_arms(one_stage(frame.query("late == 1"), []), objective=OBJECTIVE)
    for table in ("hazard_ratios", "adjusted_hazard_ratios", "unadjusted"):
        figures = getattr(alone, table).select_dtypes(float).loc["D"]
        assert_allclose(getattr(arms, table).loc["D", figures.index].astype(float), figures)


def test_strata_with_their_own_ratios_do_not_make_curves_cross():
    # The drug works after month 3, and went mostly to the stratum with the worse prognosis.
    rng = np.random.default_rng(0)
    poor = rng.integers(2, size=3000)
    drug = rng.random(3000) < np.where(poor, 0.75, 0.33)
    untreated = rng.exponential(np.where(poor, 5, 20))
    time = np.where(drug & (untreated > 3), 3 * untreated - 6, untreated)
    frame = pd.DataFrame({"poor": poor, "arm": 1 * drug, "time": time, "event": 1})
    arms = compare_arms(one_stage(frame, [], strata="poor"), objective=OBJECTIVE)
    assert arms.proportional_hazards_p_value < 0.01
    assert arms.crossings.isna().all()
    assert "may be confounded" in " ".join(str(arms).split())


def test_a_covariate_that_carries_no_risk_is_not_said_to_act_through_it():
    # Where g is 1, the drug kills by the other cause, and so lowers the incidence of the first.
    rng = np.random.default_rng(0)
    g, drug = rng.integers(2, size=(2, 3000))
    relapse = rng.exponential(10 * np.exp(0.3 * drug))
    toxicity = rng.exponential(30 * np.exp(-2 * drug * g))
    frame = pd.DataFrame({"g": g, "arm": drug, "time": np.minimum(relapse, toxicity)})
    trial = one_stage(frame.assign(event=1 + (toxicity < relapse)), ["g"], causes=[1, 2])
    verdict = treatment_effects(trial, objective=Incidence(10), random_state=0).verdict
    assert verdict.startswith("The effect varies")
    assert "because the risk does" not in verdict


def test_matched_pairs_with_a_late_effect_still_get_their_modifiers_tested():
    frame = Markers(effect=-1.5, delayed=True, n=600).trial(0).frame.sort_values("arm")
    frame["pair"] = frame.groupby("arm").cumcount()
    frame = frame[frame["pair"].duplicated(keep=False)]
    arms = compare_arms(one_stage(frame, ["x0", "x1"], strata="pair"), objective=OBJECTIVE)
    assert arms.proportional_hazards_p_value < 0.05
    assert arms.modifiers.loc[["x0", "x1"], "p_value"].notna().all()
