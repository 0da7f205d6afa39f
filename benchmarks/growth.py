"""Time and added memory as the data grow. Each measurement has a process of its own (Linux)."""

import re
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import psutil
from clock import seconds

from bjq_py import AutoLearner, QLearner, RestrictedMean, Stage, Trial, evaluate, treatment_effects

OBJECTIVE = RestrictedMean(8)
WORKS = [
    "linear",
    "componentwise",
    "twin",
    "tree",
    "spline",
    "cox",
    "forest",
    "evaluate",
    "effects",
    "auto",
]
# How often each size is timed.
ROWS = {10_000: 3, 100_000: 1, 1_000_000: 1}


def simulate(n, p, n_stages):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    x = frame.to_numpy()
    names = list(frame)
    first, second = rng.integers(2, size=(2, n))
    start = np.exp(1 + 0.4 * x[:, 0] + 0.5 * first * np.tanh(2 * x[:, 1]) + rng.normal(0, 0.7, n))
    later = np.exp(1 + 0.4 * x[:, 2] + 0.5 * second * np.sign(x[:, 3]) + rng.normal(0, 0.7, n))
    responds = (rng.random(n) < 0.6) & (n_stages > 1)
    censoring = rng.uniform(0, 20, n)
    death = start + responds * later
    reached = responds & (start < censoring)
    frame = frame.assign(
        first=first,
        second=np.where(reached, second, np.nan),
        start=np.where(reached, start, np.nan),
        time=np.minimum(death, censoring),
        event=death <= censoring,
    )
    return frame, [Stage("first", names), Stage("second", start="start")][:n_stages]


def analyse(work, frame, stages):
    """From the frame to every patient's recommendation, the held-out value or the effects."""
    trial = Trial(frame, "time", "event", stages=stages)
    if work == "evaluate":
        return evaluate(QLearner(objective=OBJECTIVE), trial, random_state=0)
    if work == "effects":
        return treatment_effects(trial, objective=OBJECTIVE, random_state=0)
    if work == "auto":
        return AutoLearner(objective=OBJECTIVE, random_state=0).fit(trial).recommend(frame)
    return QLearner(work, objective=OBJECTIVE, random_state=0).fit(trial).recommend(frame)


def measure(work, n, p=20, n_stages=1, repeats=1) -> dict:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure, work, n, p, n_stages, repeats).result()


def _measure(work, n, p, n_stages, repeats) -> dict:
    warnings.simplefilter("ignore")
    analyse(work, *simulate(500, 5, n_stages))
    data = simulate(n, p, n_stages)
    Path("/proc/self/clear_refs").write_text("5")  # Starts the peak again from here.
    before = _peak_megabytes()
    taken = seconds(lambda: analyse(work, *data), repeats, warm_up=False)
    return {"seconds": taken, "added MB": _peak_megabytes() - before, "peak MB": _peak_megabytes()}


def _peak_megabytes(pid="self") -> float:
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def with_rows(works=WORKS, rows=ROWS) -> pd.DataFrame:
    found = {(w, n): measure(w, n, repeats=times) for w in works for n, times in rows.items()}
    return _with_ratios(pd.DataFrame(found).T.drop(columns="peak MB"))


def whole_command(rows=ROWS) -> pd.DataFrame:
    found = {("bjq analyze", n): _command(*simulate(n, 20, 1)) for n in rows}
    return _with_ratios(pd.DataFrame(found).T)


def with_width() -> pd.DataFrame:
    """The same command, with ten times the covariates, the levels of a factor or the arms."""
    found = {("covariates", p): _command(*simulate(500, p, 1)) for p in (200, 2000, 20_000)}
    frame, (stage,) = simulate(5000, 10, 1)
    shuffled = np.random.default_rng(0).permutation(len(frame))
    for levels in (50, 500):
        sites = frame.assign(site=[f"site {j}" for j in shuffled % levels])
        found["levels", levels] = _command(sites, [Stage("first", [*stage.covariates, "site"])])
    for arms in (10, 100):
        # Each of the two arms is split among several labels.
        labels = frame["first"] + 2 * (shuffled % (arms // 2))
        found["arms", arms] = _command(frame.assign(first=labels), [stage], horizon=5)
    return _with_ratios(pd.DataFrame(found).T)


def _command(frame, stages, horizon=8) -> dict:
    """``bjq analyze`` on all the cores, from a CSV to the report."""
    with TemporaryDirectory() as folder:
        frame.drop(columns=["second", "start"]).to_csv(f"{folder}/trial.csv", index=False)
        flags = f"--time time --event event --treatment first --horizon {horizon} --out results"
        command = [Path(sys.executable).with_name("bjq"), "analyze", "trial.csv", *flags.split()]
        # The system limits the length of one argument.
        for names in np.array_split(stages[0].covariates, len(stages[0].covariates) // 1000 + 1):
            command += ["--covariates", ",".join(names)]
        began = time.perf_counter()
        peak = 0.0
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                peak = max(peak, _megabytes_of_family(process.pid))
                time.sleep(0.25)
        assert process.returncode == 0
        row = {"seconds": time.perf_counter() - began, "peak MB": peak}
    print(frame.shape, row, file=sys.stderr, flush=True)
    return row


def _megabytes_of_family(pid) -> float:
    """The peaks of a process and of its children, added up."""
    try:
        family = [pid, *(child.pid for child in psutil.Process(pid).children())]
        return sum(map(_peak_megabytes, family))
    except (OSError, TypeError, psutil.Error):  # One has just ended.
        return 0.0


def _with_ratios(table) -> pd.DataFrame:
    return table.join((table / table.groupby(level=0).shift()).add_suffix(" ratio"))


def large_cases() -> pd.DataFrame:
    cases = {
        "two stages of trees, 1,000,000 x 20": ("tree", 1_000_000, 20, 2),
        "componentwise, 200 x 50,000": ("componentwise", 200, 50_000),
    }
    return pd.DataFrame({name: measure(*case) for name, case in cases.items()}).T
