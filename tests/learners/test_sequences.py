import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import QLearner, RestrictedMean, Stage, Trial

from helpers.samples import one_stage, one_stage_frame

NEW = pd.DataFrame({"x": [-0.5, 0.5]}, index=["low", "high"])
STAGES = [Stage("first", ["x"]), Stage("second", ["marker"], start="start")]


def patients(n=8000):
    """60% go on and 10% are cured. The first arm moves the marker, which modifies the second."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, n)
    (first, second) = rng.integers(2, size=(2, n))
    marker = x + first - 0.5 + rng.uniform(-1, 1, n)
    goes_on = rng.random(n) < 0.6
    start = rng.uniform(1, 3, n) + first
    death = start + goes_on * (rng.uniform(2, 6, n) + second * (marker + 0.5))
    death[~goes_on & (rng.random(n) < 0.25)] = np.inf
    censoring = rng.uniform(0, 40, n)
    reached = goes_on & (start < censoring)
    later = pd.DataFrame({"start": start, "marker": marker, "second": np.array(["C", "D"])[second]})
    return later.where(pd.Series(reached), axis=0).assign(
        x=x,
        first=np.array(["A", "B"])[first],
        time=np.minimum(death, censoring),
        event=death <= censoring,
    )


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.MisfitWarning")
def test_each_sequence_has_its_true_mean():
    trial = Trial(patients(), "time", "event", stages=STAGES)
    learner = QLearner("linear", objective=RestrictedMean(13))
    found = learner.sequence_q_values(trial, NEW)
    assert list(found) == [("A", "C"), ("A", "D"), ("B", "C"), ("B", "D")]
    assert found.columns.names == ["first", "second"]
    assert found.index.equals(NEW.index)
    first = np.array([0, 0, 1, 1])
    second = np.array([0, 1, 0, 1])
    x = NEW[["x"]].to_numpy()
    assert_allclose(found, 1.3 + 0.9 * (2 + first) + 0.6 * (4 + second * (x + first)), rtol=0.04)
    assert not hasattr(learner, "stages_")


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.MisfitWarning")
def test_only_the_protocols_sequences_are_given():
    frame = patients(1000)
    frame["second"] = frame["second"].mask((frame["first"] == "B") & frame["start"].notna(), "E")
    found = QLearner().sequence_q_values(Trial(frame, "time", "event", stages=STAGES))
    assert list(found) == [("A", "C"), ("A", "D"), ("B", "E")]
    assert found.notna().all(axis=None)

    by_response = Stage("second", ["high"], start="start", arms_depend_on=["high"])
    trial = Trial(
        frame.assign(high=frame["x"] > 0), "time", "event", stages=[STAGES[0], by_response]
    )
    with pytest.raises(ValueError, match="no one sequence is open to every patient"):
        QLearner().sequence_q_values(trial)


def test_with_one_stage_they_are_the_q_values():
    trial = one_stage(one_stage_frame())
    assert_allclose(QLearner().sequence_q_values(trial), QLearner().fit(trial).q_values(trial))


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.MisfitWarning")
@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.AssumptionWarning")
def test_a_closed_arm_is_given_to_nobody():
    frame = patients().assign(renal=lambda frame: frame.index % 2)
    frame["second"] = frame["second"].mask(frame["renal"].eq(1) & frame["start"].notna(), "C")
    learner = QLearner("linear", objective=RestrictedMean(13))

    known = [Stage("first", ["x", "renal"]), STAGES[1]]
    found = learner.sequence_q_values(Trial(frame, "time", "event", stages=known))
    assert list(found.columns[found.isna().any()]) == [("A", "D"), ("B", "D")]
    assert found["B", "D"].isna().equals(frame["renal"].eq(1))

    later = [STAGES[0], Stage("second", ["marker", "renal"], start="start")]
    found = learner.sequence_q_values(Trial(frame, "time", "event", stages=later), NEW)["B"]
    # Of the 60% who go on, half can get D.
    assert_allclose(found["D"] - found["C"], 0.3 * (NEW["x"] + 1), atol=0.12)


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.MisfitWarning")
def test_an_arm_with_no_later_decision_is_a_sequence_and_a_fitted_horizon_stays():
    frame = patients(1000)
    frame.loc[frame["first"] == "A", ["start", "second", "marker"]] = np.nan
    regime = QLearner().fit(trial := Trial(frame, "time", "event", stages=STAGES))
    found = regime.sequence_q_values(trial)
    assert [(first, pd.isna(second)) for first, second in found] == [
        ("A", True),
        ("B", False),
        ("B", False),
    ]
    assert_allclose(found.iloc[:, 0], regime.q_values(trial)["A"])
    half = Trial(frame[::2], "time", "event", stages=STAGES)
    assert regime.sequence_q_values(half).attrs["objective"] == str(regime.objective_)
