"""Two learners that are scored on the same folds' nuisance models."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from bjq_py import PolicyTree, QLearner, RestrictedMean, datasets, evaluate
from bjq_py.inference import fold_plan
from bjq_py.inference.value.evaluate import Rivals, evaluation_of_rival

from helpers.samples import one_stage, one_stage_frame

OPTIONS = {"objective": RestrictedMean(9), "random_state": 0}
LEARNER, TREE = QLearner(**OPTIONS), PolicyTree(1, **OPTIONS)


def test_each_gets_its_own_evaluation_from_one_fit_of_the_nuisances(monkeypatch):
    trial, fits = datasets.simulate_remission_trial(600, random_state=0).trial, []
    alone = [evaluate(each, trial, folds=3, random_state=0) for each in (LEARNER, TREE)]
    fit = fold_plan.fit_stages
    monkeypatch.setattr(fold_plan, "fit_stages", lambda *given: fits.append(1) or fit(*given))
    both = evaluate(Rivals(LEARNER, TREE), trial, folds=3, random_state=0)
    assert len(fits) == 3
    for found, expected in zip((both, evaluation_of_rival(both)), alone, strict=True):
        assert_frame_equal(found.table, expected.table, check_exact=True)


def test_a_held_out_outcome_reaches_no_model_that_scores_its_fold():
    frame = one_stage_frame()
    folds = np.arange(len(frame)) % 3
    changed = (folds == 0) & (frame.index % 2 == 0)
    others = (folds == 0) & ~changed
    results = [
        evaluate(Rivals(LEARNER, TREE), one_stage(each), folds=folds, random_state=0)
        for each in (frame, frame.assign(time=frame["time"].mask(changed, frame["time"] / 3)))
    ]
    for before, after in (results, map(evaluation_of_rival, results)):
        assert_array_equal(before.scores[others], after.scores[others])
        assert_array_equal(before.recommendations[folds == 0], after.recommendations[folds == 0])
        assert not np.array_equal(before.scores[folds == 1], after.scores[folds == 1])


def test_a_rival_that_cannot_be_fitted_costs_the_learner_nothing():
    trial = one_stage(one_stage_frame())
    result = evaluate(Rivals(LEARNER, PolicyTree(-1, **OPTIONS)), trial, random_state=0)
    assert result.table.equals(evaluate(LEARNER, trial, random_state=0).table)
    with pytest.raises(ValueError, match="Without fold 1: max_depth"):
        evaluation_of_rival(result)
