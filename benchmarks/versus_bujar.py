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

from bjq_py.compat import bujar, gcv_enet
from bjq_py.rbridge import load_r_data
from bjq_py.rbridge.model import r_arguments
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
_TWENTIETH = {"tuning": False, "whichlambda": 20}
_BY_FOLDS = {"cv": True, "n_cores": 1}
# The help page's calls and the vignette's.
EXAMPLES = {
    "linear": ("wpbc", {}),
    "pspline": ("wpbc", {"learner": "pspline"}),
    "tree": ("wpbc", {"learner": "tree", "degree": 2}),
    "gcv_enet": ("wpbc", {"learner": "gcv_enet"}),
    "lasso": ("chop_100", {"learner": "enet2", **_TWENTIETH}),
    "SCAD": ("chop_100", {"learner": "snet", **_TWENTIETH}),
    "100 spline steps": ("chop_100", {"learner": "pspline", "tuning": False, "mstop": 100}),
    "twin splines": (
        "chop_100",
        {"learner": "pspline", "mstop": 100, "twin": True, "mstop2": 200, **_BY_FOLDS},
    ),
    "stumps": ("chop_100", {"learner": "tree", "mstop": 1000, **_BY_FOLDS}),
    "twin stumps": ("chop_100", {"learner": "tree", "mstop": 1000, "twin": True, **_BY_FOLDS}),
    "interactions": (
        "chop_100",
        {"learner": "tree", "degree": 4, "mstop": 100, "rel_inf": True, **_BY_FOLDS},
    ),
    "linear by folds": ("chop", {"mstop": 1000, **_BY_FOLDS}),
    "twin linear": ("chop", {"mstop": 1000, "twin": True}),
}
_SECONDS_OF_OUR_TURN = 1.0


def against_bujar(names=CALLS) -> pd.DataFrame:
    return pd.DataFrame({name: _take_turns(*CALLS[name]) for name in names}).T


def bujar_examples(names=EXAMPLES) -> pd.DataFrame:
    return pd.DataFrame({name: _take_turns(*EXAMPLES[name], 1, {}) for name in names}).T


def _data(name) -> dict:
    if name == "wpbc":
        frame = load_r_data("wpbc", "TH.data")
        x = frame.iloc[:, 2:12].to_numpy(dtype=float)
        y = np.log(frame["time"].to_numpy(dtype=float))
        return {"y": y, "cens": 1.0 * (frame["status"] == "R").to_numpy(dtype=bool), "x": x}
    data = inputs.regression(inputs.load_table(name.removesuffix("_100")))
    del data["newx"]
    if name.endswith("_100"):
        # The vignette keeps 100 genes too, which it screens with rms::bj.
        correlations = pd.DataFrame(data["x"]).corrwith(pd.Series(data["y"]))
        data["x"] = data["x"][:, correlations.abs().nlargest(100).index]
    return data


def _fit(y, cens, x, **options):
    if options.get("learner") == "gcv_enet":
        best = gcv_enet(x, y, cens)
        options = {"learner": "enet", "lamb": best.lambda_, "s": best.s}
    return bujar(y, cens, x, **options)


def _take_turns(table, options, turns, environment) -> dict:
    arguments = _data(table) | options
    ours = partial(_fit, **arguments)
    our_times = []
    their_times = []
    ours()
    repeats = int(_SECONDS_OF_OUR_TURN / seconds(ours, 1)) + 1
    with _waiting_r(arguments, environment) as theirs:
        for _ in range(turns):
            taken, fitted = theirs()
            their_times.append(taken)
            our_times.append(seconds(ours, repeats))
    difference = abs(ours().yhat - fitted).max()
    # With tied times, R's twin boosting differs this much from itself (docs/results.md).
    tolerance = 1e-6 if options.get("learner") == "pspline" else 1e-8
    is_tied_twin = options.get("twin") and "learner" not in options
    assert difference < (1e-3 if is_tied_twin else tolerance), (options, difference)
    return compared(median(our_times), median(their_times)) | {"difference": difference}


@contextmanager
def _waiting_r(arguments, environment):
    """A function that has R fit once, and gives its seconds and its fitted values."""
    with TemporaryDirectory() as folder:
        rdata.write_rds(Path(folder, "call.rds"), r_arguments(arguments))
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
