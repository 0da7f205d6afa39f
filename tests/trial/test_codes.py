"""Values that are codes get noticed, and sound values draw no warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import BuckleyJames, Cox, PolicyTree, QLearner, RestrictedMean, Stage, Trial, read_table
from bjq_py.checks.codes import warn_of_codes
from bjq_py.checks.warning import collecting
from bjq_py.exceptions import DataWarning, ImputationWarning

from helpers.samples import one_stage, one_stage_frame

FRAME = one_stage_frame()
N = len(FRAME)
RNG = np.random.default_rng(0)
AGES = RNG.integers(40, 86, N)
R_NA = -(2**31)


def with_codes(values, *codes):
    return FRAME.assign(z=np.r_[codes, values[len(codes) :]])


def test_rs_integer_na_is_missing():
    coded, blank = (with_codes(AGES, each, each) for each in (R_NA, np.nan))
    coded = coded.astype({"z": "int32"})
    with pytest.warns(ImputationWarning, match="'z' in 2 rows"):
        ours, right = (
            QLearner("linear", random_state=0).fit(one_stage(each)).q_values(each)
            for each in (coded, blank)
        )
    assert_allclose(ours, right)
    with pytest.raises(ValueError, match="'z' is missing in 2 rows"):
        Cox().fit(coded[["z"]], coded[["time", "event"]])
    with pytest.raises(ValueError, match="'z' is missing in 2 rows"):
        Trial(coded, "time", "event", "z", ["x"])


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (AGES, [999] * 5),
        (AGES, [999]),
        (AGES, [-99] * 2),
        (AGES, [-9, -9, 998, 999]),
        (RNG.uniform(17, 45, N), [99.9] * 3),
        (RNG.lognormal(2, 1, N), [-1] * 4),
        (RNG.lognormal(2, 1, N).round(), [9999] * 4),
        (RNG.integers(0, 4, N), [9] * 3),
        (RNG.integers(0, 10, N), [99] * 3),
    ],
)
def test_a_code_far_from_the_rest(values, codes):
    frame = with_codes(values, *codes)
    for use in (one_stage, lambda each: Cox().fit(each[["x", "z"]], each[["time", "event"]])):
        with pytest.warns(DataWarning, match="looks like a code") as given:
            use(frame)
        assert [str(each.message).split()[3] for each in given] == list(map(str, sorted({*codes})))


@pytest.mark.parametrize(
    "values",
    [
        np.r_[99, 99, AGES[2:]],
        RNG.choice([0, 100], N),
        RNG.choice([0, 1, 3, 9], N),
        RNG.choice([-1, 0, 1], N),
        RNG.choice([-1, 1], N),
        np.r_[-1, -1, RNG.integers(0, 60, N - 2)],
        np.r_[5000, 5000, RNG.lognormal(2, 1, N - 2)],
        np.r_[999, RNG.uniform(1, 300, N - 1)],
    ],
)
def test_sound_values_draw_no_warning(values):
    assert len(one_stage(FRAME.assign(z=values))) == N


def test_nor_do_skewed_laboratory_values():
    rng = np.random.default_rng(1)
    logs = rng.normal(rng.uniform(0, 5, 2000), rng.uniform(0.3, 2, 2000), (200, 2000))
    with collecting() as given:
        warn_of_codes(range(2000), np.exp(logs).round())
    assert len(given) <= 2


# The stroke trial's codebook has 99 and 9 for "missing" in these. No white cell count is -1.
TRUE_CODES = {"IST.rda": ["HOURLOCAL", "OCCODE"], "calgb8923.rda": ["wbc"]}


def test_the_real_data_sets_are_read_and_only_their_true_codes_are_named(trial_files):
    for path in (each for each in trial_files.iterdir() if each.suffix != ".md"):
        numbers = read_table(path).select_dtypes("number").astype(float)
        with collecting() as given:
            warn_of_codes(list(numbers), numbers.to_numpy())
        assert [str(each).split("'")[1] for each in given] == TRUE_CODES.get(path.name, [])


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (FRAME["time"] * FRAME["event"], f"is 0 for {N - FRAME['event'].sum()} of the"),
        (30 * FRAME["time"] + 43_000 * (FRAME.index % 10 == 0), "24 rows .* placeholder dates"),
        (30 * FRAME["time"] + 2.9e6 * (1 - FRAME["event"]), "placeholder dates"),
        (FRAME["time"].mask(FRAME.index < 3, 999), "is 999 in 3 rows"),
    ],
)
def test_times_that_are_no_follow_up(time, message):
    frame = FRAME.assign(time=time)
    with pytest.warns(DataWarning, match=message):
        one_stage(frame)
    with pytest.warns(DataWarning, match=message):
        Cox().fit(frame[["x"]], frame[["time", "event"]])


def test_survivors_who_are_all_followed_to_one_far_horizon_are_sound():
    assert len(one_stage(FRAME.assign(time=FRAME["time"].where(FRAME["event"] == 1, 365)))) == N


@pytest.mark.parametrize("name", ["CNSR", "OS_CNSR", "cnsr1", "censored", "isCensored"])
def test_a_censoring_flag_is_no_event(name):
    frame = FRAME.assign(**{name: 1 - FRAME["event"]})
    X = frame[["x"]]
    stages = [Stage("arm", ["x"])]
    for use in [
        lambda: Trial(frame, "time", name, stages=stages),
        lambda: Trial.from_durations(frame, ["time"], name, stages),
        lambda: Cox().fit(X, frame[["time", name]]),
        lambda: BuckleyJames("linear").fit(X, (frame["time"], frame[name])),
    ]:
        with pytest.raises(ValueError, match=f"'{name}' is 1 for censored and 0 for the event"):
            use()
    trial = Trial(frame, "time", name, stages=stages, event_value=0)
    assert trial.flow()["events"].sum() == FRAME["event"].sum()
    remedied = Cox().fit(X, (frame["time"], (frame[name] == 0).rename("event")))
    assert_allclose(remedied.coef_, Cox().fit(X, frame[["time", "event"]]).coef_)


@pytest.mark.parametrize(
    "name",
    [
        "Status (1=event, 0=censored)",
        "Relapse (0: alive or censored; 1: relapsed)",
        "event=1 censored=0",
        "status_1_event_0_censored",
        "Censored (0=yes, 1=no)",
    ],
)
def test_a_heading_that_gives_1_for_the_event(name):
    trial = Trial(FRAME.rename(columns={"event": name}), "time", name, "arm", ["x"])
    assert trial.flow()["events"].sum() == FRAME["event"].sum()


@pytest.mark.parametrize(
    "name",
    [
        "Status (0=dead, 1=censored)",
        "dead=0 censored=1",
        "event_0_censored_1",
        "day30_censored",
        "Censored (yes/no)",
        "Censored (0=no, 1=yes)",
    ],
)
def test_a_heading_that_gives_1_for_censored(name):
    with pytest.raises(ValueError, match="is 1 for censored and 0 for the event"):
        Trial(FRAME.assign(**{name: 1 - FRAME["event"]}), "time", name, "arm", ["x"])


def test_names_that_go_both_ways():
    def events(name, **codes):
        return Trial(FRAME.rename(columns={"event": name}), "time", name, "arm", ["x"], **codes)

    with pytest.warns(DataWarning, match="'censor' may be 1 for censored"):
        events("censor")
    sound = [events("cens"), events("uncensored"), events("censor", event_value=1)]
    assert {each.flow()["events"].sum() for each in sound} == {FRAME["event"].sum()}
    labelled = FRAME.copy()
    labelled.attrs["value_labels"] = {"event": {0: "Died", 1: "Censored"}}
    with pytest.raises(ValueError, match="has the label 'Censored' for 1"):
        one_stage(labelled)


@pytest.mark.parametrize("stored", [np.float32, lambda x: np.float32(x).astype(float), np.float64])
def test_a_printed_tree_sends_each_patient_where_the_fitted_one_does(stored):
    rng = np.random.default_rng(0)
    typed = rng.choice([1.0, 1.1, 1.2, 1.3], N)
    arm = np.arange(N) % 2
    time = 5 + 4 * (arm == (typed > 1.15)) + rng.random(N)
    frame = pd.DataFrame({"x": stored(typed), "arm": arm, "time": time, "event": 1})
    tree = PolicyTree(1, objective=RestrictedMean(9.5), random_state=0).fit(one_stage(frame, ["x"]))
    printed_cut = float(tree.leaves_.index[0][1].removeprefix("x <= "))
    assert list(typed > printed_cut) == list(tree.recommend(frame) == 1) == list(typed > 1.15)
    on_the_cut = pd.DataFrame({"x": np.float32([printed_cut])})
    assert tree.recommend(on_the_cut).item() == 0
