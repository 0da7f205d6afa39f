import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from lifelines.statistics import logrank_test
from numpy.testing import assert_allclose, assert_array_equal

from bjq_py import BuckleyJames, SurvivalForest
from bjq_py.models.forest_kernels import log_rank

from helpers.samples import COEF, regression

X, Y = regression(300)
ONE_LEAF = SurvivalForest(n_trees=2, min_events=99, n_imputations=0)


def test_log_rank_matches_lifelines_with_ties():
    time = Y["time"].round().to_numpy()
    event = Y["event"].to_numpy()
    x = X["c"].to_numpy()
    left = x < 0.3
    statistic, on_left = log_rank(x, 0.3, np.argsort(time), time, event, np.ones(300))
    expected = logrank_test(time[left], time[~left], event[left], event[~left]).test_statistic
    assert (statistic, on_left) == (pytest.approx(expected), event[left].sum())


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.DataWarning")
def test_one_leaf_on_paper():
    # The masses are 1/4 at 1 and 3/8 at 4, and 3/8 is left when follow-up ends at 8.
    model = ONE_LEAF.fit([[0], [1], [2], [3]], ([1, 2, 4, 8], [1, 0, 1, 0]))
    new = [[1]]
    assert_allclose(model.predict_survival(new, [0.5, 1, 4, 9]), [[1, 3 / 4, 3 / 8, 3 / 8]])
    assert_allclose(model.predict_restricted_mean(new, 6), 1 / 4 + 3 / 8 * 10)
    assert_allclose(model.predict_restricted_log_mean(new, 6), 3 / 8 * np.log(24))
    assert_allclose(model.predict_conditional_mean(new, 2), 6)
    assert_allclose(model.predict_conditional_mean(new, 2, log=True), np.log(32) / 2)
    assert_allclose(model.imputed_times_, [1, 6, 4, 8])


def test_imputation_draws_from_the_conditional_curve():
    model = ONE_LEAF.fit(X[:8], (np.arange(1, 9), np.arange(8) < 6))
    uniforms = np.tile((np.arange(600) + 0.5) / 600, (1, 1))
    drawn = model.lifetimes(X[:1].to_numpy()).draw_beyond(np.array([2.0]), uniforms)
    assert pd.Series(drawn[0]).value_counts().to_dict() == {
        3: 100,
        4: 100,
        5: 100,
        6: 100,
        np.inf: 200,
    }


def test_imputing_leaves_kaplan_meier_unchanged_on_average():
    model = SurvivalForest(n_trees=400, min_events=999, n_imputations=2, random_state=0).fit(X, Y)
    expected = KaplanMeierFitter().fit(Y["time"], Y["event"]).predict([1, 3, 6])
    assert_allclose(model.predict_survival(X[:1], [1, 3, 6])[0], expected, atol=0.003)


def test_every_leaf_is_the_kaplan_meier_of_enough_events():
    model = SurvivalForest(n_trees=1, min_events=15, n_imputations=0, random_state=0).fit(X, Y)
    leaf = model.lifetimes(X.to_numpy()).leaves[0]
    curves = model.predict_survival(X, [1, 3])
    assert len(set(leaf)) > 5
    for _, own in Y.groupby(leaf):
        assert own["event"].sum() >= 15
        expected = KaplanMeierFitter().fit(own["time"], own["event"]).predict([1, 3])
        assert_allclose(curves[own.index[0]], expected, atol=1e-12)


def test_crossing_curves_that_buckley_james_misses():
    rng = np.random.default_rng(0)
    x = rng.random((4000, 2))
    death = np.exp(rng.normal(size=4000) * np.where(x[:, 0] > 0.5, 1.5, 0.3))
    censoring = rng.exponential(4, 4000)
    y = (np.minimum(death, censoring), death <= censoring)
    wide = x[x[:, 0] > 0.55]
    forest = SurvivalForest(random_state=0).fit(x, y)
    # One standard deviation of 1.5 either side of the median.
    times = np.exp([-1.5, 1.5])
    truth = [0.841, 0.159]
    assert_allclose(forest.predict_survival(wide, times).mean(axis=0), truth, atol=0.03)
    assert (
        abs(BuckleyJames().fit(x, y).predict_survival(wide, times).mean(axis=0) - truth).min()
        > 0.05
    )
    assert forest.feature_importances_[0] > forest.feature_importances_[1]


def test_threads_row_order_and_units_change_nothing():
    expected = SurvivalForest(random_state=1).fit(X, Y).predict(X)
    assert_array_equal(
        SurvivalForest(random_state=1, n_jobs=3).fit(X[::-1], Y[::-1]).predict(X), expected
    )
    rescaled = SurvivalForest(random_state=1).fit(X * 7, Y.assign(time=Y["time"] * 30))
    assert_allclose(rescaled.predict(X * 7), expected * 30)
    assert (rescaled.imputed_times_ >= Y["time"] * 30).all()


def test_nothing_is_predicted_beyond_the_horizon():
    model = SurvivalForest(horizon=4, random_state=0).fit(X, Y)
    assert_allclose(model.predict(X), model.predict_restricted_mean(X, 4))
    for ask in (model.predict_mean, lambda X: model.predict_survival(X, 5)):
        with pytest.raises(ValueError, match="grown to the horizon 4"):
            ask(X)
    with pytest.raises(ValueError, match="The largest horizon supported is"):
        SurvivalForest(horizon=999).fit(X, Y)


def test_with_many_rows_each_tree_grows_on_some_of_them():
    X, y = regression(3000)
    forest = SurvivalForest(n_trees=20, max_rows=300, random_state=0).fit(X, y)
    assert len(forest._forest.step_time) <= 20 * 300
    assert np.corrcoef(np.log(forest.predict(X)), X @ COEF)[0, 1] > 0.9
