"""Our learners beside grf's causal survival forest. Errors and regrets are ours over theirs.

Usage: versus_grf.py [SAMPLES] [DESIGN ...]

grf takes about four hours of one core, so its errors are kept in grf_results.csv. It runs on any
sample that is not there, and on the first to be timed beside ours, if R has it. Delete the file to
run it on all.
"""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

from bjq_py import AutoLearner, QLearner
from bjq_py.rbridge.session import call_r, require_packages

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers import cate_designs, unseen_designs

GROUPS = {"tuned on": cate_designs.DESIGNS, "unseen": unseen_designs.UNSEEN}
DESIGNS = GROUPS["tuned on"] | GROUPS["unseen"]
LEARNERS = {
    "QLearner('adaptive')": QLearner("adaptive"),
    "AutoLearner": AutoLearner(propensity="auto", censoring="auto"),
}
RECORDED = Path(__file__).with_name("grf_results.csv")


def ours(learner, design, trial, new, seed):
    learner = clone(learner).set_params(objective=design.within(trial), random_state=seed)
    return learner.fit(trial).q_values(new).to_numpy() @ [-1, 1]


def grf(design, trial, new, seed, function="effects"):
    require_packages("grf")
    frame = trial.frame.astype(float)
    data = {name: frame[name].to_numpy() for name in ("time", "event", "arm")}
    data |= {"x": frame[list(new)].to_numpy(), "newx": new.to_numpy(), "seed": seed}
    return call_r(Path(__file__).with_name("grf.R"), function, data | {"horizon": design.horizon})


def judge(method, name, seed) -> dict:
    warnings.simplefilter("ignore")
    design = DESIGNS[name]
    trial = design.trial(seed)
    new, means = design.new_patients(seed)
    began = time.process_time()
    truth = means @ [-1, 1]
    predicted = method(design, trial, new, seed)
    return {
        "design": name,
        "sample": seed,
        "error": np.sqrt(np.mean((predicted - truth) ** 2)),
        "regret": np.mean(abs(truth) * ((predicted > 0) != (truth > 0))),
        "covariance": np.cov(predicted, truth)[0, 1],
        "variance": np.var(predicted, ddof=1),
        "seconds": time.process_time() - began,
    }


def run(method, cases) -> pd.DataFrame:
    rows = Parallel(-1)(delayed(judge)(method, *case) for case in cases)
    return pd.DataFrame(rows).set_index(["design", "sample"])


def has_grf() -> bool:
    try:
        require_packages("grf")
    except (ImportError, RuntimeError):
        return False
    return True


def recorded_grf(cases) -> pd.DataFrame:
    known = pd.read_csv(RECORDED, index_col=[0, 1]) if RECORDED.exists() else pd.DataFrame()
    timed = {0} if has_grf() else set()
    if wanted := [case for case in cases if case not in known.index or case[1] in timed]:
        found = run(grf, wanted)
        known = found.combine_first(known) if len(known) else found
        known.drop(columns="seconds").to_csv(RECORDED, float_format="%.6g")
    return known.assign(seconds=known.get("seconds", np.nan)).loc[cases]


def by_design(rows: pd.DataFrame) -> pd.DataFrame:
    how = dict.fromkeys(rows, "mean") | {"seconds": "median"}
    return rows.groupby("design", sort=False).agg(how)


if __name__ == "__main__":
    samples = int(sys.argv[1]) if sys.argv[1:] else 20
    cases = [(name, seed) for name in sys.argv[2:] or DESIGNS for seed in range(samples)]
    theirs = by_design(recorded_grf(cases))
    for name, learner in LEARNERS.items():
        own = by_design(run(partial(ours, learner), cases))
        table = (own / theirs)[["error", "regret"]].assign(
            slope=own["covariance"] / own["variance"],
            seconds=own["seconds"],
            faster=theirs["seconds"] / own["seconds"],
        )
        print(f"\n{name}\n{table.round(2).to_string()}")
        for group, designs in GROUPS.items():
            logs = np.log(table.loc[table.index.isin(list(designs)), ["error", "regret"]])
            print(f"Geometric means, {group}: {np.exp(logs.mean()).round(3).to_dict()}", flush=True)
