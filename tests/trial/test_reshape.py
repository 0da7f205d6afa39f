import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from bjq_py import QLearner, RestrictedMean, Stage, Trial

from helpers.samples import two_stage, two_stage_frame

WIDE = two_stage_frame()
REACHED = WIDE["start"].notna()
DURATIONS = WIDE.drop(columns=["start", "time"]).assign(
    t1=WIDE["start"].fillna(WIDE["time"]),
    t2=WIDE["time"] - WIDE["start"],
    d1=np.where(REACHED, 1, WIDE["event"]),
    d2=WIDE["event"].where(REACHED),
)
STAGES = [Stage("first", ["x"]), Stage("second", ["w"])]
LONG = pd.concat(
    [
        WIDE.assign(t0=0.0, t1=DURATIONS["t1"], drug=WIDE["first"], w=np.nan).assign(
            event=WIDE["event"].mask(REACHED, 0)
        ),
        WIDE.assign(t0=WIDE["start"], t1=WIDE["time"], drug=WIDE["second"])[REACHED],
    ]
).reset_index(names="id")


def from_long(frame):
    return Trial.from_start_stop(
        frame,
        id="id",
        start="t0",
        stop="t1",
        event="event",
        treatment="drug",
        covariates=["x"],
        stage_covariates=["w"],
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: Trial.from_durations(DURATIONS, ["t1", "t2"], "event", STAGES),
        lambda: Trial.from_durations(DURATIONS, ["t1", "t2"], ["d1", "d2"], STAGES),
        lambda: from_long(LONG.sample(frac=1, random_state=0)),
    ],
)
def test_every_layout_gives_the_same_regime(build):
    trial = build()
    reference = two_stage(WIDE)
    assert_frame_equal(trial.flow(), reference.flow())
    learner = QLearner("linear", objective=RestrictedMean(8))
    for stage in (1, 2):
        expected = learner.fit(reference).q_values(reference, stage)
        assert_allclose(learner.fit(trial).q_values(trial, stage).sort_index(), expected)


@pytest.mark.parametrize(
    ("frame", "event", "stages", "message"),
    [
        (DURATIONS.assign(d1=0), ["d1", "d2"], STAGES, "'d1' is censored although stage 2 follows"),
        (DURATIONS.assign(total_time=1), "event", STAGES, "needs to add the column 'total_time'"),
        (DURATIONS, "event", STAGES[:1], "one duration per stage"),
        (DURATIONS, "event", [Stage("first", ["t1"]), STAGES[1]], "'t1' is an outcome"),
    ],
)
def test_bad_durations(frame, event, stages, message):
    with pytest.raises(ValueError, match=message):
        Trial.from_durations(frame, ["t1", "t2"], event, stages)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t0": LONG["t0"] * 1.0001}, "no gaps and no overlaps"),
        ({"t0": LONG["t0"] + 1, "t1": LONG["t1"] + 1}, "not 0 on a patient's first row"),
        ({"event": 1}, "marks the event before the last row"),
        ({"x": LONG["t0"]}, "'x' differs from the patient's first row.*stage_covariates"),
    ],
)
def test_bad_start_stop_rows(changes, message):
    with pytest.raises(ValueError, match=message):
        from_long(LONG.assign(**changes))
