import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, LinearRegression

from bjq_py import BuckleyJames, datasets
from bjq_py.exceptions import FewEventsWarning, TailWarning

from helpers import obvious
from helpers.samples import COEF, regression

LEARNERS = ["adaptive", "linear", "componentwise", "twin", "tree", "spline", "lasso", "scad"]


def test_fixed_point_on_paper():
    # At x = 0 the times are 1 and 3, and at x = 1 they are 5 and "above 4.5". If that one is
    # imputed as t, its group's mean is m = (5 + t) / 2, and the residuals above its own are 5 - m
    # and 1, with equal masses. So t = m + (5 - m + 1) / 2, which gives t = 17 / 3.
    X = [[0], [0], [1], [1]]
    y = ([1, 3, 5, 4.5], [1, 1, 1, 0])
    model = BuckleyJames("linear", scale="time", tol=1e-13).fit(X, y)
    assert model.convergence_ == "converged"
    assert_allclose(model.imputed_times_, [1, 3, 5, 17 / 3])
    assert_allclose([model.intercept_, *model.coef_], [2, 10 / 3])


def test_passes_match_the_definition():
    X, y = regression(60)
    log_time = np.log(y["time"].to_numpy())
    event = y["event"].to_numpy()
    ones = np.ones(60)
    response = log_time
    for _ in range(4):
        coef, fitted = obvious.componentwise(X.to_numpy(), response, ones, 30, 0.1)
        response = obvious.impute(log_time, event, fitted, ones)
    with pytest.warns(ConvergenceWarning, match="still moving after 4 rounds"):
        model = BuckleyJames(n_steps=30, max_iter=4, tol=1e-12).fit(X, y)
    assert (model.convergence_, model.n_iter_, len(model.changes_)) == ("max_iter", 4, 3)
    assert_allclose(model.coef_, coef, atol=1e-12)
    assert_allclose(model.imputed_times_, np.exp(response))


def test_an_oscillation_ends_on_the_average_of_six_imputations():
    X, y = regression(30, seed=3, censoring_mean=1)
    model = BuckleyJames("linear", tol=1e-12).fit(X, y)
    assert model.convergence_ == "oscillated"
    log_time = np.log(y["time"].to_numpy())
    responses = [np.log(y["time"].to_numpy())]
    for _ in range(model.n_iter_ - 1):
        fitted = LinearRegression().fit(X, responses[-1]).predict(X)
        responses.append(obvious.impute(log_time, y["event"].to_numpy(), fitted, np.ones(30)))
    expected = LinearRegression().fit(X, np.mean(responses[-6:], axis=0))
    assert_allclose(model.coef_, expected.coef_)


# These must also learn that the truth is a line, and the adaptive one that it is so in log time.
FLEXIBLE = {"tree": 0.12, "adaptive": 0.06}


@pytest.mark.parametrize("learner", [*LEARNERS, LinearRegression()], ids=str)
def test_recovers_a_known_truth_under_half_censoring(learner):
    X, y = regression(3000, censoring_mean=1)
    model = BuckleyJames(learner, random_state=0).fit(X, y)
    inner = X[(X.abs() < 1.5).all(axis=1)]
    error = np.log(model.predict(inner)) - (1 + inner @ COEF)
    assert np.sqrt(np.mean(error**2)) < FLEXIBLE.get(str(learner), 0.05)
    assert list(np.argsort(model.feature_importances_)) == [2, 1, 0]
    assert model.feature_importances_.sum() == pytest.approx(1)


def test_predictions_match_a_known_distribution():
    X, y = regression(20_000)
    model = BuckleyJames("linear").fit(X, y)
    patient = pd.DataFrame({"a": [0.0], "b": 0.0, "c": 0.0})
    # Log time is normal with mean 1 and standard deviation 0.5.
    assert model.predict_mean(patient)[0] == pytest.approx(np.exp(1.125), rel=0.02)
    assert_allclose(model.predict_survival(patient, np.exp([1, 1.5])), [[0.5, 0.1587]], atol=0.01)
    restricted = np.exp(1.125) * 0.3085 + np.e / 2
    assert model.predict_restricted_mean(patient, np.e)[0] == pytest.approx(restricted, rel=0.01)


@pytest.mark.parametrize("scale", ["log", "time"])
def test_with_no_steps_it_is_kaplan_meier(scale):
    frame = datasets.load_actg175().query("arms == 0")
    model = BuckleyJames(n_steps=0, scale=scale).fit(frame[["age"]], frame[["days", "cens"]])
    curve = KaplanMeierFitter().fit(frame["days"], frame["cens"])
    times = np.unique(frame["days"])
    assert_allclose(model.predict_survival([[30]], times)[0], curve.predict(times), atol=1e-12)
    expected = restricted_mean_survival_time(curve, 1000)
    assert model.predict_restricted_mean([[30]], 1000)[0] == pytest.approx(expected, rel=1e-5)


def test_double_censoring_recovers_a_known_truth():
    X, y = regression(2000, censoring_mean=99)
    rng = np.random.default_rng(1)
    low = np.exp(rng.normal(0.3, 0.5, 2000))
    high = low * np.exp(rng.uniform(0.5, 2, 2000))
    left = y["time"] < low
    right = y["time"] > high
    seen = y["time"].clip(low, high)
    assert min(left.mean(), right.mean()) > 0.2
    model = BuckleyJames("linear").fit(X, (seen, ~left & ~right, left))
    assert_allclose([model.intercept_, *model.coef_], [1, *COEF], atol=0.04)
    assert (model.imputed_times_[left] <= seen[left]).all()
    assert (model.imputed_times_[right] >= seen[right]).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scale", ["log", "time"])
@pytest.mark.parametrize("learner", LEARNERS)
def test_properties(learner, scale, seed):
    X, y = regression(90, seed)
    X = X.round(1)
    y["time"] = y["time"].round(1) + 0.1
    model = BuckleyJames(learner, scale=scale, random_state=0)
    expected = model.fit(X, y).predict_restricted_mean(X, 5)
    assert (model.imputed_times_ >= y["time"]).all()
    assert_array_equal(model.imputed_times_[y["event"]], y["time"][y["event"]])

    order = np.random.default_rng(seed).permutation(90)
    shuffled = model.fit(X.iloc[order], y.iloc[order])
    assert_array_equal(shuffled.predict_restricted_mean(X, 5), expected)
    in_days = model.fit(X, y.assign(time=y["time"] * 365.25))
    assert_allclose(in_days.predict_restricted_mean(X, 5 * 365.25), expected * 365.25, rtol=1e-8)


@pytest.mark.parametrize("learner", ["linear", "componentwise", "twin", "spline", "scad"])
def test_covariate_units_change_nothing(learner):
    X, y = regression()
    rescaled = X * [1e-6, 1e6, 1] + [0, 0, 1000]
    expected = BuckleyJames(learner).fit(X, y).predict(X)
    assert_allclose(BuckleyJames(learner).fit(rescaled, y).predict(rescaled), expected, rtol=1e-7)


def test_with_no_censoring_it_is_its_learner():
    X, y = regression(80, censoring_mean=99)
    log_time = np.log(y["time"].to_numpy())
    ones = np.ones(80)
    expected = {
        "linear": LinearRegression().fit(X, log_time).predict(X),
        "componentwise": obvious.componentwise(X.to_numpy(), log_time, ones, 20, 0.1)[1],
        "spline": obvious.splines(X.to_numpy(), log_time, ones, 20, 0.1),
        ElasticNet(0.1, tol=1e-12): ElasticNet(0.1, tol=1e-12).fit(X, log_time).predict(X),
    }
    for learner, fitted in expected.items():
        model = BuckleyJames(learner, n_steps=20 if learner in LEARNERS[1:] else None).fit(X, y)
        assert (model.convergence_, model.n_iter_) == ("converged", 1)
        assert_allclose(np.log(model.predict(X)), fitted, atol=1e-7)


@pytest.mark.parametrize(
    "learner", ["linear", "componentwise", "twin", "spline", LinearRegression()]
)
def test_whole_number_weights_repeat_rows(learner):
    X, y = regression(80)
    weight = np.arange(80) % 3
    rows = np.repeat(np.arange(80), weight)
    steps = {"n_steps": 30} if learner in LEARNERS[1:] else {}
    model = BuckleyJames(learner, twin_steps=30 if learner == "twin" else None, **steps)
    expected = model.fit(X.iloc[rows], y.iloc[rows]).predict_restricted_mean(X, 4)
    assert_allclose(model.fit(X, y, weight).predict_restricted_mean(X, 4), expected, rtol=1e-7)


@pytest.mark.parametrize(
    "learner", ["tree", RandomForestRegressor(3, min_samples_leaf=20)], ids=str
)
def test_the_seed_decides_random_learners(learner):
    X, y = regression()
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (
        BuckleyJames(learner, random_state=seed).fit(X, y).predict(X) for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_cross_validation_takes_more_steps_for_signal_than_for_noise():
    X, y = regression(400)
    signal = BuckleyJames().fit(X, y)
    noise = BuckleyJames().fit(X[::-1].to_numpy(), y)
    assert noise.n_steps_ <= 10 < 40 <= signal.n_steps_
    losses = signal.cv_results_.set_index("count")["loss"]
    assert losses[signal.n_steps_] == pytest.approx(losses.min(), rel=1e-4)


def test_twin_rules_differ_and_both_drop_noise():
    X, y = regression(300)
    X = X.join(pd.DataFrame(np.random.default_rng(9).normal(size=(300, 40))).add_prefix("noise"))
    plain = np.count_nonzero(BuckleyJames(n_steps=100).fit(X, y).coef_)
    default, paper = (
        BuckleyJames("twin", n_steps=100, twin_steps=100, twin_rule=rule).fit(X, y).coef_
        for rule in ("coefficient", "correlation")
    )
    assert max(np.count_nonzero(default), np.count_nonzero(paper)) < plain
    assert_allclose(default[:2], COEF[:2], atol=0.08)
    assert not np.allclose(default, paper)


def test_a_fold_without_events_is_reported():
    X, y = regression(40)
    with pytest.warns(FewEventsWarning, match="With 3 events, some of the 5 folds"):
        BuckleyJames().fit(X, y.assign(event=np.arange(40) < 3))


def test_a_mean_that_rests_on_the_largest_residual_warns():
    frame = datasets.load_actg175().query("arms == 1")
    X = frame[["age", "cd40"]]
    model = BuckleyJames("linear").fit(X, frame[["days", "cens"]])
    for predict in (model.predict, model.predict_mean):
        with pytest.warns(TailWarning, match="rests on the longest follow-up"):
            predict(X)
    assert model.predict_restricted_mean(X, 1000).max() <= 1000


def test_with_many_rows_the_step_count_comes_from_some_of_them():
    X, y = regression(50_000)
    np.testing.assert_allclose(BuckleyJames().fit(X, y).coef_, COEF, atol=0.02)
