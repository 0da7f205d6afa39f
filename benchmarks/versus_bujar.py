"""Our times beside bujar's. The two take turns, so that a busy spell slows both.

R runs under Rscript with its default options, which our bridge would change.
"""

import os
import subprocess
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import rdata
from clock import compared, seconds

from bjq_py.compat import bujar
from bjq_py.validation import inputs

TREES = {"learner": "tree", "degree": 2, "tuning": False}
# The data, bujar's arguments, the number of turns, and R's environment variables.
CALLS = {
    "50 fixed steps": ("actg175_1", {"tuning": False}, 15, {}),
    "cv=True": ("actg175_1", {"cv": True}, 9, {}),
    "cv=True, R not forking": ("actg175_1", {"cv": True}, 15, {"MC_CORES": "1"}),
    "twin=True": ("actg175_1", {"twin": True, "tuning": False}, 9, {}),
    "trees, nfold=0": ("actg175_1", {**TREES, "nfold": 0}, 15, {}),
    "trees, nfold=5": ("actg175_1", TREES, 3, {}),
    "CHOP, 1000 steps": ("chop", {"tuning": False, "mstop": 1000}, 3, {}),
}
_SECONDS_OF_OUR_TURN = 1.0


def against_bujar(names=CALLS) -> pd.DataFrame:
    return pd.DataFrame({name: _take_turns(*CALLS[name]) for name in names}).T


def _take_turns(table, options, turns, environment) -> dict:
    arguments = inputs.regression(inputs.load_table(table)) | options
    del arguments["newx"]
    ours, our_times, their_times = partial(bujar, **arguments), [], []
    repeats = int(_SECONDS_OF_OUR_TURN / seconds(ours, 1)) + 1
    with _waiting_r(arguments, environment) as theirs:
        for _ in range(turns):
            taken, fitted = theirs()
            their_times.append(taken)
            our_times.append(seconds(ours, repeats))
    difference = abs(ours().yhat - fitted).max()
    # With tied times, R's twin boosting differs this much from itself (docs/from-r.md).
    assert difference < (1e-3 if options.get("twin") else 1e-8), (options, difference)
    return compared(median(our_times), median(their_times)) | {"difference": difference}


@contextmanager
def _waiting_r(arguments, environment):
    """A function that has R fit once, and gives its seconds and its fitted values."""
    with TemporaryDirectory() as folder:
        rdata.write_rds(Path(folder, "call.rds"), arguments)
        with subprocess.Popen(
            ["Rscript", Path(__file__).resolve().with_name("bujar.R")],
            cwd=folder,
            env=os.environ | environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as process:

            def fit():
                print(file=process.stdin, flush=True)
                if "done\n" not in process.stdout:
                    raise ImportError("R could not run bujar. Its message is above.")
                result = np.fromfile(Path(folder, "result.bin"))
                return result[0], result[1:]

            yield fit
