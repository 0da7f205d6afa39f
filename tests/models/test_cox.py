import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose

from bjq_py import Cox
from bjq_py.exceptions import DataWarning

from helpers.samples import regression


def test_coefficient_on_paper():
    # The partial likelihood is r / (2r + 1) x 1 / (r + 1), which is greatest at r = 1 / sqrt(2).
    model = Cox().fit([[1], [0], [1]], ([1, 2, 3], [1, 1, 0]))
    assert model.coef_[0] == pytest.approx(-np.log(2) / 2)


def test_curves_match_lifelines_far_from_the_origin():
    X, y = regression()
    X = X + 100
    reference = CoxPHFitter().fit(X.join(y), "time", "event", fit_options={"precision": 1e-10})
    model = Cox().fit(X, y)
    times = np.sort(y["time"])
    curves = reference.predict_survival_function(X, times).to_numpy().T
    assert_allclose(model.coef_, reference.params_, atol=1e-5)
    assert_allclose(model.predict_survival(X, times), curves, atol=1e-5)
    widths = np.diff(np.minimum(np.r_[0, times], 4))
    areas = widths[0] + curves[:, :-1] @ widths[1:]
    assert_allclose(model.predict_restricted_mean(X, 4), areas, rtol=1e-5)


def test_heavy_ties_leave_the_curve_near_kaplan_meier():
    time = np.repeat([1, 2, 3], [500, 250, 250])
    model = Cox().fit(np.empty((1000, 0)), (time, time < 3))
    assert_allclose(model.predict_survival(np.empty((1, 0)), [1, 2]), [[0.5, 0.25]], atol=1e-3)


def test_imputed_times_are_not_below_the_censoring_times():
    X, y = regression()
    imputed = Cox().fit(X, y).imputed_times_
    assert (imputed >= y["time"]).all()
    assert (imputed > y["time"])[~y["event"]].mean() > 0.9


def test_a_group_without_events_is_reported_and_leaves_the_other_coefficients_alone():
    X, y = regression()
    spared = ~y["event"] & (np.arange(len(X)) % 2 == 0)
    with pytest.warns(DataWarning, match="'spared' runs to 0 or to infinity"):
        model = Cox().fit(X.assign(spared=spared), y)
    assert model.coef_[-1] < -10
    # With a hazard of 0, they count in no risk set.
    assert_allclose(model.coef_[:-1], Cox().fit(X[~spared], y[~spared]).coef_, atol=1e-4)


def test_covariates_that_order_the_events_exactly_are_penalised_with_a_warning():
    X, y = regression()
    with pytest.warns(DataWarning, match="no stable fit .* penalizer=0.1"):
        model = Cox().fit(X.assign(time=y["time"]), y)
    assert -5 < model.coef_[-1] < 0


def test_left_censoring_is_refused():
    y = pd.DataFrame({"time": [1, 2, 3], "event": [1, 1, 0], "left": [0, 0, 1]})
    with pytest.raises(ValueError, match="cannot use left-censored times. Use BuckleyJames"):
        Cox().fit([[1], [0], [1]], y)


def test_too_many_covariates_are_refused():
    with pytest.raises(ValueError, match="at most 5000 covariates"):
        Cox(penalizer=1).fit(np.eye(4, 5001), ([1, 2, 3, 4], [1, 1, 1, 0]))


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.filterwarnings("ignore:It appears your weights")
@pytest.mark.parametrize("penalizer", [0.0, 0.3])
@pytest.mark.parametrize("decimals", [0, 8])
def test_coefficients_match_lifelines_with_weights_ties_and_a_skewed_covariate(penalizer, decimals):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=300), "b": rng.lognormal(0, 2, 300)})
    time = (5 * rng.exponential(np.exp(-2 * X["a"]) / np.sqrt(X["b"]))).round(decimals) + 1
    event = rng.random(300) < 0.7
    weight = rng.uniform(0.2, 3, 300)
    frame = X.assign(time=time, event=event, weight=weight / weight.mean())
    options = {"precision": 1e-12, "r_precision": 1e-15, "step_size": 0.3}
    theirs = CoxPHFitter(penalizer=penalizer)
    theirs.fit(frame, "time", "event", weights_col="weight", fit_options=options)
    ours = Cox(penalizer=penalizer).fit(X, (time, event), weight)
    assert_allclose(ours.coef_, theirs.params_, rtol=1e-5)
