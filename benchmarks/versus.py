"""Our times beside those of LightGBM, ranger and lifelines, on the same data in the same run."""

from functools import partial
from itertools import count
from pathlib import Path
from statistics import median
from types import SimpleNamespace

import numpy as np
import pandas as pd
from clock import compared, in_turns, seconds
from growth import simulate

from bjq_py import BuckleyJames, Cox, SurvivalForest
from bjq_py.models.loop import iterate
from bjq_py.rbridge.session import call_r, require_packages
from bjq_py.studies.weighted_designs import Scenario
from bjq_py.survival.censored import Censored
from bjq_py.survival.imputation import imputable


def against_lightgbm() -> pd.DataFrame:
    """25 passes of 50 two-split trees on half the rows. LightGBM has two threads, and we one."""
    import lightgbm

    rng = np.random.default_rng(0)
    X, new = rng.normal(size=(2, 100_000, 20))

    def truth(x):
        return 0.5 * x[:, 0] + np.sin(2 * x[:, 1]) + 0.5 * (x[:, 2] > 0) * x[:, 3]

    log_time = truth(X) + rng.normal(size=len(X))
    censoring = rng.normal(1, 1, len(X))
    outcome = Censored.from_events(np.minimum(log_time, censoring), log_time < censoring)
    fits = {}
    settings = {
        "num_leaves": 3,
        "min_data_in_leaf": 10,
        "bagging_fraction": 0.5,
        "bagging_freq": 1,
        "max_bin": 64,
        "num_threads": 2,
        "verbose": -1,
    }

    def loop(learner, *steps):
        passes = count(1)
        rule = SimpleNamespace(has_ended=lambda _: next(passes) == 25)
        return iterate(learner, steps, imputable(outcome), outcome.value, rule).function

    def theirs():
        binned = lightgbm.Dataset(X, outcome.value, params=settings).construct()

        def fit(y):
            booster = lightgbm.train(settings, binned.set_label(y), 50, keep_training_booster=True)
            # Reading the scores that it already has is quicker than predicting.
            scores = []
            booster.eval_train(lambda fitted, _: scores.append(fitted.copy()) or ("", 0, True))
            return booster, scores[0]

        fits["theirs"] = loop(SimpleNamespace(fit=fit))

    def ours():
        # The same loop, since BuckleyJames would stop as soon as the fit is at rest.
        fits["ours"] = loop(BuckleyJames("tree")._prepare(X, outcome.weight, seed=0), 50)

    ours()  # Compiles the kernels.
    row = compared(*in_turns([ours, theirs]))
    held_out = truth(new) + rng.normal(size=len(new))
    errors = {side: np.mean((held_out - fit.predict(new)) ** 2) for side, fit in fits.items()}
    assert abs(errors["ours"] / errors["theirs"] - 1) < 0.02, errors
    return pd.DataFrame([row | {f"error, {side}": error for side, error in errors.items()}])


def against_ranger() -> pd.DataFrame:
    """One round of 50 trees on one thread, with the same kind of splits."""
    require_packages("ranger")
    frame = Scenario(1).trial(5000, seed=0).frame
    X = frame.iloc[:, :-2].to_numpy(float)
    time = frame["time"].to_numpy()
    event = frame["event"]
    forest = SurvivalForest(n_trees=50, n_imputations=0)
    theirs = call_r(
        Path(__file__).with_name("ranger.R"), "seconds", {"x": X, "time": time, "event": event}
    )
    return pd.DataFrame([compared(seconds(lambda: forest.fit(X, (time, event))), median(theirs))])


def against_lifelines() -> pd.DataFrame:
    """One Cox model of 100,000 patients and 20 covariates. Ours also imputes the censored times."""
    from lifelines import CoxPHFitter

    frame = simulate(100_000, 20, 1)[0]
    X = frame.filter(like="x")
    y = frame[["time", "event"]]
    ours = Cox()
    theirs = CoxPHFitter()
    ours.fit(X[:500], y[:500])
    calls = partial(ours.fit, X, y), partial(theirs.fit, X.join(y), *y, batch_mode=False)
    row = compared(*in_turns(calls, 1))
    return pd.DataFrame([row | {"difference": abs(ours.coef_ - theirs.params_).max()}])
