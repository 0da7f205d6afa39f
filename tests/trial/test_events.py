import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import AutoLearner, Incidence, Stage, Trial, evaluate, load_regime, save_regime

from helpers.samples import one_stage_frame

FRAME = one_stage_frame()
CODE = FRAME["event"] * (1 + FRAME.index % 2)
WORDS = CODE.map({0: "alive", 1: "cancer", 2: "heart"}).mask(
    (CODE == 0) & (FRAME["x"] > 0), "moved"
)


def trial(status=WORDS, **codes):
    return Trial(FRAME.assign(status=status), "time", "status", "arm", ["x"], **codes)


@pytest.mark.parametrize(
    ("codes", "events"),
    [
        ({"censored_value": ["alive", "moved"]}, CODE > 0),
        ({"censored_value": ["alive", "moved", "heart"], "event_value": "cancer"}, CODE == 1),
        ({"censored_value": ["alive", "moved"], "causes": ["heart", "cancer"]}, CODE > 0),
        ({"status": CODE, "censored_value": 0}, CODE > 0),
        ({"status": CODE, "censored_value": [0, 1]}, CODE == 2),
    ],
)
def test_who_had_the_event(codes, events):
    assert list(trial(**codes).follow_up.died) == list(events)


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        ({}, "pass censored_value='alive'"),
        ({"censored_value": "Alive"}, "never the censored value 'Alive'. Did you mean 'alive'"),
        ({"event_value": "heart"}, r"pass censored_value=\['alive', 'cancer', 'moved'\]"),
        ({"event_value": "heart", "censored_value": "alive"}, "neither censored .* nor the event"),
        ({"causes": ["cancer"], "censored_value": ["alive", "moved"]}, "holds 'heart'"),
        ({"causes": ["heart"], "censored_value": "heart"}, "cannot mean both"),
        ({"censored_value": []}, "at least one"),
        (
            {"status": WORDS.mask(FRAME.index == 3), "censored_value": "alive"},
            "is missing in 1 row",
        ),
    ],
)
def test_no_code_becomes_an_event_by_mistake(codes, message):
    with pytest.raises(ValueError, match=message):
        trial(**codes)


def test_causes_in_words_are_those_in_numbers_and_are_saved(tmp_path):
    worded = trial(censored_value=["alive", "moved"], causes=["cancer", "heart"])
    folds = np.arange(len(FRAME)) % 3
    objective = Incidence(10, "heart")
    found = evaluate("A", worded, objective=objective, folds=folds, outcome_model="cox")
    numbered = trial(CODE, causes=[1, 2])
    expected = evaluate("A", numbered, objective=Incidence(10, 2), folds=folds, outcome_model="cox")
    assert_allclose(found.table["value"], expected.table["value"], rtol=1e-6)
    save_regime(AutoLearner(objective=objective, random_state=0).fit(worded), tmp_path / "r.bjq")
    assert load_regime(tmp_path / "r.bjq").objective_ == objective
    with pytest.raises(ValueError, match="No patient failed from cause 'stroke'"):
        evaluate("A", worded, objective=Incidence(10, "stroke"))


def test_the_other_layouts_take_the_codes_too():
    long = pd.DataFrame(
        [(1, 0, 2, "response", "A"), (1, 2, 5, "dead", "B"), (2, 0, 3, "alive", "B")],
        columns=["id", "start", "stop", "status", "arm"],
    )
    roles = {name: name for name in ("id", "start", "stop")} | {"treatment": "arm"}
    found = Trial.from_start_stop(long, **roles, event="status", censored_value="alive")
    assert list(found.follow_up.died) == [True, False]
    wide = pd.DataFrame(
        {"d1": [2, 3], "d2": [3, None], "e1": ["next", "alive"], "e2": ["dead", None]}
    ).assign(a=["A", "B"], b=["C", None])
    stages = [Stage("a"), Stage("b")]
    found = Trial.from_durations(wide, ["d1", "d2"], ["e1", "e2"], stages, censored_value="alive")
    assert list(found.follow_up.died) == [True, False]
