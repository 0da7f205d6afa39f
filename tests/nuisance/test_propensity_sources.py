"""Which patients, and which stage's setting, a propensity score comes from."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier
from sklearn.tree import DecisionTreeClassifier

from bjq_py import RestrictedMean, Stage, Trial, evaluate

OPTIONS = {"objective": RestrictedMean(10), "outcome_model": "linear", "random_state": 0}


def test_a_classifier_learns_from_the_other_fold_alone():
    # Arm A has 40 of the first fold's 100 patients and 70 of the second's, so 55% of them all.
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "arm": np.repeat(["A", "B", "A", "B"], [40, 60, 70, 30]),
            "x": rng.normal(size=200),
            "time": rng.uniform(1, 12, 200),
            "event": 1,
        }
    )
    trial = Trial(frame, "time", "event", "arm", ["x"])
    folds = np.repeat([0, 1], 100)
    result = evaluate("A", trial, folds=folds, propensity=DummyClassifier(), **OPTIONS)
    # Those on A have the chance 0.7 in the first fold, and 0.4 in the second.
    chances = result.overlap.loc[(1, "A", "A")]
    assert_allclose(chances[["least", "median", "greatest"]], [0.4, 0.4, 0.7])


def test_each_stage_has_its_own_known_chances():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "first": np.tile(["A", "B"], 200),
            "second": np.repeat(["A", "B"], [160, 240]),
            "start": 1.0,
            "time": rng.uniform(2, 12, 400),
            "event": 1,
        }
    )
    trial = Trial(frame, "time", "event", stages=[Stage("first"), Stage("second", start="start")])
    design = [{"A": 0.5, "B": 0.5}, {"A": 0.4, "B": 0.6}]
    result = evaluate(["A", "B"], trial, folds=2, propensity=design, **OPTIONS)
    assert_allclose(result.smallest_chances["treatment"], [0.5, 0.4])
    assert result.overlap.loc[(2, "B", "B"), "median"] == pytest.approx(0.6)


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.WeightWarning")
def test_trimming_goes_by_chances_that_never_saw_the_patient():
    # Of six remote patients, only the first got B. With them its share is 1/6, and without them 0.
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "remote": np.repeat([1, 0], [6, 200]),
            "arm": ["B"] + ["A"] * 5 + ["A", "B"] * 100,
            "time": rng.uniform(1, 12, 206),
            "event": 1,
        }
    )
    trial = Trial(frame, "time", "event", "arm", ["remote"])
    options = OPTIONS | {"outcome_model": "componentwise"}
    result = evaluate("A", trial, propensity=DecisionTreeClassifier(), trim=0.1, **options)
    assert 0 in result.trimmed
    assert frame["remote"][result.trimmed].all()
