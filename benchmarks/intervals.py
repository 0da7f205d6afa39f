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

from bjq_py import BuckleyJames, QLearner, RestrictedMean, Trial, evaluate
from bjq_py.checks.warning import collecting
from bjq_py.nuisance.diagnostics.assumptions import check_design, remedy_if_random
from bjq_py.trial.training import Training

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers import confounded
from helpers.cate_designs import OBSERVATIONAL
from helpers.designs import Design
from helpers.sweep import evaluated
from helpers.worlds import World

TRIALS = 400
PATIENTS = 500
OBJECTIVE = RestrictedMean(12)
LEARNER = QLearner(objective=OBJECTIVE)
RIGHT_WEIGHTS = {"propensity": LogisticRegression(), "censoring": "cox"}


def over_trials(function, trials=TRIALS) -> pd.DataFrame:
    def quietly(seed):
        warnings.simplefilter("ignore")
        return function(seed)

    return pd.DataFrame(Parallel(-1)(delayed(quietly)(seed) for seed in range(trials)))


def coverage() -> pd.DataFrame:
    """A learner's truth is the mean true value of the regimes learned on the folds."""

    def one(world, options, always_1, seed):
        trial = world.trial(PATIENTS, seed)
        folds = np.arange(PATIENTS) % 5
        folds = 5 if "repeats" in options else folds
        result = evaluate(LEARNER, trial, folds=folds, random_state=seed, **options)
        dealt = result.held_out.cross_fit.fold_of
        parts = (trial.take(np.flatnonzero(own != fold)) for own in dealt for fold in range(5))
        regimes = enumerate(clone(LEARNER).fit(part) for part in parts)
        truth = np.mean([world.value(each, OBJECTIVE, 20_000, (seed, i)) for i, each in regimes])
        regime = result.table.iloc[0]
        fixed = result.table.iloc[-2]
        return {
            "learner": regime["low"] <= truth <= regime["high"],
            "always 1": fixed["low"] <= always_1 <= fixed["high"],
            "difference": fixed["difference_low"] <= truth - always_1 <= fixed["difference_high"],
        }

    designs = {
        "one stage": (World(), {}),
        "one stage, three repeats": (World(), {"repeats": 3}),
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
        rule = [1] * n_stages
        truth = world.value([1] * n_stages, OBJECTIVE, 4_000_000)

        def one(seed, world=world, rule=rule):
            trial = world.trial(2 * PATIENTS, seed)
            run = partial(evaluate, rule, trial, objective=OBJECTIVE, folds=2, random_state=seed)
            return {name: run(**options).value for name, options in settings.items()}

        errors = 100 * (over_trials(one, trials) / truth - 1)
        rows[n_stages, "bias"] = errors.mean()
        rows[n_stages, "error"] = errors.sem()
    return pd.DataFrame(rows)


def incomplete_confounder(trials=200) -> pd.DataFrame:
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
    return pd.DataFrame(
        {d: over_trials(partial(one, d, d.effect()), trials).mean() for d in designs}
    ).T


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


def false_claims_in_hard_designs(trials=100) -> pd.Series:
    def one(design, replicate):
        return evaluated(design, design.trial(replicate))[1].beats_best_fixed

    null = partial(Design, n=600, effect="none")
    designs = [
        null(clusters="whole"),
        null(n_stages=2, again="first arm", dropout="by arm"),
        null(n_arms=3, competing=True),
        null(allocation="confounded", cured=True),
        null(n_arms=4, visits=True, at_a_time=True),
    ]
    return pd.Series({str(d): over_trials(partial(one, d), trials)[0].mean() for d in designs})


def observational(trials=200) -> pd.DataFrame:
    """The arms' difference in 3000 patients, where no linear model fits the weights."""

    def one(design, truth, seed):
        options = {"propensity": "auto", "censoring": "auto", "random_state": seed}
        result = evaluate(1, design.trial(seed), objective=design.objective, **options)
        row = result.table.loc["always 0"]
        return {
            "bias": row["difference"] - truth,
            "std_error": row["difference_std_error"],
            "coverage": row["difference_low"] <= truth <= row["difference_high"],
            "imbalance": any("predict" in each for each in result.warnings),
            "poor overlap": any(
                finding.kind in ("poor overlap", "raised propensity scores")
                for finding in result.findings
            ),
        }

    rows = {}
    for name, design in OBSERVATIONAL.items():
        truth = np.mean([design.new_patients(seed, 10_000)[1] @ [-1, 1] for seed in range(20)])
        rows[name] = {"truth": truth, **over_trials(partial(one, design, truth), trials).mean()}
    return pd.DataFrame(rows).T


def clinics(trials=1000) -> pd.DataFrame:
    """The coverage with 40 clinics of 15 patients, randomized by clinic."""
    design = Design(n=600, clusters="whole", effect="constant")
    a, b = (design.outcomes(lambda *_, arm=arm: [arm], 2_000_000)[1].mean() for arm in "AB")

    def one(cluster, replicate):
        trial = design.trial(replicate)
        trial = Trial(trial.frame, "time", "event", stages=trial.stages, cluster=cluster)
        row = evaluate("A", trial, objective=OBJECTIVE, random_state=replicate).table.loc[
            "always B"
        ]
        return {
            "an arm": row["low"] <= b <= row["high"],
            "difference": row["difference_low"] <= a - b <= row["difference_high"],
        }

    runs = {"cluster=": ("clinic", trials), "ignored": (None, trials // 5)}
    return pd.DataFrame(
        {name: over_trials(partial(one, c), n).mean() for name, (c, n) in runs.items()}
    ).T


def false_alarms(trials=1000) -> pd.DataFrame:
    """How often each check of an assumption speaks where that holds."""

    def one(design, replicate):
        training = Training.of(design.trial(replicate), OBJECTIVE, replicate)
        with collecting() as findings:
            check_design(training, censoring=remedy_if_random(training))
        kinds = [finding.kind for finding in findings]
        return {"balance": "imbalance" in kinds, "censoring": "informative censoring" in kinds}

    designs = [
        Design(n=100),
        Design(n=2000),
        Design(n=500, n_arms=4, allocation="unequal", dropout="by arm"),
        Design(n=500, n_stages=3, again="responders", visits=True),
        Design(n=600, clusters="whole", missing=True),
    ]
    return pd.DataFrame({str(d): over_trials(partial(one, d), trials).mean() for d in designs}).T


def print_tables(tables, names):
    for table in (each for each in tables if each.__name__ in names or not names):
        print(f"\n{table.__name__}\n{table().round(3).to_string()}", flush=True)


if __name__ == "__main__":
    tables = [
        coverage,
        double_robustness,
        incomplete_confounder,
        observational,
        clinics,
        false_claims,
        false_claims_in_hard_designs,
        false_alarms,
    ]
    print_tables(tables, sys.argv[1:])
