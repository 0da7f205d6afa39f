"""The targeting curve's standard errors, against a bootstrap that ranks the patients anew."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from bjq_py import RestrictedMean, Trial, evaluate

N = 1000


class GainIsX:
    def q_values(self, patients, stage=1):
        return pd.DataFrame({0: 5.0, 1: 5 + patients["x"]})

    def recommend(self, patients, stage=1):
        return self.q_values(patients).idxmax(axis=1)


def test_they_allow_for_who_is_ranked_first_being_estimated():
    # With little noise, most of the error comes from where each share's edge falls.
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(-2, 2, N), "arm": np.arange(N) % 2, "event": 1})
    frame["time"] = 5 + frame["arm"] * frame["x"] + rng.normal(0, 0.2, N)
    trial = Trial(frame, "time", "event", "arm", ["x"])
    options = {"folds": 2, "outcome_model": "linear", "random_state": 0}
    result = evaluate(GainIsX(), trial, objective=RestrictedMean(7), **options)

    gain = result.scores["always 1"] - result.scores["always 0"]
    ranked = gain.to_numpy()[np.argsort(-frame["x"].to_numpy())]
    resamples = ranked[np.sort(rng.integers(N, size=(2000, N)), axis=1)]
    means = resamples.cumsum(axis=1) / np.arange(1, N + 1)
    curves = means - means[:, -1:]
    at_tenths = curves[:, N // 10 - 1 : -1 : N // 10]
    assert_allclose(result.ranking.table["std_error"].iloc[:-1], at_tenths.std(axis=0), rtol=0.1)
