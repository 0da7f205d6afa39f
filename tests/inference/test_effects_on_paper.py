"""Counts and robustness values in a trial that is simple enough to work out by hand."""

import numpy as np
import pandas as pd
import pytest

from bjq_py import RestrictedMean, SurvivalAt, Trial, treatment_effects


def effects_on(objective):
    """Two equal folds. Death comes at 1 or at 5, and three of four who outlive 1 are lost at 2."""
    counts = [20, 60, 20, 60, 30, 10]
    fold = pd.DataFrame(
        {
            "arm": np.repeat(list("AAABBB"), counts),
            "time": np.repeat([1, 2, 5] * 2, counts),
            "event": np.repeat([1, 0, 1] * 2, counts),
        }
    )
    trial = Trial(pd.concat([fold, fold], ignore_index=True), "time", "event", "arm")
    folds = np.repeat([0, 1], len(fold))
    return treatment_effects(trial, objective=objective, folds=folds, random_state=0)


@pytest.mark.parametrize(
    ("objective", "events"),
    [(RestrictedMean(4), 160), (RestrictedMean(5), 220), (SurvivalAt(1), 160)],
    ids=str,
)
def test_an_event_at_the_horizon_is_counted(objective, events):
    assert effects_on(objective).average.loc["B", "events"] == events


def test_the_robustness_value_weights_the_residuals_for_censoring():
    # Death comes 4 sooner for 20% on A and 60% on B. Each arm has the chance 1/2, so nu is 2.
    effect = 4 * (0.6 - 0.2)
    sigma = 4 * np.sqrt((0.2 * 0.8 + 0.6 * 0.4) / 2)
    effects = effects_on(RestrictedMean(5))
    assert effects.average.loc["B", "estimate"] == pytest.approx(-effect)
    share = effects.sensitivity.loc["B", "robustness_value"]
    assert sigma * 2 * share / np.sqrt(1 - share) == pytest.approx(effect)
