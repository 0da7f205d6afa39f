import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bjq_py import QLearner, Stage, Trial

from helpers.samples import one_stage, one_stage_frame, two_stage, two_stage_frame

ONE = one_stage_frame()
TWO = two_stage_frame()
REACHED = TWO["start"].first_valid_index()


def changed(frame, row, **values):
    frame = frame.astype({name: object for name, v in values.items() if isinstance(v, str)})
    frame.loc[row, list(values)] = list(values.values())
    return frame


def test_flow_on_paper():
    frame = pd.DataFrame(
        [
            ("A", None, None, 2, 1),
            ("A", None, None, 3, 0),
            ("A", 1, "C", 5, 1),
            ("B", 2, "C", 6, 0),
            ("B", 2, None, 2, 0),
            ("B", 4, None, 4, 1),
        ],
        columns=["first", "start", "second", "time", "event"],
    )
    trial = Trial(frame, "time", "event", stages=[Stage("first"), Stage("second", start="start")])
    assert trial.flow().reset_index().to_numpy().tolist() == [
        [1, "A", 3, 1, 1, 1, 0],
        [1, "B", 3, 1, 0, 1, 1],
        [2, "C", 2, 1, 1, 0, 0],
    ]
    assert (len(trial), trial.arms(), trial.arms(2)) == (6, ["A", "B"], ["C"])


@pytest.mark.parametrize("dtype", [bool, float, "Int64", "boolean", "category", object])
def test_events_of_any_type(dtype):
    trial = one_stage(ONE.astype({"event": dtype}))
    assert trial.flow()["events"].sum() == ONE["event"].sum()


@pytest.mark.parametrize(("censored", "event"), [(1, 2), ("alive", "dead")])
def test_other_event_codes_must_be_named(censored, event):
    frame = ONE.assign(event=ONE["event"].map({0: censored, 1: event}))
    with pytest.raises(
        ValueError, match=f"holds {censored!r} and {event!r}.*event_value={event!r}"
    ):
        one_stage(frame)
    assert_frame_equal(one_stage(frame, event_value=event).flow(), one_stage(ONE).flow())
    with pytest.raises(ValueError, match="never event_value='died'"):
        one_stage(frame, event_value="died")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"time": -1}, r"'time' is negative in 2 rows \(index 4 and 9\)"),
        ({"time": np.inf}, "'time' is infinite in 2 rows"),
        ({"time": np.nan}, "'time' is missing in 2 rows"),
        ({"time": "lost"}, "'time' must hold numbers, but has 'lost' in 2 rows"),
        ({"event": np.nan}, "'event' is missing in 2 rows"),
        ({"event": 2}, r"'event' holds 0, 1 and 2.* pass causes=\[1, 2\]"),
        ({"arm": " "}, "'arm' is missing in 2 rows"),
        ({"x": np.inf}, "'x' is infinite in 2 rows"),
        ({"x": "<5"}, "'x' must hold numbers, but has '<5' in 2 rows"),
    ],
)
def test_bad_values_are_named(values, message):
    with pytest.raises(ValueError, match=message):
        one_stage(changed(ONE, [4, 9], **values))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"start": 999}, "'start' starts stage 2 after the end of follow-up in 1 row"),
        ({"start": -1}, "'start' is negative in 1 row"),
        ({"start": np.nan}, "'second' gives a treatment at stage 2, but 'start' has no start time"),
        ({"second": None}, "'second' is missing although follow-up goes on"),
    ],
)
def test_bad_later_stages_are_named(values, message):
    with pytest.raises(ValueError, match=message):
        two_stage(changed(TWO, REACHED, **values))


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([Stage("first", ["time"])], "'time' is the time"),
        ([Stage("first", ["event"])], "'event' is the event"),
        ([Stage("first", ["first"])], "'first' is the treatment of stage 1"),
        ([Stage("first", ["second"]), Stage("second", start="start")], "treatment of stage 2"),
        ([Stage("first", ["start"]), Stage("second", start="start")], "the start of stage 2"),
        ([Stage("first"), Stage("second")], "Stage 2 needs start="),
        ([Stage("first", start="start")], "The first stage takes no start"),
        ([Stage("frist")], "no column 'frist'. Did you mean 'first'"),
        (["first"], "one or more Stage objects"),
    ],
)
def test_bad_stages(stages, message):
    with pytest.raises(ValueError, match=message):
        Trial(TWO, time="time", event="event", stages=stages)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (np.nan, "missing for every patient"),
        ([f"patient {i}" for i in ONE.index], "like an identifier"),
        (pd.Timestamp("2020-01-01"), "has the type datetime64"),
        (ONE["x"].astype(str), "pd.to_numeric"),
        (np.resize(["0", "1", "2", "unknown"], 240), "has 'unknown' in 60 rows"),
        (np.resize(["0,5", "1,5", "2"], 240), "has '0,5' and '1,5' in 160 rows"),
    ],
)
def test_unusable_covariates(column, message):
    with pytest.raises(ValueError, match=message):
        one_stage(ONE.assign(z=column))


def test_labels_that_look_like_slips_warn():
    with pytest.warns(UserWarning, match="'site' has 'West.' and 'west', which count as different"):
        one_stage(changed(ONE, 3, site="West."))


def test_too_many_levels_are_refused():
    frame = pd.concat([ONE] * 5, ignore_index=True)
    with pytest.raises(ValueError, match="1200 levels, and the limit is 1000"):
        one_stage(frame.assign(site=pd.Categorical(frame.index)))


def test_the_users_frame_is_never_changed_or_shared():
    frame = TWO.copy()
    trial = two_stage(frame)
    QLearner("linear").fit(trial).recommend(frame, stage=2)
    assert_frame_equal(frame, TWO)
    frame["x"] = 0
    assert_frame_equal(trial.frame, TWO)
