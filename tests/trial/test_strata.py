"""Stratified randomization. In every design here, the treatment has no effect."""

import numpy as np
import pandas as pd
import pytest

from bjq_py import (
    Design,
    Learner,
    QLearner,
    RestrictedMean,
    Stage,
    Trial,
    WeightedQLearner,
    evaluate,
    load_regime,
    save_regime,
    treatment_effects,
)
from bjq_py.exceptions import AssumptionWarning
from bjq_py.nuisance.weights.propensity import sample_proportions
from bjq_py.trial.sampling.folds import split

OBJECTIVE = RestrictedMean(2)


def with_outcomes(site, arm, prognosis, seed):
    rng = np.random.default_rng(seed)
    age = rng.normal(size=len(site))
    time = np.exp(prognosis[site] + 0.3 * age + 0.5 * rng.normal(size=len(site)))
    lost = rng.uniform(0, 12, size=len(site))
    outcomes = {"time": np.minimum(time, lost), "event": time <= lost}
    return pd.DataFrame({"site": site, "arm": arm, "age": age, **outcomes})


def two_ratios(seed=0, n_blocks=75):
    """Allocation is 1:3 at a site with a poor prognosis, and 3:1 at one with a good one."""
    arm = np.r_[np.tile([0, 0, 0, 1], n_blocks), np.tile([0, 1, 1, 1], n_blocks)]
    return with_outcomes(np.repeat([0, 1], 4 * n_blocks), arm, np.array([-0.5, 0.5]), seed)


def small_sites(seed=0, spread=0.0):
    """100 sites of 3 to 9 patients, in permuted blocks of four."""
    rng = np.random.default_rng([seed, 1])
    sizes = rng.integers(3, 10, size=100)
    blocks = [np.ravel([rng.permutation([0, 0, 1, 1]) for _ in range(3)])[:n] for n in sizes]
    site = np.repeat(np.arange(100), sizes)
    return with_outcomes(site, np.concatenate(blocks), spread * rng.normal(size=100), seed)


def trial_of(frame, covariates=("age",), **arguments):
    return Trial(frame, "time", "event", "arm", covariates, **arguments)


def difference(trial):
    return treatment_effects(trial, objective=OBJECTIVE, random_state=0).average.iloc[0]


def proportions(trial, k=0):
    timeline = trial.timelines[k]
    return sample_proportions(timeline, np.ones(len(timeline.rows), dtype=bool))


def two_stages(frame):
    start = frame["time"].where(frame["time"] > 0.5) * 0 + 0.5
    second = start * 0 + np.random.default_rng(0).integers(2, size=len(frame))
    stages = [Stage("arm", ["age"]), Stage("second", ["marker"], start="start")]
    return frame.assign(start=start, second=second, marker=frame["age"] ** 2), stages


def test_strata_remove_the_confounding_of_unequal_ratios():
    crude = difference(trial_of(two_ratios()))
    adjusted = difference(trial_of(two_ratios(), strata="site"))
    assert crude["estimate"] > 6 * crude["std_error"]
    assert abs(adjusted["estimate"]) < 2 * adjusted["std_error"]


def test_many_small_sites_cost_little():
    plain = difference(trial_of(small_sites()))
    stratified = difference(trial_of(small_sites(), strata="site"))
    assert stratified["std_error"] < 1.04 * plain["std_error"]


def test_large_strata_get_their_own_ratio_and_small_alike_ones_the_pooled():
    frame = two_ratios()
    truth = np.where(frame["site"], 0.75, 0.25)
    assert proportions(trial_of(frame, strata="site"))[:, 1] == pytest.approx(truth, abs=0.002)
    frame = small_sites()
    assert proportions(trial_of(frame, strata="site"))[:, 1] == pytest.approx(frame["arm"].mean())


def test_the_shrinkage_is_that_of_the_moments():
    # X^2 = 40 * 0.15^2 / 0.25 = 3.6, so rho = 2.6 / 19 and the prior size is 16.4 / 2.6.
    arm = np.repeat([0, 1, 0, 1], [13, 7, 7, 13])
    frame = with_outcomes(np.repeat([0, 1], 20), arm, np.zeros(2), seed=0)
    prior_size = 16.4 / 2.6
    expected = (7 + prior_size / 2) / (20 + prior_size)
    assert proportions(trial_of(frame, strata="site"))[0, 1] == pytest.approx(expected)


def test_an_arm_that_a_stratum_lacks_has_a_finite_weight_and_a_warning():
    frame = two_ratios().query("site == 1 or arm == 0")
    trial = trial_of(frame, strata="site")
    assert (proportions(trial) > 0).all()
    only_second = frame["site"].to_numpy() == 1
    assert sample_proportions(trial.timelines[0], only_second)[0] == pytest.approx([0.25, 0.75])
    with pytest.warns(AssumptionWarning) as caught:
        QLearner("linear", objective=RestrictedMean(1)).fit(trial)
    assert [each.message.finding.kind for each in caught] == ["unsupported stratum", "imbalance"]
    assert "List 'site' among the covariates" in str(caught[0].message)


def test_later_stages_adjust_for_the_strata_but_were_not_randomized_by_them():
    frame, stages = two_stages(two_ratios())
    plain = Trial(frame, "time", "event", stages=stages)
    trial = Trial(frame, "time", "event", stages=stages, strata="site")
    assert trial.stages == plain.stages
    assert trial.only_adjusting == [["site"], ["site"]]
    assert np.array_equal(proportions(trial, 1), proportions(plain, 1))
    regime = QLearner("linear", objective=OBJECTIVE, random_state=0).fit(trial)
    assert regime.recommend(frame.drop(columns="site"), stage=2).notna().any()


def test_a_stratum_is_a_category_unless_it_is_a_covariate_already():
    added = trial_of(two_ratios(), strata="site")
    listed = trial_of(two_ratios(), ["site"], strata=["site"])
    assert added.strata == listed.strata == ("site",)
    assert added.variables(0)[-1].levels == (0, 1)
    assert listed.variables(0)[-1].levels is None
    assert listed.only_adjusting == [[]]
    assert trial_of(two_ratios()).strata == ()


def test_a_saved_regime_recommends_without_the_stratum(tmp_path):
    frame = two_ratios()
    regime = QLearner("linear", objective=OBJECTIVE).fit(trial_of(frame, strata="site"))
    save_regime(regime, tmp_path / "regime.json")
    recommended = load_regime(tmp_path / "regime.json").recommend(frame[["age"]])
    assert recommended.equals(regime.recommend(frame))


class ByAge:
    def decide(self, patients):
        (age,) = patients.features.to_numpy().T
        return patients.choose(np.column_stack([0 * age, age]))


class TreatsTheOld(Learner):
    def learn(self, training):
        assert list(training.patients[0].features) == ["age"]
        return [ByAge()]


def test_a_learner_that_does_not_tailor_never_sees_an_added_stratum():
    frame = two_ratios()
    trial = trial_of(frame, strata="site")
    learner = TreatsTheOld(objective=OBJECTIVE)
    assert (learner.fit(trial).recommend(frame[["age"]]) == (frame["age"] > 0)).all()
    evaluate(TreatsTheOld(objective=OBJECTIVE), trial, random_state=0)
    with pytest.raises(ValueError, match="tailor_on"):
        learner.fit(trial_of(frame, strata="site", tailor_on=[]))


def test_the_order_of_the_rows_does_not_matter():
    frame = two_ratios().assign(sex=lambda table: np.where(table["age"] > 0.3, "f", "m"))
    trial = trial_of(frame, strata=["site", "sex"])
    shuffled = trial_of(frame.sample(frac=1, random_state=1), strata=["site", "sex"])
    assert np.array_equal(trial.sample.stratum[shuffled.index], shuffled.sample.stratum)
    assert np.array_equal(trial.take(np.array([599, 0])).sample.stratum // 2, [1, 0])
    assert difference(shuffled)["estimate"] == pytest.approx(difference(trial)["estimate"])


def test_each_fold_gets_its_share_of_every_stratum_within_arms_and_events():
    frame = two_ratios()
    folds = split(trial_of(frame, strata="site"), 5, seed=0)
    counts = pd.concat(
        [frame.iloc[held_out].value_counts(["site", "arm", "event"]) for _, held_out in folds],
        axis=1,
    ).fillna(0)
    assert (counts.max(axis=1) - counts.min(axis=1)).max() <= 1


def test_clusters_may_be_randomized_within_strata():
    # Ten of 30 clinics against 20 of 30. Counted as 300 patients a site, it would hardly shrink.
    clinic = np.repeat(np.arange(60), 10)
    arm = np.repeat([0, 1, 0, 1], [200, 100, 100, 200])
    frame = with_outcomes(clinic // 30, arm, np.zeros(2), seed=0).assign(clinic=clinic)
    prior_size = 29 / (60 / 9 - 1) - 1
    expected = (10 + prior_size / 2) / (30 + prior_size)
    trial = trial_of(frame, strata="site", cluster="clinic")
    assert proportions(trial)[0, 1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strata": "centre"}, "'centre'"),
        ({"strata": "gaps"}, "'gaps' is missing in .*7"),
        ({"strata": "time"}, "both the time and one of the strata"),
        ({"strata": "event"}, "both the event and one of the strata"),
        ({"strata": ["site", "arm"]}, "both the treatment of stage 1 and one"),
        ({"strata": "number", "id": "number"}, "both id and one"),
        ({"strata": "size", "weight": "size"}, "both weight and one"),
        ({"strata": "site", "left_censored": "site"}, "can have no other role"),
        ({"strata": "ward", "cluster": "ward"}, "lies within one cluster"),
        ({"strata": "age"}, "600 different values among 600 patients"),
        ({"strata": pd.Series([0, 1])}, "the name of a column"),
    ],
)
def test_a_column_that_is_no_stratum_is_refused(arguments, message):
    frame = two_ratios()
    frame = frame.assign(number=frame.index, size=frame["site"] + 1, gaps=frame["site"].drop(7))
    frame["ward"] = 2 * (frame.index // 50) + frame["arm"]
    with pytest.raises(ValueError, match=message):
        trial_of(frame, **arguments)


def test_what_a_later_stage_learns_is_no_stratum():
    frame, stages = two_stages(two_ratios())
    with pytest.raises(ValueError, match="first known at stage 2"):
        Trial(frame, "time", "event", stages=stages, strata="marker")
    with pytest.raises(ValueError, match="both the start of stage 2 and one"):
        Trial(frame, "time", "event", stages=stages, strata="start")


def test_the_other_constructors_take_strata():
    frame = two_ratios()
    stages = [Stage("arm", ["age"])]
    assert Trial.from_durations(frame, ["time"], "event", stages, strata="site").strata == ("site",)
    assert Trial.from_outcomes(frame, ["time"], stages, strata="site").timelines[0].is_stratified
    with pytest.raises(ValueError, match="both a duration and one"):
        Trial.from_durations(frame, ["time"], "event", stages, strata="time")
    with pytest.raises(ValueError, match="both an outcome and one"):
        Trial.from_outcomes(frame, ["time"], stages, strata="time")


def test_a_patient_with_several_rows_has_one_stratum():
    frame = two_ratios().rename_axis("id").reset_index()
    first = frame.assign(start=0.0, time=frame["time"] / 2, event=False)
    long = pd.concat([first, frame.assign(start=first["time"])], ignore_index=True)
    columns = {"id": "id", "start": "start", "stop": "time", "event": "event", "treatment": "arm"}
    trial = Trial.from_start_stop(long, **columns, strata="site")
    assert np.array_equal(trial.sample.stratum, frame["site"])
    with pytest.raises(ValueError, match="both a stage covariate and one"):
        Trial.from_start_stop(long, **columns, stage_covariates=["site"], strata="site")
    long.loc[600, "site"] = 1
    with pytest.raises(ValueError, match="randomized in one stratum"):
        Trial.from_start_stop(long, **columns, strata="site")


def test_the_repr_has_the_strata_and_a_stated_design():
    lines = repr(trial_of(two_ratios(), strata="site", design=Design(censoring="cox"))).splitlines()
    assert lines[0].endswith(", stratified by 'site'")
    assert lines[-1] == "  Design(censoring='cox')"


def test_a_first_arm_does_not_stand_in_for_its_stratum_in_a_later_rule():
    # The second arm gains 1 at site 1 and loses 1 at site 0, and the site may not decide. After
    # either first arm for all, the mean gain is 0. Among those who got first arm 1 it is 0.6.
    rng = np.random.default_rng(0)
    n = 3000
    site = rng.integers(2, size=n)
    second = rng.integers(2, size=n)
    frame = pd.DataFrame({"site": site, "second": second, "start": 1.0, "event": 1})
    frame["first"] = (rng.random(n) < np.where(site == 1, 0.8, 0.2)).astype(int)
    frame["time"] = 5 + second * (2 * site - 1) + rng.uniform(-1, 1, n)
    stages = [Stage("first"), Stage("second", start="start")]
    trial = Trial(frame, "time", "event", stages=stages, strata="site")
    q_values = WeightedQLearner(objective=RestrictedMean(8)).fit(trial).q_values(trial, stage=2)
    gain = (q_values[1] - q_values[0]).groupby(frame["first"]).mean()
    np.testing.assert_allclose(gain, 0, atol=0.15)
