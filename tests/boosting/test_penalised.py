import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard
from sklearn.linear_model import Lasso

from bjq_py import BuckleyJames
from bjq_py.boosting.penalised import Penalised
from bjq_py.exceptions import RedundantCovariateWarning


@pytest.mark.parametrize("shape", [(80, 6), (30, 60)])
def test_the_weighted_lasso_is_scikit_learns(shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape) * rng.uniform(1, 9, shape[1])
    weight = rng.uniform(1, 3, shape[0])
    y = X[:, :3].sum(axis=1) + rng.normal(size=len(X))
    spread = np.sqrt(np.diag(np.cov(X.T, aweights=weight, ddof=0)))
    learner = Penalised(X, weight, "lasso")
    function, fitted = learner.fit(y, 6)
    expected = Lasso(learner.largest_penalty(y) * 0.7**6, tol=1e-12).fit(X / spread, y, weight)
    assert_allclose(function.coef * spread, expected.coef_, atol=1e-5)
    assert_allclose(fitted, expected.predict(X / spread), atol=1e-4)


@pytest.mark.parametrize(
    ("penalty", "expected"),
    [("lasso", [0, 0.5, -1.5, 3]), ("mcp", [0, 0.75, -2.25, 4]), ("scad", [0, 0.5, -2, 4])],
)
def test_orthogonal_covariates_are_thresholded(penalty, expected):
    X = hadamard(8)[:, 1:5].astype(float)
    learner = Penalised(X, np.ones(8), penalty, gamma=3)
    assert_allclose(learner.path(X @ [0.9, 1.5, -2.5, 4], np.ones(1))[0], expected, atol=1e-12)


@pytest.mark.slow
def test_scad_finds_a_sparse_truth_that_the_lasso_shrinks():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 400))
    death = np.exp(X[:, :3] @ [0.8, -0.8, 0.8] + rng.normal(0, 0.5, 300))
    censoring = np.exp(rng.normal(1, 1, 300))
    outcome = (np.minimum(death, censoring), death <= censoring)
    with pytest.warns(RedundantCovariateWarning, match="400 covariates for 300 rows"):
        scad, lasso = (BuckleyJames(name).fit(X, outcome).coef_ for name in ("scad", "lasso"))
    assert_allclose(scad, [0.8, -0.8, 0.8, *np.zeros(397)], atol=0.12)
    assert (abs(lasso[:3]) < abs(scad[:3])).all()
    assert np.count_nonzero(scad) < np.count_nonzero(lasso) < 60


def test_scad_searches_past_the_plateau_between_a_strong_effect_and_a_weak_one():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 2))
    death = np.exp(X @ [1, 0.1] + 0.5 * rng.normal(size=4000))
    censoring = np.exp(rng.normal(1, size=4000))
    model = BuckleyJames("scad").fit(X, (np.minimum(death, censoring), death < censoring))
    assert_allclose(model.coef_, [1, 0.1], atol=0.03)
