"""Model averaging against exact posteriors, derivatives by differences, and known functions."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

from bjq_py.averaging import sampler
from bjq_py.averaging.fits import fit_arm_means, fit_averaged_propensity, fit_contrasts
from bjq_py.averaging.likelihoods import grouped_hazard, multinomial
from bjq_py.models.averaged import AveragedHazards
from bjq_py.survival.censoring import censoring_hazard
from bjq_py.survival.periods import PeriodLifetimes


def test_the_sampler_gives_the_exact_posterior_mean():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 3)) + rng.normal(size=(60, 1))
    y = X @ [0.3, 0, 0.1] + rng.normal(size=60)
    prior = np.array([0.3, 0.2, 0.1])
    odds = []
    means = []
    # Every filling of two slots. With a single covariate, the urn changes nothing.
    for count in range(3):
        for terms, sizes in product(
            product(range(3), repeat=count), product(range(4), repeat=count)
        ):
            terms = list(terms)
            sizes = list(sizes)
            scaled = X[:, terms] * sampler.COEF_PRIOR_SD[sizes] ** 2
            covariance = np.eye(60) + scaled @ X[:, terms].T
            chance = np.prod(prior[terms] * sampler.COEF_PRIOR_PROBABILITY[sizes])
            odds.append(chance * stats.multivariate_normal(cov=covariance).pdf(y))
            means.append(np.bincount(terms, scaled.T @ np.linalg.solve(covariance, y), 3))
    found, _ = sampler.sample(
        gram=X.T @ X,
        moment=X.T @ y,
        prior=prior,
        covariates=np.tile([0, 1], (3, 1)),
        n_covariates=1,
        slots=np.full(2, sampler.EMPTY),
        sd_index=np.zeros(2, dtype=int),
        uniforms=rng.random((200_000, 2)),
    )
    assert_allclose(found, np.average(means, axis=0, weights=odds), atol=0.002)


def test_the_multinomial_derivatives():
    fitted = np.array([[0.3, -1, 2, 0.5]])
    available = np.array([[True, False, True, True]])
    gradient, hessian_root = multinomial(np.array([2]), available, fitted)
    chances = softmax(np.where(available, fitted, -np.inf))[0]
    assert_allclose(gradient[0], np.eye(4)[2] - chances)
    assert_allclose(
        hessian_root[0].T @ hessian_root[0],
        np.diag(chances) - np.outer(chances, chances),
        atol=1e-12,
    )


def test_the_hazard_derivatives():
    risk = np.exp(np.array([-1e-4, 0, 1e-4]))
    value = -0.7 * risk + np.log(-np.expm1(-0.4 * risk))
    found = grouped_hazard(np.array([0.7]), np.array([0.4]), np.array([True]))
    expected = (value[2] - value[0]) / 2e-4, -np.diff(value, 2)[0] / 1e-8
    assert_allclose(np.ravel(found), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "truth",
    [
        lambda x: x[0] > 0.7,
        lambda x: x[1] ** 2,
        lambda x: x[2] * x[3],
        lambda x: 2.0 * ((x[0] > 0) & (x[4] < 0.5)),
        lambda x: x.sum(axis=0) / 5,
    ],
    ids=["threshold", "square", "product", "subgroup", "many lines"],
)
def test_it_finds_the_form(truth):
    rng = np.random.default_rng(1)
    X, new = rng.normal(size=(2, 3000, 12))
    y = truth(X.T) + rng.normal(size=3000)
    found = fit_contrasts(X, np.outer(y, [-0.5, 0.5]), np.ones(3000)).predict(new) @ [-1, 1]
    assert np.mean((found - truth(new.T)) ** 2) < 0.1 * np.var(truth(new.T))


def test_units_do_not_matter_and_no_knot_is_a_patients_value():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(400, 3))
    arm = rng.integers(2, size=400)
    y = abs(X[:, 0]) + arm * X[:, 1] + rng.normal(size=400)
    moved = X * [1e-6, 1e6, 3] + 5
    fit, other = (
        fit_arm_means(*data, arm, np.ones(400), None) for data in [(X, y), (moved, 9 * y)]
    )
    assert_allclose(other.predict(moved), 9 * fit.predict(X), atol=1e-5)
    assert not np.isin(fit.knots, X).any()


@pytest.mark.parametrize("size", [1, 25], ids=["by patient", "by clinic"])
def test_a_randomized_arm_gets_nearly_constant_chances(size):
    rng = np.random.default_rng(3)
    clinic = np.arange(1000) // size
    X = rng.normal(size=(1000, 10))[clinic]
    arm = rng.integers(2, size=1000)[clinic]
    chances = fit_averaged_propensity(
        X, arm, np.ones((1000, 2), bool), np.ones(1000), clinic, np.arange(1000)
    )
    assert chances[:, 1].std() < 1.5 * 0.5 / np.sqrt(1000 / size)


def test_weighted_chances_of_three_arms_with_one_closed_to_some():
    rng = np.random.default_rng(4)
    n = 6000
    X = rng.normal(size=(n, 4))
    available = np.ones((n, 3), dtype=bool)
    available[:, 2] = X[:, 3] < 0.5
    odds = np.column_stack([0 * X[:, 0], abs(X[:, 0]) - 1, 1.0 * (X[:, 1] > 0)])
    truth = softmax(np.where(available, odds, -np.inf), axis=1)
    arm = (rng.random((n, 1)) > truth.cumsum(axis=1)[:, :-1]).sum(axis=1)
    kept = np.flatnonzero((arm > 0) | (rng.random(n) < 0.5))
    found = fit_averaged_propensity(X, arm, available, 1.0 + (arm == 0), None, kept)
    assert np.sqrt(np.mean((found - truth) ** 2)) < 0.03
    assert not found[~available].any()


def test_with_no_information_the_hazards_are_kaplan_meier():
    rng = np.random.default_rng(5)
    time = rng.poisson(4, 300)
    event = rng.random(300) < 0.7
    model = AveragedHazards().fit(np.empty((300, 0)), (time, event))
    expected = KaplanMeierFitter().fit(time, event).predict(range(9))
    assert_allclose(model.predict_survival(np.empty((1, 0)), range(9))[0], expected)


def test_hazard_ratios_may_reverse():
    rng = np.random.default_rng(6)
    n = 5000
    X = pd.DataFrame({"x": rng.integers(2, size=n), "noise": rng.random(n)})
    times = [0.3, 1, 2]
    death = rng.weibull(np.where(X["x"], 1.6, 0.9))
    censoring = rng.uniform(0, 6, n)
    model = AveragedHazards().fit(X, (np.minimum(death, censoring), death <= censoring))
    found = model.predict_survival(pd.DataFrame({"x": [0, 1], "noise": 0.5}), times)
    assert_allclose(found, np.exp(-np.power(times, [[0.9], [1.6]])), atol=0.03)


def test_means_by_period_are_sums_over_the_curve():
    rng = np.random.default_rng(7)
    times = np.cumsum(rng.random(90))
    steps = rng.random(90) / 30
    period = np.repeat([0, 1, 3], 30)
    risk = rng.lognormal(size=(4, 4))
    curves = np.exp(-np.cumsum(risk[:, period] * steps, axis=1))
    masses = -np.diff(curves[:, :-1], prepend=1, append=0)
    lifetimes = PeriodLifetimes(risk, times, steps, period, 1e-9)
    caps = np.array([0.01, 9, 33, np.inf])
    capped = np.minimum(times, caps[:, None])
    assert_allclose(lifetimes.restricted_mean(caps), np.sum(masses * capped, axis=1))
    assert_allclose(lifetimes.mean_log(caps), np.sum(masses * np.log(capped), axis=1))
    assert_allclose(lifetimes.survival(times[40]), curves[:, 40])


def test_tied_times_do_not_bias_a_baseline():
    rng = np.random.default_rng(8)
    n = 8000
    X = rng.normal(size=(n, 1))
    risk = np.exp(1.5 * X[:, 0])
    time = np.ceil(rng.exponential(1 / (0.4 * risk)))
    model = AveragedHazards().fit(X, (time.clip(max=6), time <= 6))
    assert_allclose(model.predict_survival([[0]], [1, 2]), np.exp([[-0.4, -0.8]]), atol=0.02)
    hazard = censoring_hazard(np.zeros(n), time.clip(max=6), time < 6, np.ones(n), risk)
    assert_allclose(hazard.cumulative[1:3], [0.4, 0.8], atol=0.03)
