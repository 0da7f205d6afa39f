"""Every learner on every scenario. Prints that table of docs/results.md.

Usage: learners.py [REPLICATES] [LEARNER ...]
"""

import sys
import time
import warnings
from functools import partial

import pandas as pd
from joblib import Parallel, delayed
from scenarios import SCENARIOS

from bjq_py import (
    AutoLearner,
    ContrastLearner,
    OutcomeWeightedLearner,
    PolicyTree,
    QLearner,
    RestrictedMean,
    SurvivalAt,
    WeightedQLearner,
)
from bjq_py.tables import widen

BOOSTED = ["adaptive", "linear", "componentwise", "twin", "lasso", "scad", "tree", "spline"]
MODELS = [*BOOSTED, "cox", "forest"]
LEARNERS = {
    "AutoLearner": AutoLearner,
    "PolicyTree": PolicyTree,
    'PolicyTree("auto")': partial(PolicyTree, "auto"),
    "one arm": partial(PolicyTree, 0),
    **{model: partial(QLearner, model) for model in MODELS},
    "ContrastLearner": ContrastLearner,
    "OutcomeWeightedLearner": OutcomeWeightedLearner,
    "WeightedQLearner": WeightedQLearner,
}
# With any other objective, these get their default one.
ONLY = {"ContrastLearner": RestrictedMean | SurvivalAt, "WeightedQLearner": RestrictedMean}


def replicate(names, scenario, seed) -> list[dict]:
    warnings.simplefilter("ignore")
    trial, objective, judge = SCENARIOS[scenario](seed)
    rows = []
    for name in names:
        if name == "OutcomeWeightedLearner" and len(trial.stages) > 1:
            continue
        learner = LEARNERS[name](objective=objective, random_state=seed)
        if not isinstance(objective, ONLY.get(name, object)):
            learner.set_params(objective=None)
        began = time.process_time()
        learner.fit(trial)
        seconds = time.process_time() - began
        rows.append(
            {"learner": name, "scenario": scenario, "score": judge(learner), "seconds": seconds}
        )
    return rows


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 200
    names = sys.argv[2:] or list(LEARNERS)
    tasks = (
        delayed(replicate)(names, each, seed) for each in SCENARIOS for seed in range(replicates)
    )
    found = pd.DataFrame([row for rows in Parallel(-1)(tasks) for row in rows])
    groups = found.groupby(["learner", "scenario"], sort=False)
    for table in (groups["score"].mean(), groups["score"].sem(), groups["seconds"].median()):
        print(widen(table).round(3).to_string(), end="\n\n")
