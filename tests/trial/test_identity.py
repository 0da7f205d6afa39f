"""Who is who: ids, clusters and weights, and the rows that repeat where none is given."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from bjq_py import QLearner, Stage, Trial, datasets
from bjq_py.checks.warning import collecting
from bjq_py.exceptions import DataWarning

from helpers.samples import one_stage, one_stage_frame

FRAME = one_stage_frame(240).assign(
    patient=range(240), ward=np.arange(240) // 6, share=[1, 3] * 120
)
WHO = {"id": "patient", "cluster": "ward", "weight": "share"}


@pytest.mark.parametrize(
    "make",
    [
        lambda: one_stage(FRAME, **WHO),
        lambda: one_stage(FRAME.set_index(["ward", "patient"]), **WHO),
        lambda: Trial.from_durations(FRAME, ["time"], "event", [Stage("arm")], **WHO),
        lambda: Trial.from_outcomes(FRAME, ["time"], [Stage("arm")], **WHO),
        lambda: Trial.from_start_stop(
            FRAME.assign(zero=0), start="zero", stop="time", event="event", treatment="arm", **WHO
        ),
    ],
)
def test_every_constructor_takes_them(make):
    trial = make()
    assert (trial.id, trial.cluster, trial.weight) == ("patient", "ward", "share")
    assert_allclose(trial.sample.weight, FRAME["share"] / 2)
    assert_allclose(pd.factorize(trial.sample.cluster)[0], FRAME["ward"])
    assert "in 40 clusters, weighted by 'share'" in repr(trial)


@pytest.mark.parametrize(
    ("who", "message"),
    [
        ({"id": "ward"}, r"repeats in 240 rows.*cluster=.*from_start_stop"),
        ({"id": "x"}, "is the id. Remove it"),
        ({"weight": "x"}, "is not above 0"),
        ({"weight": "time"}, "both the time and weight"),
        ({"weight": FRAME["share"]}, "must name a column"),
        ({"cluster": "wards"}, "Did you mean 'ward'"),
        ({"cluster": "gaps"}, "is missing in 6 rows"),
    ],
)
def test_bad_columns(who, message):
    with pytest.raises(ValueError, match=message):
        one_stage(FRAME.assign(gaps=FRAME["ward"].replace(0, np.nan)), **who)


def test_few_clusters_warn():
    with pytest.warns(DataWarning, match="only 3 clusters of column 'site'"):
        one_stage(FRAME, cluster="site")


def test_a_patients_rows_must_agree_on_the_weight():
    rows = {"id": 1, "start": [0, 1], "stop": [1, 2], "event": [0, 1], "arm": 0, "weight": [1, 2]}
    with pytest.raises(ValueError, match="one cluster and one weight"):
        Trial.from_start_stop(
            pd.DataFrame(rows),
            id="id",
            start="start",
            stop="stop",
            event="event",
            treatment="arm",
            weight="weight",
        )


def test_delayed_entry_is_refused_by_name():
    late = FRAME.assign(entry=0.1)
    columns = {"stop": "time", "event": "event", "treatment": "arm"}
    with pytest.raises(ValueError, match="Delayed entry"):
        Trial.from_start_stop(late, id="patient", start="entry", **columns)
    with pytest.raises(ValueError, match="Delayed entry"):
        Trial(late, "time", "event", stages=[Stage("arm", start="entry")])


def repeated(copies, frame=FRAME, new_outcomes=False):
    frame = frame.loc[frame.index.repeat(copies)]
    return frame.assign(time=frame["time"] + new_outcomes * np.linspace(0, 1, len(frame)))


@pytest.mark.parametrize(
    ("frame", "covariates", "what"),
    [
        (repeated(4), ["x", "z"], "covariates, arm and outcome"),
        (repeated(2), [], "covariates, arm and outcome"),
        (repeated(1 + (FRAME.index < 5)), ["x"], "covariates, arm and outcome"),
        (repeated(2, FRAME.round({"x": 1}), True), ["x", "site"], "covariates and arm"),
        (repeated(FRAME.index % 3 + 1, new_outcomes=True), ["x", "z"], "covariates and arm"),
        (repeated(1 + (FRAME.index < 40), new_outcomes=True), ["x"], "covariates and arm"),
    ],
)
def test_repeated_rows_warn_unless_the_user_says_who_is_who(frame, covariates, what):
    with pytest.warns(DataWarning, match=f"repeat another row's {what}, far more"):
        one_stage(frame, covariates)
    assert one_stage(frame, covariates, cluster="patient").sample.clustered
    assert len(one_stage(frame.assign(row=range(len(frame))), covariates, id="row")) == len(frame)


def test_strangers_who_look_alike_do_not():
    rng = np.random.default_rng(0)
    with collecting() as caught:
        for _ in range(150):
            n = rng.choice([60, 400, 3000])
            fineness = rng.choice([1, 5, 50])
            confounding = 20
            x = np.round(rng.normal(size=(n, 2)) * fineness) / fineness
            arm = rng.logistic(size=n) < x[:, 0] * confounding * rng.integers(2)
            time = np.exp(x[:, 0] + 0.5 * rng.normal(size=n)) * rng.choice([2, 30, 365])
            frame = pd.DataFrame(x, columns=["x", "z"]).assign(arm=arm, time=np.ceil(time), event=1)
            one_stage(frame, ["x", "z"][: rng.integers(3)])
        for covariates in (["age"], ["age", "wtkg"], ["age", "karnof", "race", "gender"]):
            Trial(datasets.load_actg175(), "days", "cens", "arms", covariates)
    assert not caught


def test_a_polars_frame_is_read_as_the_same_table():
    table = pl.DataFrame(FRAME.to_dict("list"))
    theirs, ours = (QLearner("linear").fit(one_stage(each)) for each in (table, FRAME))
    assert_frame_equal(theirs.q_values(table), ours.q_values(FRAME))
