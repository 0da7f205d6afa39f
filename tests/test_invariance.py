"""At one seed, neither the order of the rows nor the scale of the weights changes a result."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.base import clone
from sklearn.linear_model import Ridge

from bjq_py import (
    BuckleyJames,
    ContrastLearner,
    Cox,
    OutcomeWeightedLearner,
    PolicyTree,
    QLearner,
    RestrictedMean,
    Stage,
    SurvivalForest,
    Trial,
    WeightedQLearner,
    bootstrap,
    evaluate,
    pseudo_values,
    threshold_analysis,
    treatment_effects,
)
from bjq_py.learners.registry import built_in_learners

from helpers.samples import regression, two_stage_frame

pytestmark = pytest.mark.filterwarnings("ignore::bjq_py.exceptions.DataWarning")

OBJECTIVE = RestrictedMean(8)
MODELS = [
    *map(BuckleyJames, ["adaptive", "linear", "componentwise", "twin", "tree", "spline", Ridge()]),
    Cox(),
    SurvivalForest(n_trees=10),
]
LEARNERS = [
    *(kind() for kind in built_in_learners().values()),
    *(QLearner(model) for model in MODELS if model.get_params() != BuckleyJames().get_params()),
    QLearner(pooled=True),
    PolicyTree("auto"),
    ContrastLearner(penalty="l2", propensity="logistic", pseudo_values="cox"),
    OutcomeWeightedLearner(kernel="gaussian", reward="doubly-robust"),
    WeightedQLearner(censoring="cox"),
]
CHANGES = {"seed": st.integers(1, 10**6), "scale": st.floats(-8, 8).map(lambda power: 10**power)}
# The first example is the simplest, so there are two others.
few = settings(max_examples=3, phases=[Phase.generate])


def awkward_frame():
    """Tied times, a coarse effect modifier with gaps, clusters and unequal weights."""
    frame = two_stage_frame(200)
    rng = np.random.default_rng(0)
    harmed = (frame["x"] > 0) == (frame["first"] == "A")
    return frame.assign(
        time=np.ceil(frame["time"].mask(harmed & frame["start"].notna(), frame["start"] + 0.5)),
        x=frame["x"].round().mask(rng.random(200) < 0.1),
        site=rng.integers(40, size=200),
        weight=rng.integers(1, 4, 200),
    )


FRAME = awkward_frame()


def as_trial(frame, n_stages=2, **who):
    stages = [Stage("first", ["x"]), Stage("second", ["w"], start="start")]
    return Trial(frame, "time", "event", stages=stages[:n_stages], **who)


def answers(learner, frame, **who):
    n_stages = 1 if isinstance(learner, OutcomeWeightedLearner) else 2
    regime = clone(learner).set_params(objective=OBJECTIVE, random_state=0)
    regime.fit(as_trial(frame, n_stages, **who))
    made = [regime.decisions(FRAME, stage) for stage in regime.n_patients_]
    return [np.c_[each.values, each.best] for each in made]


def name(estimator):
    return " ".join(repr(estimator).split())


@pytest.mark.parametrize("learner", LEARNERS, ids=name)
def test_learners(learner):
    weighted = partial(answers, learner, weight="weight")
    plain = answers(learner, FRAME)
    expected = weighted(FRAME)

    @few
    @given(**CHANGES)
    def check(seed, scale):
        shuffled = FRAME.sample(frac=1, random_state=seed).reset_index(drop=True)
        for found, wanted in zip(answers(learner, shuffled), plain, strict=True):
            np.testing.assert_array_equal(found, wanted)
        scaled = weighted(shuffled.assign(weight=shuffled["weight"] * scale))
        for found, wanted in zip(scaled, expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-6, atol=1e-9)

    check()


@pytest.mark.parametrize("learner", LEARNERS, ids=name)
def test_the_weights_do_count(learner):
    # Arm 1 is better for the 70% with weight 1, and worse for the 30% with weight 9.
    rng = np.random.default_rng(0)
    arm = np.arange(200) % 2
    heavy = np.arange(200) < 60
    time = 3 + 3 * (arm != heavy) + rng.uniform(0, 1, 200)
    columns = {"x": rng.normal(size=200), "first": arm, "weight": 1 + 8 * heavy}
    trial = as_trial(pd.DataFrame(columns).assign(time=time, event=1), 1, weight="weight")
    regime = clone(learner).set_params(objective=OBJECTIVE, random_state=0).fit(trial)
    assert regime.recommend(trial).mode().item() == 0


@pytest.mark.parametrize("model", MODELS, ids=name)
@few
@given(**CHANGES)
def test_models(model, seed, scale):
    X, y = regression(120)
    rng = np.random.default_rng(seed)
    y = y.assign(time=np.ceil(y["time"]))
    order = rng.permutation(120)
    weight = rng.uniform(1, 3, 120)
    if "random_state" in model.get_params():
        model = clone(model).set_params(random_state=0)

    def curves(rows, weight):
        return clone(model).fit(X.iloc[rows], y.iloc[rows], weight).predict_survival(X, [2.5, 4.5])

    everyone = np.arange(120)
    assert_allclose(curves(order, np.full(120, scale)), curves(everyone, None), atol=1e-8)
    assert_allclose(curves(order, scale * weight[order]), curves(everyone, weight), atol=1e-8)


@pytest.mark.parametrize(
    "who", [{}, {"cluster": "site"}, {"weight": "weight", "cluster": "site"}], ids=str
)
def test_inference(who):
    learner = QLearner("linear", objective=OBJECTIVE)
    common = {"random_state": 0}

    def results(frame):
        trial = as_trial(frame, **who)
        resampling = {"n_resamples": 4, "m": 190, **common}
        result = evaluate(learner, trial, folds=2, propensity="logistic", **common)
        effects = treatment_effects(trial, objective=OBJECTIVE, folds=2, **common)
        return [
            effects.modifiers,
            effects.by_risk(),
            effects.projection(),
            result.calibration.table,
            result.ranking.table,
            result.table,
            result.scores.sort_index(),
            bootstrap(learner, trial, **resampling).contrast("A", "B").sort_index(),
            threshold_analysis(trial, OBJECTIVE, {"x": 0}, grid=2, **resampling),
            pseudo_values(trial, OBJECTIVE, method="cox", **common).sort_index(),
        ]

    expected = results(FRAME)

    @few
    @given(**CHANGES)
    def check(seed, scale):
        changed = FRAME.assign(weight=FRAME["weight"] * scale) if "weight" in who else FRAME
        changed = changed.sample(frac=1, random_state=seed)
        for found, wanted in zip(results(changed), expected, strict=True):
            same = assert_series_equal if isinstance(wanted, pd.Series) else assert_frame_equal
            same(found, wanted, rtol=1e-6)

    check()
