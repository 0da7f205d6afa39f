"""What a fit tells of itself."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import lars_path

from bjq_py.boosting.tree import TreeSum
from bjq_py.compat import bujar
from bjq_py.compat.interactions import measure_interactions
from bjq_py.plot_style import new_figure

from helpers.samples import regression

X, OUTCOME = regression(100)
Y = np.log(OUTCOME["time"])
CENS = OUTCOME["event"]
LINEAR = [
    {},
    {"twin": True},
    {"learner": "enet", "s": 0.8},
    {"learner": "snet"},
    {"learner": "enet2", "tuning": False, "whichlambda": 30},
]
OTHERS = [{"learner": name, "twin": twin} for name in ("tree", "pspline") for twin in (False, True)]


@pytest.mark.parametrize("arguments", LINEAR + OTHERS, ids=str)
def test_the_summary_ranks_the_covariates(arguments):
    fit = pickle.loads(pickle.dumps(bujar(Y, CENS, X, **arguments)))
    table = fit.summary()
    assert list(table.index[:2]) == ["a", "b"]
    assert set(table.index) == set(X.columns[fit.xselect == 1])
    if "selection_frequency" in table:
        assert table["selection_frequency"].sum() == pytest.approx(1)
    assert "passes" in repr(fit)


@pytest.mark.parametrize("arguments", LINEAR, ids=str)
def test_the_drawn_paths_go_through_the_coefficients(arguments):
    fit = bujar(Y, CENS, X, **arguments)
    lines = {line.get_label(): line for line in fit.plot(ax=new_figure()[1][0]).lines}
    at = lines.pop("the fit").get_xdata()[0]
    for name in "ab":
        positions, slopes = lines[name].get_data()
        order = np.argsort(positions)
        drawn = np.interp(at, positions[order], slopes[order])
        assert drawn == pytest.approx(fit.coef()[name] * X[name].std(ddof=0))


def test_partial_dependence_of_a_linear_fit_is_its_line():
    fit = bujar(Y, CENS, X)
    values, means = fit.plot("b", ax=new_figure()[1][0]).lines[0].get_data()
    assert_allclose(means, fit.yhat.mean() + fit.coef()["b"] * (values - X["b"].mean()), atol=1e-3)
    with pytest.raises(ValueError, match="x has no column 'd'"):
        fit.plot("d")


def test_trees_have_a_plot_but_no_coefficients():
    fit = bujar(Y, CENS, X, learner="tree")
    assert fit.plot(ax=new_figure()[1][0]).get_xlabel() == "a"
    with pytest.raises(ValueError, match="has no coefficients"):
        fit.coef()


@pytest.mark.parametrize("seed", range(5))
def test_with_no_censoring_enet_is_the_lasso_path(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(30, 12)) + 2 * rng.normal(size=(30, 1))
    x, y = (x - x.mean(axis=0)) / x.std(axis=0), x[:, 0] - x[:, 1] + rng.normal(size=30)
    knots = lars_path(x, y - y.mean(), method="lasso")[2]
    norms = abs(knots).sum(axis=0)
    expected = [np.interp(0.7 * norms[-1], norms, each) for each in knots]
    fit = bujar(y, np.ones(30), x, learner="enet", s=0.7)
    assert_allclose(fit.coef_bj[1:], expected, atol=1e-10)


def test_a_repeated_covariate_leaves_enets_fit_alone():
    twice = bujar(Y, CENS, X.assign(again=X["a"]), learner="enet")
    assert_allclose(twice.yhat, bujar(Y, CENS, X, learner="enet").yhat, atol=1e-9)


def test_the_interaction_of_a_product_of_two_steps():
    # 1 where both of the first two covariates are above their middles: ±1/4 is left over.
    value = np.array([[0, 0, 0, 0, 1.0]])
    trees = TreeSum(0, np.array([[0, 2]]), np.array([[0, 1]]), np.zeros((1, 2)), value, np.ones(3))
    found = measure_interactions(trees, np.outer([-1.0, 1], np.ones(3)), list("abc"))
    assert found.rank_list.to_numpy().tolist() == [["b", "a", pytest.approx(1 / 16)]]
    assert found.interactions.loc["a", "b"] == found.interactions.to_numpy().sum() == 100
