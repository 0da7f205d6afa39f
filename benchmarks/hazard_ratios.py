"""The size and power of the tests of a hazard ratio's modifiers. Prints docs/results.md's table.

Usage: hazard_ratios.py [TRIALS [DESIGN ...]]

The rival is a Cox model with every covariate and one interaction at a time, with Wald's test and
Bonferroni's correction.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm

from bjq_py import RestrictedMean, compare_arms
from bjq_py.survival.censored import Censored
from bjq_py.survival.cox_inference import CoxSample

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers.markers import COVARIATES, Markers

BONFERRONI = norm.isf(0.025 / len(COVARIATES))
DESIGNS = {
    "linear prognosis": Markers(),
    "curved prognosis": Markers("curved"),
    "skewed prognosis, 3000 patients": Markers("skewed", effect=-0.7, n=3000),
    "a delayed effect": Markers(effect=-0.9, delayed=True),
    "a cohort": Markers(confounding=0.4),
    "a cohort with poor overlap": Markers(confounding=1.5),
    "a linear marker": Markers(marker="linear", size=0.32),
    "a threshold at the median": Markers(marker="median", size=0.32),
    "a threshold at the top quarter": Markers(marker="top quarter", size=0.32),
    "a U shape": Markers(marker="U", size=0.32),
}


def cox_finds(trial, names) -> bool:
    frame = trial.frame
    times = Censored.from_events(frame["time"].to_numpy(), frame["event"].to_numpy())
    sample = CoxSample(times, np.zeros(len(frame), dtype=int))
    X = frame[["arm", *COVARIATES]].to_numpy(float)
    fits = (sample.fit(np.column_stack([frame["arm"] * frame[name], X])) for name in names)
    return any(abs(fit.coef[0]) > BONFERRONI * fit.std_error[0] for fit in fits)


def one(design: Markers, seed: int) -> dict:
    """Whether each test finds the true marker, or where there is none, any."""
    warnings.simplefilter("ignore")
    trial = design.trial(seed)
    names = COVARIATES if design.marker == "none" else ["x1"]
    modifiers = compare_arms(trial, objective=RestrictedMean(24), random_state=seed).modifiers
    ours = modifiers.loc[names, "adjusted_p_value"].min() <= 0.05
    return {"ours": ours, "Cox": cox_finds(trial, names)}


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    for name in sys.argv[2:] or DESIGNS:
        rows = Parallel(-1)(delayed(one)(DESIGNS[name], seed) for seed in range(count))
        ours, cox = pd.DataFrame(rows).mean()
        print(f"{name}: ours {ours:.3f}, Cox {cox:.3f}, ratio {ours / cox:.2f}", flush=True)
