"""The time of ``bjq analyze`` on a trial, alone or beside release 0.2.0 from the git history."""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from clock import in_turns

from bjq_py.datasets import load_actg175
from bjq_py.datasets.actg175 import BASELINE

RELEASE = "2588777"
ROOT = Path(__file__).resolve().parents[1]
COMMAND = "import sys; from bjq_py.cli import main; sys.exit(main())"
ANALYZE = (
    "analyze actg175.csv --time days --event cens --treatment arms --censoring auto --out results"
)


def on_a_trial() -> pd.DataFrame:
    """The seconds of whole processes. The first run has no compiled kernel."""
    return _times({"ours": ROOT})


def against_release() -> pd.DataFrame:
    """The same, in turns with the release. Each version has its own defaults."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "bjq_py"], cwd=ROOT)
    with TemporaryDirectory() as release:
        subprocess.run(["tar", "x", "-C", release], input=archive, check=True)
        times = _times({"ours": ROOT, "theirs": release})
    return times.assign(ratio=times["theirs"] / times["ours"])


def _times(sources) -> pd.DataFrame:
    with TemporaryDirectory() as folder:
        load_actg175().to_csv(Path(folder, "actg175.csv"), index=False)

        def run(name, *arguments):
            paths = {"PYTHONPATH": str(sources[name]), "NUMBA_CACHE_DIR": f"{folder}/{name}.cache"}
            command = [sys.executable, "-c", *arguments]
            shutil.rmtree(Path(folder, "results"), ignore_errors=True)
            subprocess.run(
                command, cwd=folder, env=os.environ | paths, check=True, capture_output=True
            )

        def timed(turns, *arguments):
            return in_turns([partial(run, name, *arguments) for name in sources], turns)

        analyze = COMMAND, *ANALYZE.split(), "--covariates", ",".join(BASELINE)
        rows = {
            "bjq analyze, the first time": timed(1, *analyze),
            "bjq analyze": timed(3, *analyze),
            "bjq analyze --repeats 5": timed(2, *analyze, "--repeats", "5"),
        }
    return pd.DataFrame(rows, index=list(sources)).T
