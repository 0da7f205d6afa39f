import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import norm

import bjq_py
from bjq_py import QLearner, RestrictedMean, Stage, SurvivalAt, Trial
from bjq_py.exceptions import TailWarning
from bjq_py.report import plot_survival

NEW = pd.DataFrame({"x": [-1.0, 0.0, 1.0]})
STAGES = [Stage("first", ["x"]), Stage("arm", start="start")]


def location(x, arm):
    return 1 + 0.3 * x + 0.4 * x * arm


def restricted_mean(mean, horizon):
    """Of a log-normal time with a spread of 0.5."""
    z = (np.log(horizon) - mean) / 0.5
    return np.exp(mean + 0.125) * norm.cdf(z - 0.5) + horizon * norm.sf(z)


def patients(n=6000):
    """Arm 1 is first seen later, so its left censoring would pass for a benefit."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    arm = rng.integers(2, size=n)
    time = np.exp(location(x, arm) + rng.normal(0, 0.5, n))
    low = np.exp(rng.normal(0.2 + 0.6 * arm, 0.5))
    high = low * np.exp(rng.uniform(0.5, 2, n))
    seen = {"time": time.clip(low, high), "event": (low < time) & (time < high)}
    return pd.DataFrame({"x": x, "arm": arm, "before": time < low, **seen})


def trial_of(frame):
    return Trial(frame, "time", "event", "arm", ["x"], left_censored="before")


@pytest.mark.parametrize("learner", [QLearner("linear"), QLearner(pooled=True)], ids=repr)
def test_double_censoring_recovers_the_true_q_values(learner):
    frame = patients()
    assert min(frame["before"].mean(), 1 - frame["before"].mean() - frame["event"].mean()) > 0.15
    means = location(NEW[["x"]].to_numpy(), np.array([0, 1]))
    found = learner.set_params(objective=RestrictedMean(6)).fit(trial_of(frame)).q_values(NEW)
    assert_allclose(found, restricted_mean(means, 6), rtol=0.04)
    found = learner.set_params(objective=SurvivalAt(3)).fit(trial_of(frame)).q_values(NEW)
    assert_allclose(found, norm.sf(np.log(3), means, 0.5), atol=0.03)


@pytest.mark.parametrize("recursion", ["corrected", "paper"])
def test_the_last_of_two_stages(recursion):
    frame = patients().assign(first=lambda frame: frame.index % 2)
    frame = frame.assign(start=1 + frame["first"], time=frame["time"] + 1 + frame["first"])
    trial = Trial(frame, "time", "event", stages=STAGES, left_censored="before")
    regime = QLearner("spline", objective=RestrictedMean(7), recursion=recursion).fit(trial)
    best = location(NEW[["x"]].to_numpy(), NEW[["x"]].to_numpy() > 0)
    start = np.array([1, 2])
    assert_allclose(regime.q_values(NEW), start + restricted_mean(best, 7 - start), rtol=0.04)


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.ImputationWarning")
def test_the_flow_the_order_of_rows_and_missing_covariates():
    frame = patients(400)
    frame = frame.assign(
        time=np.ceil(frame["time"]), x=frame["x"].round().mask(frame.index % 9 == 0)
    )
    flow = trial_of(frame).flow()
    assert list(flow["left_censored"]) == list(frame.groupby("arm")["before"].sum())
    assert flow[["events", "censored", "left_censored"]].sum(axis=1).equals(flow["patients"])
    assert f"and {frame['before'].sum()} more that are left-censored" in repr(trial_of(frame))
    one, other = (QLearner(random_state=0).fit(trial_of(each)) for each in (frame, frame[::-1]))
    assert_frame_equal(one.q_values(NEW), other.q_values(NEW), check_exact=True)


def test_a_left_censored_time_is_no_follow_up():
    frame = patients(400)
    frame.loc[frame["before"].idxmax(), "time"] = 1000
    frame.loc[~frame["before"] & (frame["time"] > 5), ["time", "event"]] = 5, False
    frame.loc[frame["before"] & (frame["time"] > 5), "time"] = 1000
    with pytest.raises(ValueError, match="every arm supports is 5.0"):
        QLearner(objective=RestrictedMean(6)).fit(trial_of(frame))


@pytest.mark.parametrize(
    "use",
    [
        bjq_py.AutoLearner().fit,
        bjq_py.PolicyTree().fit,
        bjq_py.ContrastLearner().fit,
        bjq_py.OutcomeWeightedLearner().fit,
        bjq_py.WeightedQLearner().fit,
        *(QLearner(model).fit for model in ("cox", "forest", "auto")),
        lambda trial: bjq_py.evaluate(QLearner(), trial),
        lambda trial: bjq_py.bootstrap(QLearner(), trial),
        lambda trial: bjq_py.pseudo_values(trial, SurvivalAt(3)),
        bjq_py.treatment_effects,
        bjq_py.threshold_analysis,
        plot_survival,
    ],
)
def test_what_cannot_serve_it_says_so(use):
    with pytest.raises(ValueError, match="cannot use .*left-censored times"):
        use(trial_of(patients(200)))


def test_marks_that_cannot_be():
    frame = patients(200)
    with pytest.raises(ValueError, match="'before' marks an event in"):
        trial_of(frame.assign(event=1))
    with pytest.raises(ValueError, match="before the patient's last decision"):
        trial_of(frame.assign(time=frame["time"].mask(frame["before"], 0)))
    with pytest.raises(ValueError, match="can have no other role"):
        Trial(frame, "time", "event", "arm", ["x", "before"], left_censored="before")
    early = frame["before"]
    frame = frame.assign(first=frame.index % 2, arm=frame["arm"].mask(early))
    frame["start"] = np.where(early, np.nan, 0)
    with pytest.raises(ValueError, match="no treatment at the last stage"):
        Trial(frame, "time", "event", stages=STAGES, left_censored="before")


def test_a_fixed_first_visit_leaves_the_earlier_times_open():
    frame = patients(2000)
    time = 3 * np.exp(np.random.default_rng(1).normal(size=len(frame)))
    visit = np.where(frame["arm"], 2, 0.01)
    frame = frame.assign(time=np.maximum(time, visit), event=time > visit, before=time <= visit)
    with pytest.warns(TailWarning, match="arm 1: 3.% of the events came before") as caught:
        regime = QLearner(objective=SurvivalAt(3)).fit(trial_of(frame))
    assert len(caught) == 1
    assert_allclose(regime.q_values(NEW), 0.5, atol=0.04)
