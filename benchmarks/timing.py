"""Times of whole calls that have a limit to meet, and what a second core gains."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from clock import in_turns, seconds

import bjq_py
from bjq_py import ContrastLearner, QLearner, RestrictedMean, Trial, datasets
from bjq_py.studies import quality
from bjq_py.studies.contrast_designs import TwoStages


def single_calls() -> pd.Series:
    death, censoring = np.random.default_rng(0).exponential(size=(2, 1_000_000))
    frame = pd.DataFrame(
        {"time": np.minimum(death, censoring), "event": death < censoring, "arm": 0}
    )
    two_stages = TwoStages().trial(1000, 0.3, seed=0)
    actg175 = datasets.actg175_trial()
    options = {"objective": RestrictedMean(1000), "random_state": 0}
    calls = {
        "a million pseudo-values": lambda: bjq_py.pseudo_values(
            Trial(frame, "time", "event", "arm"), RestrictedMean(1)
        ),
        "two-stage ContrastLearner": partial(
            ContrastLearner(objective=TwoStages().objective).fit, two_stages
        ),
        "threshold grid": partial(
            bjq_py.threshold_analysis,
            quality.simulate(1000, seed=0),
            quality.OBJECTIVE,
            random_state=0,
        ),
        "treatment_effects on ACTG 175": partial(bjq_py.treatment_effects, actg175, **options),
        "AutoLearner on ACTG 175": partial(bjq_py.AutoLearner(**options).fit, actg175),
        "PolicyTree on ACTG 175": partial(bjq_py.PolicyTree(**options).fit, actg175),
    }
    return pd.Series({name: seconds(call, 3) for name, call in calls.items()})


def imports() -> pd.Series:
    lines = [
        "import pandas, sklearn, numba",
        "import bjq_py",
        "from bjq_py import QLearner, Trial, evaluate",
    ]
    calls = [partial(subprocess.run, [sys.executable, "-c", line], check=True) for line in lines]
    return pd.Series(in_turns(calls, 9), lines)


def demo() -> pd.Series:
    """The first run starts with no compiled kernel."""
    with TemporaryDirectory() as folder:
        run = partial(
            subprocess.run,
            [Path(sys.executable).with_name("bjq"), "demo", "--out", folder],
            env=os.environ | {"NUMBA_CACHE_DIR": folder},
            check=True,
            capture_output=True,
        )
        return pd.Series({"first": seconds(run, 1, warm_up=False), "later": seconds(run, 3, False)})


def two_cores() -> pd.DataFrame:
    """Workers are started by the call that is not counted."""
    learner = QLearner(objective=RestrictedMean(1000))
    trial = datasets.actg175_trial()
    calls = {
        "bootstrap": lambda n_jobs: (
            bjq_py.bootstrap(
                learner, trial, n_resamples=100, random_state=0, n_jobs=n_jobs
            ).coefficients
        ),
        "study": lambda n_jobs: pd.concat(
            bjq_py.reproduce("boosting-table1", replicates=12, n_jobs=n_jobs).tables
        ),
    }
    rows = {}
    for name, call in calls.items():
        assert call(1).equals(call(2)), name
        one, two = in_turns([partial(call, 1), partial(call, 2)], 7)
        rows[name] = {"one core": one, "two cores": two, "ratio": one / two}
    return pd.DataFrame(rows).T
