import numpy as np
import pytest

from bjq_py import AutoLearner, QLearner, RestrictedMean, evaluate

from helpers.confounded import OBJECTIVE, IncompleteConfounder
from helpers.samples import one_stage, one_stage_frame

pytestmark = pytest.mark.filterwarnings(
    "ignore::bjq_py.exceptions.ImputationWarning", "ignore::bjq_py.exceptions.WeightWarning"
)
OPTIONS = {"objective": OBJECTIVE, "propensity": "logistic", "random_state": 0}


@pytest.mark.parametrize(
    "case", [("nothing", "category"), ("arm", "number"), ("outcome", "number")], ids=str
)
def test_an_incomplete_confounder_does_not_bias_the_value(case):
    # Imputed without the arm and the outcome, it is 1.5 too high, or ten standard errors.
    design = IncompleteConfounder(*case)
    found = evaluate(1, design.trial(10_000, 0), folds=2, **OPTIONS).table.loc["always 0"]
    assert found["difference_std_error"] < 0.2
    assert abs(found["difference"] - design.effect()) < 3 * found["difference_std_error"]


def test_the_interval_allows_for_the_imputation():
    result = evaluate(1, IncompleteConfounder().trial(1000, 0), folds=2, **OPTIONS)
    assert result.std_error > 1.02 * result.scores["regime"].sem()


def test_a_learner_on_scores_is_not_misled_either():
    trial = IncompleteConfounder().trial(5000, 0)
    assert AutoLearner(**OPTIONS).fit(trial).recommend(trial).mean() < 0.3


def test_a_regime_is_judged_on_what_a_new_patient_would_show():
    # Only x tells the better arm. An x imputed from the outcome would tell it all the same.
    frame = one_stage_frame(1000)
    folds = np.arange(1000) % 2
    frame.loc[:499, "x"] = np.nan
    learner = QLearner("linear", objective=RestrictedMean(12), random_state=0)
    result = evaluate(learner, one_stage(frame), folds=folds, propensity="logistic", random_state=0)
    alone = learner.fit(one_stage(frame[folds == 1])).recommend(frame[["x", "z", "site"]])
    assert (result.recommendations[1] == alone)[folds == 0].all()
