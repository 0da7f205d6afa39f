from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from bjq_py import (
    BuckleyJames,
    Design,
    Incidence,
    QLearner,
    Stage,
    Trial,
    WeightedQLearner,
    datasets,
)
from bjq_py.exceptions import ImputationWarning
from bjq_py.trial.covariates.covariate_summary import CovariateSummary
from bjq_py.trial.covariates.encoding import Variable
from bjq_py.trial.covariates.imputation import impute_training
from bjq_py.trial.sampling.sampling_design import SamplingDesign
from bjq_py.trial.training import Training

from helpers.samples import one_stage, one_stage_frame


@pytest.fixture
def chained():
    """A number and a category that both follow from a complete column, and are often missing."""
    rng = np.random.default_rng(0)
    base = rng.normal(size=600)
    truth = np.column_stack([base, base + rng.normal(0, 0.2, 600), np.digitize(base, [-0.5, 0.5])])
    missing = rng.random(truth.shape) < [0, 0.3, 0.3]
    variables = [Variable("base"), Variable("twin"), Variable("band", ("low", "mid", "high"))]
    values = np.where(missing, np.nan, truth)
    completed = impute_training(
        variables, values, np.empty((600, 0)), SamplingDesign.of(np.arange(600)), rng
    )
    return (
        truth,
        values,
        completed,
        partial(CovariateSummary.of(variables, completed).complete, variables),
    )


def test_imputed_values_are_near_the_truth(chained):
    truth, values, completed, complete_new = chained
    missing = np.isnan(values)
    assert set(completed[:, 1]) == set(truth[~missing[:, 1], 1])
    for filled in (completed, complete_new(values)):
        assert (filled[~missing] == truth[~missing]).all()
        assert np.std((filled - truth)[missing[:, 1], 1]) < 0.35
        assert np.mean((filled == truth)[missing[:, 2], 2]) > 0.85


def test_a_new_patient_does_not_depend_on_the_others(chained):
    _, values, _, complete_new = chained
    alone = np.vstack([complete_new(values[[i]]) for i in range(20)])
    assert (alone == complete_new(values)[:20]).all()


def test_imputation_is_reported_and_reused():
    frame = one_stage_frame()
    gappy = frame.assign(
        x=frame["x"].mask(frame.index < 7), site=frame["site"].mask(frame.index == 9)
    )
    with pytest.warns(ImputationWarning, match=r"'x' in 7 rows.*'site' in 1 row \(index 9\)"):
        regime = QLearner("linear", random_state=0).fit(one_stage(gappy))
    assert regime.n_imputed_ == {1: {"x": 7, "site": 1}}
    assert "Imputed: 'x' for 7, 'site' for 1" in str(regime.summary())
    # The column z was complete in training, and outcomes play no part for a new patient.
    new = pd.DataFrame({"x": [1.0, 1.0], "z": None, "site": "west", "time": [1, 99]})
    with pytest.warns(ImputationWarning, match="'z' in 2 rows"):
        q_values = regime.q_values(new).to_numpy()
    assert np.isfinite(q_values).all()
    assert (q_values[0] == q_values[1]).all()


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.ImputationWarning")
def test_row_order_does_not_change_the_imputation():
    frame = one_stage_frame()
    frame.loc[::4, "x"] = np.nan
    first, second = (
        QLearner("linear", random_state=0).fit(one_stage(rows)).q_values(frame)
        for rows in (frame, frame[::-1])
    )
    assert_frame_equal(first, second)


def test_half_missing_leaves_the_slopes_unbiased():
    trial = datasets.simulate_tumor_trial(8000, missing=0.5, random_state=0).trial
    with pytest.warns(ImputationWarning):
        regime = QLearner(BuckleyJames("linear", scale="time"), random_state=0).fit(trial)
    assert_allclose([regime.models_[1][arm].coef_[1] for arm in (0, 1)], [-1, 0.3], atol=0.08)


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.ImputationWarning")
def test_continuous_outcomes_and_causes_inform_the_imputation():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    arm = 1 * (rng.random(4000) < np.where(x > 0, 0.6, 0.4))
    y = 2 * x * arm + rng.normal(size=4000)
    frame = pd.DataFrame({"x": np.where(rng.random(4000) < 0.4, np.nan, x), "arm": arm, "y": y})
    trial = Trial.from_outcomes(
        frame, ["y"], [Stage("arm", ["x"])], design=Design(propensity="auto")
    )
    assert WeightedQLearner(random_state=0).fit(trial).coef_[1]["x"][1] == pytest.approx(2, abs=0.1)

    frame = frame.assign(time=rng.exponential(size=4000), cause=1 + (y > 0))
    trial = Trial(frame, "time", "cause", "arm", ["x"], causes=[1, 2])
    imputed = Training.of(trial, Incidence(1), 0).patients[0].features["x"]
    rows = (arm == 1) & (y > 0)
    assert imputed[rows].mean() == pytest.approx(x[rows].mean(), abs=0.05)
