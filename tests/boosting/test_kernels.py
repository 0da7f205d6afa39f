from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from bjq_py.boosting.componentwise import Componentwise
from bjq_py.boosting.least_squares import LeastSquares
from bjq_py.boosting.spline import Splines
from bjq_py.boosting.tree import Trees, TreeSettings

from helpers import obvious

EXACT_TREES = TreeSettings(rate=0.3, n_splits=2, min_leaf=4, subsample=0.5, max_bins=None)


@pytest.fixture(params=["unweighted", "weighted"])
def data(request):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(70, 4)) * [1, 10, 0.1, 1] + [0, 50, 0, 0]
    X[:, 3] = np.round(3 * X[:, 3] + 2 * X[:, 0])
    y = X[:, 0] + 0.05 * X[:, 1] + np.sin(20 * X[:, 2]) + rng.normal(size=70)
    return X, y, rng.uniform(0.5, 3, 70) if request.param == "weighted" else np.ones(70)


def uniforms():
    return np.random.default_rng(5).random


def test_least_squares_matches_scikit_learn(data):
    X, y, weight = data
    expected = LinearRegression().fit(X, y, weight)
    function, fitted = LeastSquares(X, weight).fit(y)
    assert_allclose(function.coef, expected.coef_)
    assert_allclose(fitted, expected.predict(X))


def test_componentwise_on_paper():
    # The covariates are orthogonal with slopes 3 and 2. Half steps take 1.5, then 1, then 0.75.
    X = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1.0]])
    function, _ = Componentwise(X, np.ones(4), rate=0.5).fit(10 + X @ [3, 2], n_steps=3)
    assert_allclose([function.intercept, *function.coef], [10, 2.25, 1])


@pytest.mark.parametrize("room", [2, 100])
def test_componentwise_matches_its_definition(data, room, monkeypatch):
    monkeypatch.setattr("bjq_py.boosting.blockwise._MOST_NUMBERS", 0)
    monkeypatch.setattr("bjq_py.boosting.blockwise._LEAST_COVARIATES", room)
    X, y, weight = data
    coef, expected = obvious.componentwise(X, y, weight, 60, 0.1)
    function, fitted = Componentwise(X, weight, 0.1).fit(y, 60)
    assert_allclose(function.coef, coef, atol=1e-12)
    assert_allclose(fitted, expected)
    assert_allclose(function.predict(X), expected)


def test_componentwise_with_many_chosen_covariates():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 100))
    y = rng.normal(size=40)
    weight = np.ones(40)
    coef, _ = obvious.componentwise(X, y, weight, 120, 0.5)
    assert np.count_nonzero(coef) > 32
    assert_allclose(Componentwise(X, weight, 0.5).fit(y, 120)[0].coef, coef, atol=1e-10)


@pytest.mark.parametrize("rule", ["coefficient", "correlation"])
def test_twin_matches_its_definition(data, rule):
    X, y, weight = data
    first, first_fit = obvious.componentwise(X, y, weight, 25, 0.1)

    def score(j, rss, rss_before):
        (variance, covariance), (_, fit_variance) = np.cov(X[:, j], first_fit, aweights=weight)
        if first[j] == 0:
            return np.inf
        if rule == "correlation":
            return rss / (covariance**2 / variance / fit_variance)
        return -(first[j] ** 2) * variance * (rss_before - rss)

    coef, _ = obvious.componentwise(X, y, weight, 40, 0.1, score)
    function, _ = Componentwise(X, weight, 0.1).fit_twin(y, 25, 40, rule)
    assert_allclose(function.coef, coef, atol=1e-12)


def test_splines_match_their_definition(data):
    X, y, weight = data
    function, fitted = Splines(X, weight, 0.2).fit(y, 30)
    assert_allclose(fitted, obvious.splines(X, y, weight, 30, 0.2), atol=1e-7)
    assert_allclose(function.predict(X), fitted)


def test_splines_go_on_as_straight_lines():
    x = np.linspace(0, 1, 50)[:, None]
    function, _ = Splines(x, np.ones(50), 0.5).fit(x[:, 0] ** 2, 100)
    inside, end, one, two = function.predict(np.array([[1 - 1e-7], [1], [2], [3]]))
    assert two - one == pytest.approx(one - end)
    assert one - end == pytest.approx((end - inside) * 1e7, rel=1e-4)


def test_a_tree_on_paper():
    # The best first split is at 3.5, and the best second at 5.5, in the right-hand leaf.
    x = np.arange(8.0)[:, None]
    y = np.array([0, 0, 1, 1, 10, 10, 14, 14.0])
    settings = TreeSettings(rate=1, n_splits=2, min_leaf=2, subsample=1, max_bins=None)
    function, _ = Trees(x, np.ones(8), settings, uniforms()).fit(y, 1)
    assert_allclose(function.predict(np.array([[3.4], [3.5], [5.4], [5.5]])), [0.5, 10, 10, 14])


@pytest.mark.parametrize("n_splits", [1, 2, 5])
def test_trees_match_their_definition(data, n_splits):
    X, y, weight = data
    settings = replace(EXACT_TREES, n_splits=n_splits)
    function, fitted = Trees(X, weight, settings, uniforms()).fit(y, 6)
    assert_allclose(fitted, obvious.trees(X, y, weight, settings, uniforms(), 6))
    assert_allclose(function.predict(X), fitted)


def test_binned_trees_split_only_between_bins():
    x = np.arange(100.0)[:, None]
    settings = replace(EXACT_TREES, max_bins=4, subsample=1)
    function, _ = Trees(x, np.ones(100), settings, uniforms()).fit(x[:, 0], 20)
    assert set(function.threshold[function.parent >= 0].round(6)) == {24.5, 49.5, 74.5}


def test_every_fit_sees_the_same_subsamples(data):
    X, y, weight = data
    reused = Trees(X, weight, EXACT_TREES, uniforms())
    reused.fit(-y, 3)
    assert_allclose(reused.fit(y, 9)[1], Trees(X, weight, EXACT_TREES, uniforms()).fit(y, 9)[1])
