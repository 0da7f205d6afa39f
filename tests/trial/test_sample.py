"""Clusters and weights reach the folds, the resamples, the fits and the variances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import QLearner, RestrictedMean, WeightedQLearner, evaluate, pseudo_values
from bjq_py.trial.folds import split

from helpers.samples import one_stage, one_stage_frame

OBJECTIVE, RNG = RestrictedMean(12), np.random.default_rng(0)
FRAME = one_stage_frame(300).assign(ward=RNG.integers(30, size=300), copies=RNG.integers(1, 4, 300))
IN_WARDS = one_stage(FRAME).identified(cluster="ward")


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


def test_copies_of_a_patient_in_one_cluster_add_no_precision():
    fourfold = pd.concat([FRAME] * 4).reset_index(names="patient")
    once, naive, clustered = (
        evaluate("A", trial, objective=OBJECTIVE, random_state=0).std_error
        for trial in (
            one_stage(FRAME),
            one_stage(fourfold),
            one_stage(fourfold).identified(cluster="patient"),
        )
    )
    assert_allclose([naive, clustered], [once / 2, once], rtol=0.1)


@pytest.mark.parametrize("learner", [QLearner("linear"), WeightedQLearner()], ids=repr)
def test_a_weight_counts_as_so_many_copies(learner):
    weighted = one_stage(FRAME).identified(weight="copies")
    copied = one_stage(FRAME.loc[FRAME.index.repeat(FRAME["copies"])])
    learner.set_params(objective=OBJECTIVE)
    assert_allclose(*(learner.fit(each).q_values(FRAME) for each in (weighted, copied)), rtol=0.01)


def test_weights_undo_a_biased_sample():
    everyone = one_stage_frame(8000)
    chance = np.where(everyone["x"] > 0, 1, 0.25)
    sampled = everyone.assign(weight=1 / chance)[RNG.random(8000) < chance]
    trials = one_stage(everyone), one_stage(sampled).identified(weight="weight"), one_stage(sampled)
    truth, weighted, biased = (
        evaluate("B", t, objective=OBJECTIVE, folds=2, random_state=0).value for t in trials
    )
    assert weighted == pytest.approx(truth, rel=0.02)
    assert biased > 1.1 * truth
    means = [np.average(pseudo_values(t, OBJECTIVE), weights=t.sample.weight) for t in trials[:2]]
    assert_allclose(*means, rtol=0.02)


@pytest.mark.parametrize(
    ("who", "message"),
    [({"id": "ward"}, "repeats"), ({"weight": "x"}, "is not above 0"), ({"cluster": "a"}, "'a'")],
)
def test_bad_columns(who, message):
    with pytest.raises(ValueError, match=message):
        one_stage(FRAME).identified(**who)
