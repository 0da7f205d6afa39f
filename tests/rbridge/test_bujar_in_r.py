import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from bjq_py import QLearner, RestrictedMean
from bjq_py.compat import Bujar
from bjq_py.exceptions import RError
from bjq_py.rbridge import RBujar, compare_with_r, comparison

from helpers.samples import one_stage, one_stage_frame, regression, two_stage, two_stage_frame

X, Y = regression(100)
SHORT = {"iter_bj": 3, "max_cycle": 1}


@pytest.mark.parametrize(
    "arguments", [{"mimpu": False}, {"learner": "tree", "nfold": 0}, {"learner": "pspline"}]
)
def test_r_fits_as_python_does_whatever_the_names(needs_r, arguments, tmp_path, monkeypatch):
    needs_r("bujar")
    monkeypatch.chdir(tmp_path)
    named = X.set_axis(["y", "a + b", "`); stop("], axis=1)
    model = pickle.loads(pickle.dumps(RBujar(**arguments, **SHORT).fit(named, Y)))
    expected = Bujar(**arguments, **SHORT).fit(X, Y)
    assert_allclose(model.predict(named[:1] * 5), expected.predict(X[:1] * 5), rtol=1e-6)
    assert (model.contype_, model.n_iter_) == (expected.contype_, expected.n_iter_)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "arguments",
    [{"learner": "snet", "tuning": False, "whichlambda": 50}, {"learner": "enet", "lamb": 0.1}],
)
def test_learners_that_only_r_has(needs_r, arguments):
    needs_r("bujar")
    assert RBujar(**arguments, **SHORT).fit(X, Y).score(X, Y) > 0.7


def test_rs_errors_name_the_stage_and_arm(needs_r):
    needs_r("bujar")
    with pytest.raises(RError, match="Stage 1, arm 'A': R: Not implemented for this degree"):
        QLearner(RBujar(degree=2)).fit(one_stage(one_stage_frame()))


def test_comparison_with_the_real_r(needs_r):
    needs_r("bujar")
    trial = two_stage(two_stage_frame())
    result = compare_with_r(trial, objective=RestrictedMean(8), folds=2, **SHORT)
    assert result.fits[["predictions", "coefficients"]].max(axis=None) < 1e-8
    assert (result.decisions["same_recommendation"] == 1).all()
    assert "15 of 15" in repr(result)
    assert (result.seconds > 0).all()


@pytest.mark.parametrize("folds", [3, np.arange(240) % 3, KFold(3)])
def test_comparison_shows_a_disagreement(folds, monkeypatch):
    monkeypatch.setattr(comparison, "require_packages", lambda _: None)
    monkeypatch.setattr(comparison, "RBujar", lambda: Bujar(mstop=2))
    result = compare_with_r(one_stage(one_stage_frame()), folds=folds)
    assert len(result.fits) == 8
    assert list(result.decisions["patients"]) == [240, 240]
    assert (result.decisions["same_recommendation"] < 1).all()
    assert result.fits["predictions"].max() > 0.1
    assert not result.fits["same_mselect"].all()
