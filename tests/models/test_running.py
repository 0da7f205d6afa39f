import numpy as np
import pytest
from numpy.testing import assert_allclose

from bjq_py import BuckleyJames
from bjq_py.boosting.componentwise import Componentwise
from bjq_py.models import running


def sample(n=300, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 4))
    death = np.exp(X[:, 0] + rng.normal(size=n))
    censoring = np.exp(rng.normal(1, size=n))
    return X, np.minimum(death, censoring), death < censoring


@pytest.mark.parametrize("resampled", [False, True])
@pytest.mark.parametrize("widest", [0, 10])
def test_the_compiled_loop_and_search_are_the_interpreted_ones(monkeypatch, resampled, widest):
    rng = np.random.default_rng(1)
    rows = rng.integers(300, size=300) if resampled else np.arange(300)
    X, time, event, weight = (each[rows] for each in (*sample(), rng.uniform(0.5, 2, 300)))
    compiled = BuckleyJames().fit(X, (time, event), weight)
    monkeypatch.setattr(running, "Componentwise", type(None))
    monkeypatch.setattr(running, "_MOST_COVARIATES_KEPT", widest)
    interpreted = BuckleyJames().fit(X, (time, event), weight)
    assert_allclose(compiled.cv_results_["loss"], interpreted.cv_results_["loss"], rtol=1e-10)
    assert_allclose(compiled.changes_, interpreted.changes_, atol=1e-12)
    assert_allclose(compiled.coef_, interpreted.coef_, atol=1e-12)


def test_no_pass_of_the_default_model_returns_to_python(monkeypatch):
    monkeypatch.delattr(Componentwise, "fit")
    X, *outcome = sample()
    assert BuckleyJames().fit(X, tuple(outcome)).coef_[0] == pytest.approx(1, abs=0.2)
    assert running.search.compiled.targetoptions["nogil"]


def test_a_refit_has_its_own_search():
    model = BuckleyJames()
    X, *outcome = sample()
    assert len(model.fit(X, tuple(outcome)).cv_results_)
    assert model.set_params(n_steps=5).fit(X, tuple(outcome)).cv_results_.empty
