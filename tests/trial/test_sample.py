"""Clusters and weights reach the folds, the resamples, the fits and the variances."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold

from bjq_py import (
    AutoLearner,
    PolicyTree,
    QLearner,
    RestrictedMean,
    SurvivalAt,
    Trial,
    WeightedQLearner,
    bootstrap,
    evaluate,
    pseudo_values,
)
from bjq_py.report import plot_incidence, plot_survival
from bjq_py.trial.sampling.folds import split

from helpers.samples import one_stage, one_stage_frame

OBJECTIVE = RestrictedMean(12)
RNG = np.random.default_rng(0)
FRAME = one_stage_frame(300).assign(ward=RNG.integers(30, size=300), copies=RNG.integers(1, 4, 300))
IN_WARDS = one_stage(FRAME, cluster="ward")


def test_folds_keep_clusters_whole():
    for training, held_out in split(IN_WARDS, 5, seed=0):
        assert set(FRAME["ward"][training]).isdisjoint(FRAME["ward"][held_out])
    with pytest.raises(ValueError, match="keep each cluster whole"):
        split(IN_WARDS, np.arange(300) % 2, seed=0)


def test_resamples_draw_whole_clusters():
    times_drawn = pd.Series(np.bincount(IN_WARDS.sample.draw(300, RNG), minlength=300))
    by_ward = times_drawn.groupby(FRAME["ward"])
    assert (by_ward.nunique() == 1).all()
    assert by_ward.first().sum() == 30


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.AssumptionWarning")
def test_copies_of_a_patient_in_one_cluster_add_no_precision():
    fourfold = pd.concat([FRAME] * 4).reset_index(names="patient")
    once, naive, clustered = (
        evaluate("A", trial, objective=OBJECTIVE, random_state=0).std_error
        for trial in (
            one_stage(FRAME),
            one_stage(fourfold.reset_index(names="row"), id="row"),
            one_stage(fourfold, cluster="patient"),
        )
    )
    assert_allclose([naive, clustered], [once / 2, once], rtol=0.1)


@pytest.mark.parametrize("learner", [QLearner("linear"), WeightedQLearner()], ids=repr)
def test_a_weight_counts_as_so_many_copies(learner):
    weighted = one_stage(FRAME, weight="copies")
    copied = one_stage(
        FRAME.loc[FRAME.index.repeat(FRAME["copies"])].reset_index().rename_axis("row"), id="row"
    )
    learner.set_params(objective=OBJECTIVE)
    assert_allclose(*(learner.fit(each).q_values(FRAME) for each in (weighted, copied)), rtol=0.01)


def test_weights_undo_a_biased_sample():
    everyone = one_stage_frame(8000)
    chance = np.where(everyone["x"] > 0, 1, 0.25)
    sampled = everyone.assign(weight=1 / chance)[RNG.random(8000) < chance]
    trials = one_stage(everyone), one_stage(sampled, weight="weight"), one_stage(sampled)
    truth, weighted, biased = (
        evaluate("B", t, objective=OBJECTIVE, folds=2, random_state=0).value for t in trials
    )
    assert weighted == pytest.approx(truth, rel=0.02)
    assert biased > 1.1 * truth
    means = [np.average(pseudo_values(t, OBJECTIVE), weights=t.sample.weight) for t in trials[:2]]
    assert_allclose(*means, rtol=0.02)


@pytest.mark.parametrize("kind", [QLearner, AutoLearner, PolicyTree])
def test_weights_make_the_regime_that_of_the_population(kind):
    # Arm 1 adds 2 for four fifths of the population, and takes 4 from the others, who are
    # oversampled and not marked by any covariate. So it adds 0.8 there, and takes 1 in the sample.
    rng = np.random.default_rng(0)
    arm = np.arange(800) % 2
    harmed = np.arange(800) < 400
    time = 6 + arm * np.where(harmed, -4, 2) + rng.uniform(-1, 1, 800)
    frame = pd.DataFrame({"time": time, "event": 1, "arm": arm, "weight": np.where(harmed, 1, 4)})
    trial = Trial(frame, "time", "event", "arm", weight="weight")
    assert (kind(objective=OBJECTIVE, random_state=0).fit(trial).recommend(frame) == 1).all()
    if kind is QLearner:
        learner = QLearner("linear", objective=OBJECTIVE)
        contrast = bootstrap(learner, trial, frame[:1], n_resamples=60, random_state=0)
        row = contrast.contrast(1, 0).iloc[0]
        assert row["estimate"] == pytest.approx(0.8, abs=0.1)
        # The linearised variance of two weighted means, where 1 / 3 is that of the noise.
        variance = (200 * (4.8**2 + 1 / 3) + 200 * 16 * (1.2**2 + 1 / 3) + 200 * 17 / 3) / 1000**2
        assert row["std_error"] == pytest.approx(variance**0.5, rel=0.25)


def test_the_summary_and_the_curves_are_weighted():
    weighted = one_stage(FRAME, weight="copies")
    regime = QLearner("linear", objective=OBJECTIVE).fit(weighted)
    means = np.average(regime.q_values(FRAME), axis=0, weights=FRAME["copies"])
    assert_allclose(regime.summary().table["mean_q"], means)
    own = FRAME.query("arm == 'A'")
    expected = KaplanMeierFitter().fit(own["time"], own["event"], weights=own["copies"])
    for plot, as_survival in [(plot_survival, lambda y: y), (plot_incidence, lambda y: 1 - y)]:
        times, heights = plot(weighted, ax=Figure().subplots()).lines[0].get_data()
        assert_allclose(as_survival(heights[:-1]), expected.predict(times[:-1]), atol=1e-9)


def test_folds_as_pairs_or_by_a_splitter_of_groups():
    pairs = list(GroupKFold(3).split(FRAME, groups=FRAME["ward"]))
    for folds in (pairs, iter(pairs)):
        for (_, found), (_, given) in zip(split(one_stage(FRAME), folds, 0), pairs, strict=True):
            assert_allclose(found, given)
    assert len(split(IN_WARDS, GroupKFold(3), 0)) == 3
    with pytest.raises(ValueError, match=r"needs groups.*cluster="):
        split(one_stage(FRAME), GroupKFold(3), 0)


def test_weights_and_clusters_agree_with_rs_kaplan_meier(r, needs_r, tmp_path):
    needs_r("survival")
    frame = one_stage_frame(3000).assign(ward=np.arange(3000) // 10)
    # Each ward has its own luck, and the weights follow the outcome.
    frame["time"] *= np.exp(RNG.normal(0, 0.4, 300))[frame["ward"]]
    frame["copies"] = np.where(frame["x"] > 0, 4, 1)
    frame.to_csv(file := tmp_path / "trial.csv")
    expected = r(
        f"""local({{
        fit <- survival::survfit(survival::Surv(time, event) ~ 1, read.csv({str(file)!r}),
                                 weights = copies, cluster = ward, robust = TRUE)
        unlist(summary(fit, times = 6)[c("surv", "std.err")], use.names = FALSE)
        }})"""
    )
    trial = one_stage(frame, [], cluster="ward", weight="copies")
    found = evaluate("A", trial, objective=SurvivalAt(6), random_state=0).table.loc["observed"]
    assert found["value"] == pytest.approx(expected[0], abs=0.002)
    assert found["std_error"] == pytest.approx(expected[1], rel=0.03)
