"""Whether compare_strategies can be believed. Prints that table of docs/results.md.

Usage: strategies.py [TRIALS]
"""

import sys
from functools import partial

from intervals import over_trials

from bjq_py import RestrictedMean, compare_strategies

from helpers.smarts import Smart

NULLS = {
    "300 patients, 4 regimes": Smart(n=300),
    "300 patients, 8 regimes": Smart(n=300, all_again=True),
    "1000 patients, 4 regimes": Smart(n=1000),
    "1000 patients, 8 regimes": Smart(n=1000, all_again=True),
}


def one(design: Smart, seed: int) -> dict:
    result = compare_strategies(design.trial(seed), objective=RestrictedMean(12), random_state=seed)
    table = result.table
    truth = design.restricted_mean("A", "C", 12)
    return {
        "test of the values": result.p_value <= 0.05,
        "log-rank test": result.log_rank_p_value <= 0.05,
        "coverage": ((table["low"] <= truth) & (truth <= table["high"])).mean(),
        "kept as perhaps the best": table["may_be_best"].mean(),
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    for name, design in NULLS.items():
        rates = over_trials(partial(one, design), count).mean()
        print(f"{name}: {rates.round(3).to_dict()}", flush=True)
