"""Whether evaluate can be believed. Prints the tables of docs/results.md."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from bjq_py import BuckleyJames, QLearner, RestrictedMean, evaluate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers import confounded
from helpers.worlds import World

TRIALS, PATIENTS, OBJECTIVE = 400, 500, RestrictedMean(12)
LEARNER = QLearner(objective=OBJECTIVE)
RIGHT_WEIGHTS = {"propensity": LogisticRegression(), "censoring": "cox"}


def over_trials(function, trials=TRIALS) -> pd.DataFrame:
    def quietly(seed):
        warnings.simplefilter("ignore")
        return function(seed)

    return pd.DataFrame(Parallel(-1)(delayed(quietly)(seed) for seed in range(trials)))


def coverage() -> pd.DataFrame:
    """A learner's truth is the mean true value of the regimes learned on the five folds."""

    def one(world, options, always_1, seed):
        trial, folds = world.trial(PATIENTS, seed), np.arange(PATIENTS) % 5
        result = evaluate(LEARNER, trial, folds=folds, random_state=seed, **options)
        parts = (trial.take(np.flatnonzero(folds != fold)) for fold in range(5))
        regimes = enumerate(clone(LEARNER).fit(part) for part in parts)
        truth = np.mean([world.value(each, OBJECTIVE, 20_000, (seed, i)) for i, each in regimes])
        regime, fixed = result.table.iloc[0], result.table.iloc[-2]
        return {
            "learner": regime["low"] <= truth <= regime["high"],
            "always 1": fixed["low"] <= always_1 <= fixed["high"],
            "difference": fixed["difference_low"] <= truth - always_1 <= fixed["difference_high"],
        }

    designs = {
        "one stage": (World(), {}),
        "two stages": (World(2), {}),
        "confounded": (World(confounded=True), {"propensity": LogisticRegression()}),
        "censoring follows x": (World(censoring_follows_x=True), {"censoring": "cox"}),
    }
    return pd.DataFrame(
        {
            name: over_trials(partial(one, w, options, w.value([1] * w.n_stages, OBJECTIVE))).mean()
            for name, (w, options) in designs.items()
        }
    ).T


def double_robustness(trials=300) -> pd.DataFrame:
    """The percentage bias, and its standard error, with confounding and informative censoring."""
    flat = BuckleyJames(n_steps=0)
    settings = {
        "outcome model wrong": {"outcome_model": flat, **RIGHT_WEIGHTS},
        "weights wrong": {"outcome_model": "linear"},
        "both wrong": {"outcome_model": flat},
    }
    rows = {}
    for n_stages in (1, 2):
        world = World(n_stages, confounded=True, censoring_follows_x=True)
        rule, truth = [1] * n_stages, world.value([1] * n_stages, OBJECTIVE, 4_000_000)

        def one(seed, world=world, rule=rule):
            trial = world.trial(2 * PATIENTS, seed)
            run = partial(evaluate, rule, trial, objective=OBJECTIVE, folds=2, random_state=seed)
            return {name: run(**options).value for name, options in settings.items()}

        errors = 100 * (over_trials(one, trials) / truth - 1)
        rows[n_stages, "bias"], rows[n_stages, "error"] = errors.mean(), errors.sem()
    return pd.DataFrame(rows)


def incomplete_confounder() -> pd.DataFrame:
    """The arms' difference in 1000 patients, of whom about 30% lack the confounder."""

    def one(design, truth, seed):
        options = {"objective": confounded.OBJECTIVE, "propensity": "logistic"}
        result = evaluate(1, design.trial(2 * PATIENTS, seed), random_state=seed, **options)
        row = result.table.loc["always 0"]
        covered = row["difference_low"] <= truth <= row["difference_high"]
        return {"truth": truth, "mean": row["difference"], "coverage": covered}

    designs = [
        *map(confounded.IncompleteConfounder, ["nothing", "covariate", "arm", "outcome"]),
        *(confounded.IncompleteConfounder(kind=kind) for kind in ("binary", "category")),
    ]
    return pd.DataFrame({d: over_trials(partial(one, d, d.effect())).mean() for d in designs}).T


def false_claims() -> pd.Series:
    def one(world, seed):
        return evaluate(LEARNER, world.trial(PATIENTS, seed), random_state=seed).beats_best_fixed

    worlds = {
        "two equal arms": World(benefit=0, heterogeneity=0),
        "one arm slightly better": World(benefit=0.1, heterogeneity=0),
        "two stages, equal arms": World(2, benefit=0, heterogeneity=0),
        "real heterogeneity (power)": World(),
    }
    return pd.Series({name: over_trials(partial(one, w))[0].mean() for name, w in worlds.items()})


if __name__ == "__main__":
    tables = [coverage, double_robustness, incomplete_confounder, false_claims]
    for table in (each for each in tables if each.__name__ in sys.argv or len(sys.argv) == 1):
        print(f"\n{table.__name__}\n{table().round(3).to_string()}", flush=True)
