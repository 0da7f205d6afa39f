"""Treatment effects in real tables of covariates. Prints the figures of docs/results.md.

Usage: cohorts.py ROWS.csv [DESIGNS] [FIRST SEED]

BJQ_DATA must name the folder with rhc.csv, IST.rda and byar_prostate.csv. Each design's row is
added to ROWS.csv as it comes, and a design that is there already is not run again.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from bjq_py import treatment_effects
from bjq_py.exceptions import AssumptionWarning, WeightWarning

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers.cohorts import Cohort


def one(seed: int) -> dict:
    warnings.simplefilter("ignore")
    cohort = Cohort.drawn(seed)
    trial, truth, crude_bias = cohort.simulate(Path(os.environ["BJQ_DATA"]))
    effects = treatment_effects(
        trial, objective=cohort.objective, population=cohort.population, random_state=seed
    )
    doubts = {
        finding.kind
        for finding in effects.findings
        if issubclass(finding.category, AssumptionWarning | WeightWarning)
    }
    figures = effects.average.iloc[0][["estimate", "std_error", "low", "high"]]
    return {
        **vars(cohort),
        **figures,
        "truth": truth,
        "crude_bias": crude_bias,
        "p_varies": effects.p_value,
        "warnings": "|".join(sorted(doubts)),
    }


def summary(rows: pd.DataFrame) -> pd.Series:
    error = rows["estimate"] - rows["truth"]
    crude = rows["crude_bias"] / rows["std_error"]
    z = error / rows["std_error"]
    quiet = rows["warnings"].isna()
    covers = rows["truth"].between(rows["low"], rows["high"])
    # The slope of the error on the crude bias, both in standard errors.
    squares = (crude**2).sum()
    figures = {
        "designs": len(rows),
        "bias left": (z * crude).sum() / squares,
        "its std error": np.sqrt(1 / squares),
        "coverage if unwarned": covers[quiet].mean(),
        "4 SE off, unwarned": (abs(z[quiet]) > 4).sum(),
        "warned": 1 - quiet.mean(),
        "false variation": (rows.loc[rows["effect"] == "none", "p_varies"] <= 0.05).mean(),
    }
    return pd.Series(figures)


def show(rows: pd.DataFrame) -> None:
    print(summary(rows).round(3).to_string())
    features = ["table", "allocation", "site_size", "clustered", "blanks", "dropout", "leaving"]
    for feature in [*features, "few_events", "population"]:
        by_level = {level: summary(own) for level, own in rows.groupby(feature)}
        print(f"\n{feature}\n{pd.DataFrame(by_level).T.round(3).to_string()}")
    print(f"\n{rows['warnings'].value_counts().to_string()}")


if __name__ == "__main__":
    path = Path(sys.argv[1])
    count = int(sys.argv[2]) if sys.argv[2:] else 400
    first = int(sys.argv[3]) if sys.argv[3:] else 0
    done = set(pd.read_csv(path)["seed"]) if path.exists() else set()
    seeds = [seed for seed in range(first, first + count) if seed not in done]
    for row in Parallel(-1, return_as="generator_unordered")(map(delayed(one), seeds)):
        pd.DataFrame([row]).to_csv(path, mode="a", header=not path.exists(), index=False)
    with np.errstate(divide="ignore", invalid="ignore"):
        show(pd.read_csv(path))
