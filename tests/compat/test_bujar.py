"""The interface. Agreement with R is tested in tests/validation."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from bjq_py.compat import Bujar, bujar
from bjq_py.compat.r_random import RandomStream
from bjq_py.compat.rounding import InROrder
from bjq_py.exceptions import DataWarning
from bjq_py.survival.censored import Censored

from helpers import obvious
from helpers.samples import regression

X, OUTCOME = regression(100)
Y = np.log(OUTCOME["time"])
CENS = OUTCOME["event"]


def test_random_numbers_are_those_of_r():
    # set.seed(123); runif(3), and set.seed(42); sample(10)
    assert_allclose(RandomStream(123).uniforms(3), [0.2875775, 0.7883051, 0.4089769], atol=1e-7)
    assert list(RandomStream(42).permutation(10) + 1) == [1, 5, 10, 8, 2, 4, 6, 9, 7, 3]


def test_imputation_in_rs_order_is_still_the_definition():
    y = Y.round(1).to_numpy()
    fitted = X["a"].round().to_numpy()
    event = CENS.to_numpy()
    found = InROrder(Censored.from_events(y, event)).impute(fitted)
    assert_allclose(found, obvious.impute(y, event, fitted, np.ones(100)), atol=1e-13)


def test_predict_and_print():
    fit = pickle.loads(pickle.dumps(bujar(Y, CENS, X)))
    assert_array_equal(fit.predict(), fit.yhat)
    assert_allclose(fit.predict(X[["c", "b", "a"]]), fit.coef_bj[0] + X @ fit.coef_bj[1:])
    assert "(Intercept)" in repr(fit)
    with pytest.raises(ValueError, match="no column 'c'"):
        fit.predict(X[["a", "b"]])


def test_trace_prints_each_pass(capsys):
    bujar(Y, CENS, X, trace=True, iter_bj=2, max_cycle=1)
    assert [line[:6] for line in capsys.readouterr().out.splitlines()] == ["pass 2", "pass 3"]


def test_without_a_seed_trees_differ():
    first, second = (bujar(Y, CENS, X, learner="tree", rng=None, iter_bj=2) for _ in range(2))
    assert not np.allclose(first.yhat, second.yhat)


def test_rs_wrong_intercept_comes_with_a_warning():
    centred = X - X.mean()
    with pytest.warns(DataWarning, match="intercept .* is off by .* as in R"):
        fit = bujar(Y, CENS * 0 + 1, centred, center=False)
    assert_allclose(fit.predict(centred) - fit.yhat, fit.coef_bj[1])


@pytest.mark.parametrize(
    ("arguments", "ignored"),
    [
        ({"rng": 1, "nfold": 3}, "'nfold' and 'rng'"),
        ({"mstop2": 5}, "'mstop2'"),
        ({"lamb": 0.5, "lambda_": [1, 2]}, "'lambda_' and 'lamb'"),
        ({"learner": "tree", "rel_inf": True}, "'rel_inf'"),
        ({"learner": "enet", "twin": True, "mstop": 9}, "'mstop' and 'twin'"),
        ({"learner": "enet2", "gamma": 4, "whichlambda": 3}, "'gamma' and 'whichlambda'"),
        ({"cv": True, "tuning": False}, "'cv'"),
        ({"method": "gMDL", "cv": True}, "'method'"),
        ({"learner": "tree", "center": False}, "'center'"),
    ],
)
def test_no_argument_is_ignored_in_silence(arguments, ignored):
    with pytest.warns(DataWarning, match=f"R ignores {ignored}"):
        bujar(Y, CENS, X, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learner": "mars"}, "stops with an error in bujar 0.2-11.* nearest is learner='pspline'"),
        ({"learner": "linear"}, "The choices are 'linear.regression', 'tree', 'pspline', 'enet'"),
        ({"nk": 5}, "nk belongs to R's learner 'mars'"),
        ({"learner": "tree", "twin": True, "degree": 2}, "degree must be 1, as in R"),
        ({"learner": "enet", "s": 1.5}, "s must be .* at most 1"),
        ({"learner": "enet", "lamb": -1}, "lamb must be"),
        ({"learner": "enet", "x": X.assign(c=1)}, "every covariate to vary, unlike 'c'"),
        ({"learner": "snet", "gamma": 2}, "gamma must be above 2"),
        ({"learner": "snet", "nfold": 2}, "nfold must be a whole number of at least 3"),
        ({"learner": "snet", "tuning": False}, "whichlambda must be a whole number of at least 1"),
        ({"learner": "mnet", "tuning": False, "whichlambda": 101}, "run from 1 to 100"),
        ({"learner": "enet2", "lambda_": [1, 2]}, "lambda_ needs tuning=False"),
        ({"learner": "enet2", "tuning": False, "lambda_": [1, -2]}, "Each lambda_ must be"),
        ({"degree": 2}, "For interactions use learner='tree'"),
        ({"mstop": [50] * 25}, "with tuning=False, one for each of the .* 25 passes"),
        ({"mstop": 0}, "mstop must be a whole number of at least 1"),
        ({"method": "classical"}, "The choices are 'corrected' and 'gMDL'"),
        ({"cv": True, "nfold": 1}, "nfold must be a whole number of at least 2"),
        ({"iter_bj": 1}, "iter_bj must be a whole number of at least 2"),
        ({"twin": "yes"}, "twin must be True or False"),
        ({"valdata": X}, "valdata has 3 columns, but needs 5"),
        ({"cens": CENS + 1}, "holds 1 and 2"),
        ({"cens": CENS * 0}, "cens is 0 in every row"),
        ({"y": Y.mask(Y.index == 2, -np.inf)}, "is infinite in 1 row"),
        ({"x": X[:50]}, "X has 50 rows, but 'time' has 100"),
        ({"x": X.assign(c=X["c"] > 0), "learner": "pspline"}, "fewer than 5 distinct .* 'c'"),
        ({"x": X.assign(c=1), "mimpu": False}, "that on 'c' fails"),
        ({"x": X[:50], "y": Y[:50], "cens": CENS[:50], "learner": "tree"}, "43 training rows"),
    ],
)
def test_what_is_not_offered_is_an_error(arguments, message):
    with pytest.raises(ValueError, match=message):
        bujar(**{"y": Y, "cens": CENS, "x": X, **arguments})


def test_the_outcome_model_is_bujar_on_the_rows_as_given():
    model = clone(Bujar("tree", nfold=0, degree=2)).fit(X, OUTCOME)
    fit = bujar(Y, CENS, X, learner="tree", nfold=0, degree=2)
    assert_allclose(np.log(model.predict(X)), fit.predict(X))
    assert model.contype_ == fit.contype
    search = GridSearchCV(Bujar(tuning=False), {"mstop": [1, 50]}, cv=2).fit(X, OUTCOME)
    assert search.best_params_ == {"mstop": 50}
    with pytest.raises(ValueError, match="no argument 'iter.bj'. Did you mean 'iter_bj'"):
        Bujar(**{"iter.bj": 5})
    with pytest.raises(ValueError, match="neither weights nor left-censored"):
        Bujar().fit(X, OUTCOME, np.arange(100))


@pytest.mark.parametrize("decimals", [2, 8])
def test_stumps_by_rank_are_those_by_bins(decimals, monkeypatch):
    """The bins are checked against R. With two decimals, many neighbouring values tie."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(121, 7)).round(decimals)
    y = x[:, 0] + rng.normal(size=121)
    cens = rng.random(121) < 0.7
    options = {"learner": "tree", "cv": True, "n_cores": 1, "iter_bj": 3}
    by_rank = bujar(y, cens, x, **options)
    monkeypatch.setattr("bjq_py.compat.rounding._MOST_CELLS_RANKED", 0)
    assert np.array_equal(by_rank.yhat, bujar(y, cens, x, **options).yhat)
