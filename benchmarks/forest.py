"""The forest against R's ranger, and the default outcome weighted learner's regret."""

import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from lifelines.utils import concordance_index

from bjq_py import GeometricMean, OutcomeWeightedLearner, SurvivalForest
from bjq_py.rbridge.session import call_r
from bjq_py.studies.weighted_designs import Scenario
from bjq_py.validation import inputs


def concordance() -> pd.DataFrame:
    """Means over five folds, with each side's defaults."""
    rows = {}
    for name, fold in product(["gbsg2", "rossi", "lung", "actg175_0"], range(5)):
        data = inputs.survival(inputs.load_table(name))
        out = np.arange(len(data["time"])) % 5 == fold
        x, time, event = (data[key][~out] for key in ("x", "time", "event"))
        arguments = {"x": x, "time": time, "event": event, "newx": data["x"][out]}
        predicted = {
            "ours": SurvivalForest(random_state=0).fit(x, (time, event)).predict(data["x"][out]),
            "ranger": call_r(Path(__file__).with_name("ranger.R"), "ranking", arguments),
        }
        rows[name, fold] = {
            side: concordance_index(data["time"][out], values, data["event"][out])
            for side, values in predicted.items()
        }
    return pd.DataFrame(rows).T.groupby(level=0).mean().round(3)


def regret(replicates: int = 200) -> pd.DataFrame:
    settings = {
        "default": {},
        "residuals=False": {"residuals": False},
        "gaussian": {"kernel": "gaussian"},
    }

    def one(seed):
        warnings.simplefilter("ignore")
        learner = OutcomeWeightedLearner(objective=GeometricMean(), random_state=seed)
        return {
            (name, number): Scenario(number).regret(
                type(learner)(**learner.get_params() | own).fit(Scenario(number).trial(200, seed))
            )
            for (name, own), number in product(settings.items(), range(1, 5))
        }

    found = pd.DataFrame(Parallel(-1)(delayed(one)(seed) for seed in range(replicates)))
    return found.agg(["mean", "sem"]).T.round(1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for table in (concordance, regret):
        print(f"\n{table.__name__}\n{table().to_string()}", flush=True)
