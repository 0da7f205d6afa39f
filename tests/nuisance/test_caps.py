import numpy as np
import pandas as pd
import pytest

from bjq_py import RestrictedMean, Trial, WeightedQLearner, evaluate, pseudo_values
from bjq_py.exceptions import WeightWarning
from bjq_py.learners.registry import built_in_learners

from helpers.samples import one_stage, one_stage_frame

OBJECTIVE = RestrictedMean(12)
FRAME = one_stage_frame()
TRIAL = one_stage(FRAME)


@pytest.mark.parametrize(("cap", "weight"), [(np.inf, 4), (2, 2), (1, 1)])
@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.FewEventsWarning")
def test_the_cap_on_censoring_weights_on_paper(cap, weight):
    # On each arm, two events at 1. Then six of eight are censored, so two at 5 weigh 4 each.
    time = [1] * 2 + [2] * 6 + [5] * 2
    event = [1] * 2 + [0] * 6 + [1] * 2
    frame = pd.DataFrame({"time": time * 2, "event": event * 2, "arm": [0] * 10 + [1] * 10})
    learner = WeightedQLearner(objective=RestrictedMean(5), max_censoring_weight=cap)
    found = learner.fit(Trial(frame, "time", "event", "arm")).coef_[1]["(intercept)"]
    assert found.tolist() == pytest.approx([(1 + 5 * weight) / (1 + weight)] * 2)


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.AssumptionWarning")
def test_the_least_propensity_is_the_users_and_is_reported():
    chosen = one_stage(FRAME.assign(arm=np.where(FRAME["x"] + FRAME["z"] / 2 > 0, "B", "A")))
    options = {"objective": OBJECTIVE, "propensity": "logistic", "random_state": 0}
    with pytest.warns(WeightWarning, match="below 0.2 for .* raised to that"):
        result = evaluate("A", chosen, min_propensity=0.2, **options)
    assert result.smallest_chances["treatment"].item() == result.settings["min_propensity"] == 0.2


def callers():
    yield lambda **caps: evaluate("A", TRIAL, **caps)
    yield lambda **caps: pseudo_values(TRIAL, **caps)
    for kind in built_in_learners().values():
        yield lambda kind=kind, **caps: kind(**caps).fit(TRIAL)


@pytest.mark.parametrize("cap", [0.5, np.nan, True, "10", None])
def test_everything_takes_the_cap_and_checks_it(cap):
    for call in callers():
        with pytest.raises(ValueError, match="max_censoring_weight must be a number of at least 1"):
            call(max_censoring_weight=cap)
