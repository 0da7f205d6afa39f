"""No interval has zero width for want of data, and no verdict passes one off as a finding."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

from bjq_py import Incidence, PolicyTree, RestrictedMean, SurvivalAt, Trial, evaluate
from bjq_py.exceptions import FewEventsWarning

from helpers.samples import one_stage, one_stage_frame
from helpers.worlds import World


def rare(early_events):
    """Two arms of 200. Those who fail by 3, from cause 1, are the first so many on arm 1."""
    arm = np.arange(400) // 200
    early = np.isin(np.arange(400), 200 + np.arange(early_events))
    time = np.where(early, 1, 4 + np.random.default_rng(0).exponential(size=400))
    frame = pd.DataFrame({"arm": arm, "time": time, "event": 1})
    return Trial(frame, "time", "event", "arm")


@pytest.mark.parametrize("objective", [Incidence(3), SurvivalAt(3)], ids=str)
def test_no_events_give_the_exact_binomial_bound(objective):
    with pytest.warns(FewEventsWarning, match="'always 0'.* exact binomial"):
        table = evaluate(0, rare(3), objective=objective, random_state=0).table
    for row, events in [("always 0", 0), ("always 1", 3)]:
        ends = table.loc[row, ["low", "high"]]
        risks = ends if isinstance(objective, Incidence) else 1 - ends
        assert risks.max() == pytest.approx(binomtest(events, 200).proportion_ci().high, abs=0.002)
        assert risks.min() == pytest.approx(0, abs=0.002)
    assert table.loc["always 1", "difference_low"] < 0 < table.loc["always 1", "difference_high"]


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.FewEventsWarning")
def test_a_difference_between_arms_without_events_has_width():
    row = evaluate(0, rare(0), objective=RestrictedMean(3), random_state=0).table.loc["always 1"]
    # 1.83% of either arm could fail at once, unseen.
    ends = row[["difference_low", "difference_high"]].tolist()
    assert ends == pytest.approx([-3 * 0.0183, 3 * 0.0183], rel=0.1)


def test_a_learner_that_gave_everyone_one_arm_is_said_to():
    trial = World(benefit=0.6).trial(400, 0)
    result = evaluate(PolicyTree(0, objective=RestrictedMean(12)), trial, random_state=0)
    assert (result.same_as, result.beats_best_fixed) == ("always 1", False)
    assert result.verdict.startswith(
        "This learner gave everyone one arm (always 1), so there is no"
    )
    assert "interval" not in result.verdict
    assert "the same arms" in str(result)
    assert "0.00 to 0.00" not in str(result)


def test_a_fixed_rule_is_not_called_personalising():
    trial = World(2, benefit=0.6).trial(600, 0)
    result = evaluate([0, 0], trial, objective=RestrictedMean(12), random_state=0)
    assert result.verdict.startswith(
        "This rule gave everyone one fixed strategy (always 0, then 0), which does worse"
    )


def test_a_rule_that_personalises_is_no_fixed_strategy():
    def by_x(frame):
        return np.where(frame["x"] > 0, "B", "A")

    assert evaluate(by_x, one_stage(one_stage_frame()), random_state=0).same_as is None
