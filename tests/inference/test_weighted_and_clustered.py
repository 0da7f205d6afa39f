"""Sampling weights and clusters in the tables and checks around an estimate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bjq_py import RestrictedMean, Trial, bootstrap, evaluate, treatment_effects
from bjq_py.exceptions import AssumptionWarning

OBJECTIVE = RestrictedMean(10)
OPTIONS = {"objective": OBJECTIVE, "folds": 2, "outcome_model": "linear", "random_state": 0}


def clinics():
    """Twelve clinics of 20 patients, with both arms in each."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "clinic": np.arange(240) // 20,
            "arm": np.arange(240) % 2,
            "x": rng.normal(size=240),
            "marker": rng.integers(2, size=240),
            "weight": rng.integers(1, 5, 240),
            "time": rng.uniform(1, 12, 240),
            "event": 1,
        }
    )


def weighted_mean(values, frame):
    return np.average(values[frame.index], weights=frame["weight"])


def test_a_modifier_compares_weighted_means():
    frame = clinics()
    trial = Trial(frame, "time", "event", "arm", ["marker"], weight="weight")
    effects = treatment_effects(trial, **OPTIONS)
    gain = effects.scores[1] - effects.scores[0]
    means = [weighted_mean(gain, group) for _, group in frame.groupby("marker")]
    assert effects.modifiers.loc["marker", "estimate"] == pytest.approx(means[1] - means[0])


def test_balance_compares_weighted_means():
    frame = clinics()
    trial = Trial(frame, "time", "event", "arm", ["x"], weight="weight")
    result = evaluate(0, trial, propensity={0: 0.5, 1: 0.5}, **OPTIONS)
    # A whole weight is so many copies. Equal chances leave the balance as it was.
    by_arm = frame.loc[frame.index.repeat(frame["weight"])].groupby("arm")["x"]
    expected = np.ptp(by_arm.mean()) / np.sqrt(by_arm.var(ddof=0).mean())
    assert_allclose(result.balance.loc[(1, "x"), ["before", "after"]], expected)


def test_a_projection_on_twelve_clusters_has_students_interval():
    trial = Trial(clinics(), "time", "event", "arm", ["x"], cluster="clinic")
    row = treatment_effects(trial, **OPTIONS).projection().loc[("x", 1)]
    margin = stats.t.ppf(0.975, 11) * row["std_error"]
    assert row["high"] - row["estimate"] == pytest.approx(margin)
    assert row["p_value"] == pytest.approx(
        2 * stats.t.sf(abs(row["estimate"] / row["std_error"]), 11)
    )


def test_a_chance_imbalance_between_randomized_clinics_is_no_alarm():
    # Eight of twelve large clinics got arm 1, and four of twelve small ones. Chi-square is 2.7 for
    # the clinics, and would be 27 if the ten patients of each were independent.
    frame = clinics()
    frame["clinic"] = np.arange(240) // 10
    frame["large"] = frame["clinic"] // 12
    frame["arm"] = np.repeat([0, 1, 0, 1], [80, 40, 40, 80])
    frame["time"] *= 1 - 0.5 * frame["large"]
    options = OPTIONS | {"propensity": {0: 0.5, 1: 0.5}, "outcome_model": "componentwise"}
    with pytest.warns(AssumptionWarning, match="'large' predicts the arm"):
        evaluate(0, Trial(frame, "time", "event", "arm", ["large"]), **options)
    clustered = Trial(frame, "time", "event", "arm", ["large"], cluster="clinic")
    assert evaluate(0, clustered, **options).warnings == []


def resample_clinics(**options):
    """Bootstrap each arm's mean time. Give the result, and the rows of each resample."""
    frames = []

    class ArmMeans:
        objective = OBJECTIVE
        shrinks = False

        def fit(self, trial):
            frames.append(trial.frame)
            self.means_ = trial.frame.groupby("arm")["time"].mean()
            return self

        def q_values(self, patients, stage=1):
            return pd.DataFrame(self.means_.to_dict(), patients.index)

        def recommend(self, patients, stage=1):
            return self.q_values(patients).idxmax(axis=1)

    trial = Trial(clinics(), "time", "event", "arm", cluster="clinic")
    result = bootstrap(ArmMeans(), trial, clinics().head(1), random_state=0, **options)
    # The first fit is to the whole trial.
    return result, frames[1:]


def test_m_counts_patients_though_clusters_are_drawn():
    _, resamples = resample_clinics(m=100, n_resamples=5)
    assert [len(each) for each in resamples] == [100] * 5


def test_percentiles_from_twelve_clusters_are_widened_to_students():
    result, resamples = resample_clinics(n_resamples=79)
    contrasts = np.sort([each.groupby("arm")["time"].mean() @ [-1, 1] for each in resamples])
    # The (B + 1) p-th of 79 values is the second from each end.
    low = contrasts[1]
    high = contrasts[-2]
    margin = (high - low) / 2 * np.sqrt(12 / 11) * stats.t.ppf(0.975, 11) / stats.norm.ppf(0.975)
    middle = (low + high) / 2
    assert_allclose(
        result.contrast(1, 0).loc[0, ["low", "high"]], [middle - margin, middle + margin]
    )
