"""Ordinary slips get a message that says what to do."""

import numpy as np
import pandas as pd
import pytest

from bjq_py import BuckleyJames, RestrictedMean

from helpers.samples import regression

X, Y = regression()
MODEL = BuckleyJames("linear").fit(X, Y)


@pytest.mark.parametrize("times", [pd.to_timedelta([30], unit="D"), pd.to_datetime(["2020-01-01"])])
@pytest.mark.parametrize("predict", [MODEL.predict_survival, MODEL.predict_restricted_mean])
def test_durations_and_dates_are_not_read_as_numbers(predict, times):
    with pytest.raises(ValueError, match="plain number"):
        predict(X[:1], times)


def test_nor_is_a_horizon():
    with pytest.raises(ValueError, match="plain number"):
        RestrictedMean(np.timedelta64(365, "D"))


def test_a_fold_with_no_events_says_to_stratify():
    with pytest.raises(ValueError, match="stratify on the event"):
        MODEL.score(X, Y.assign(event=False))
