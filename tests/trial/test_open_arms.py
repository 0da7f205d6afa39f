"""An arm that a group hardly got, or a level never did, is not recommended to them unasked."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import (
    AutoLearner,
    ContrastLearner,
    PolicyTree,
    QLearner,
    RestrictedMean,
    Stage,
    Trial,
    WeightedQLearner,
    evaluate,
)
from bjq_py.exceptions import AssumptionWarning

from helpers.samples import one_stage, one_stage_frame, two_stage_frame

OBJECTIVE = RestrictedMean(12)
KINDS = [QLearner, AutoLearner, PolicyTree, ContrastLearner, WeightedQLearner]

# The protocol gives E, the best arm, only after B. One patient got it after A.
SMART = two_stage_frame(600)
STRAY = SMART.query("first == 'A' and second == 'C'").index[0]
SMART.loc[STRAY, "second"] = "E"
AFTER_A = SMART.query("first == 'A'").dropna()


def smart(**options):
    stages = [Stage("first", ["x"]), Stage("second", ["w"], start="start", **options)]
    return Trial(SMART, "time", "event", stages=stages)


@pytest.mark.parametrize("kind", KINDS)
def test_a_deviation_leaves_the_arm_closed(kind):
    with pytest.warns(AssumptionWarning, match=rf"1 row \(index {STRAY}\) got arm 'E'.*keep_open"):
        regime = kind(objective=OBJECTIVE, random_state=0).fit(smart())
    assert "E" not in set(regime.recommend(AFTER_A, stage=2))


def test_a_deviation_is_no_strategy():
    with pytest.warns(AssumptionWarning, match="protocol deviation"):
        result = evaluate(["B", "E"], smart(), objective=OBJECTIVE, random_state=0)
    expected = [f"always {first}, then {second}" for first, second in ["AC", "AD", "BD", "BE"]]
    assert result.table.index[1:-1].tolist() == expected


def test_the_user_can_open_it():
    regime = QLearner(objective=OBJECTIVE).fit(smart(keep_open=["E"]))
    assert set(regime.recommend(AFTER_A, stage=2)) == {"E"}
    with pytest.raises(ValueError, match="keep_open names 'F'"):
        smart(keep_open=["F"])


# B is better for all, but nobody from the west got it.
SITES = one_stage_frame(600).query("site != 'west' or arm == 'A'").assign(x=lambda f: abs(f["x"]))
SITES["time"] *= np.where(SITES["arm"] == "B", 2.5, 1) * np.where(SITES["site"] == "north", 0.5, 1)
WEST = SITES.query("site == 'west'")


@pytest.mark.parametrize("kind", KINDS)
def test_an_arm_stays_closed_to_a_level_that_it_never_had(kind):
    with pytest.warns(AssumptionWarning) as caught:
        regime = kind(objective=OBJECTIVE, random_state=0).fit(one_stage(SITES))
    assert f"Arm 'B' had none of the {len(WEST)} rows" in str(caught[0].message)
    assert set(regime.recommend(WEST)) == {"A"}
    assert regime.recommend(SITES.drop(WEST.index)).mode().item() == "B"


@pytest.mark.parametrize(
    "learner", [QLearner("linear"), QLearner("cox"), WeightedQLearner()], ids=repr
)
@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.DataWarning")
def test_once_opened_its_q_values_do_not_follow_the_spelling(learner):
    def q_values(spelling):
        frame = SITES.replace({"site": {"north": spelling}})
        stages = [Stage("arm", ["x", "site"], keep_open=["B"])]
        regime = learner.set_params(objective=OBJECTIVE).fit(
            Trial(frame, "time", "event", stages=stages)
        )
        return regime.q_values(WEST)

    found = q_values("aaa")
    assert found.notna().all(axis=None)
    assert_allclose(found, q_values("zzz"), rtol=1e-3)


def test_a_rare_level_that_chance_kept_from_an_arm_closes_nothing():
    frame = one_stage_frame()
    frame.loc[frame.query("arm == 'A'").index[:2], "site"] = "east"
    regime = QLearner(objective=OBJECTIVE).fit(one_stage(frame))
    assert regime.q_values(pd.DataFrame({"x": [0], "z": 0, "site": "east"})).notna().all(axis=None)
