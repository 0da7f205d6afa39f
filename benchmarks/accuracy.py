"""How close Q-learning comes to known truths. Prints the tables of docs/results.md."""

import sys
import warnings
from itertools import product, starmap
from pathlib import Path

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time

from bjq_py import GeometricMean, QLearner, RestrictedMean, SurvivalAt, datasets

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers import shapes
from helpers.journeys import Journey, mean_q

MODELS = ["linear", "componentwise", "twin", "lasso", "scad", "tree", "spline", "cox"]


def actg175() -> pd.DataFrame:
    trial = datasets.actg175_trial()
    rows = {
        "Kaplan-Meier": [
            restricted_mean_survival_time(KaplanMeierFitter().fit(arm["days"], arm["cens"]), 1000)
            for _, arm in trial.frame.groupby("arms")
        ]
    }
    for model in MODELS:
        regime = QLearner(model, objective=RestrictedMean(1000), random_state=0).fit(trial)
        rows[model] = regime.q_values(trial).mean().tolist()
    return pd.DataFrame(rows).T.round(1)


def decision_accuracy(replicates: int = 100) -> pd.Series:
    found = []
    for seed in range(replicates):
        simulated = datasets.simulate_cd4_trial(500, random_state=seed)
        regimes = {m: QLearner(m, random_state=seed).fit(simulated.trial) for m in MODELS}
        best = simulated.best_arm()
        found.append({m: np.mean(r.recommend(simulated.trial) == best) for m, r in regimes.items()})
    return pd.DataFrame(found).mean().round(3)


def censored_before_a_decision(replicates: int = 5) -> pd.DataFrame:
    """The least and the greatest percentage error of an arm's mean Q, over twelve designs."""
    designs = [Journey(*each) for each in product((2, 3), ("race", "visit", "linked"), (0, 1))]
    learners = {
        (model, recursion, str(objective)): QLearner(
            model, objective=objective, recursion=recursion, random_state=0
        )
        for model, recursion, objective in [
            *(
                (model, "corrected", RestrictedMean(20))
                for model in ("componentwise", "tree", "cox")
            ),
            ("componentwise", "corrected", SurvivalAt(10)),
            ("componentwise", "corrected", GeometricMean(20)),
            ("componentwise", "paper", RestrictedMean(20)),
        ]
    }
    errors = {key: [] for key in learners}
    for design in designs:
        trials = [design.trial(20_000, seed) for seed in range(replicates)]
        for key, learner in learners.items():
            found = np.mean([mean_q(learner.fit(trial), trial) for trial in trials], axis=0)
            errors[key].extend(100 * (found / design.truth(learner.objective) - 1))
    return pd.DataFrame(errors).agg(["min", "max"]).T.round(1)


def first_arm_shapes(replicates: int = 10) -> pd.DataFrame:
    """The least and the greatest percentage error of a first arm's mean Q, over eight designs."""
    designs = product(("cured", "crossing"), (0.0, 0.6), (False, True))
    errors = {}
    for design, seed in product(starmap(shapes.Shapes, designs), range(replicates)):
        trial, truth = design.trial_and_truth(10_000, seed)
        for model in [*MODELS, "forest"]:
            regime = QLearner(model, objective=shapes.OBJECTIVE, random_state=seed).fit(trial)
            for arm, ratio in (regime.q_values(trial).mean() / truth).items():
                errors.setdefault(model, {})[str(design), arm, seed] = 100 * (ratio - 1)
    errors = pd.DataFrame(errors)
    table = errors.groupby(level=[0, 1]).mean().agg(["min", "max"]).T.round(1)
    return table.assign(single_trials_within_2=(errors.abs() <= 2).mean().round(2))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = [actg175, decision_accuracy, censored_before_a_decision, first_arm_shapes]
    for table in (each for each in tables if each.__name__ in sys.argv or len(sys.argv) == 1):
        print(f"\n{table.__name__}\n{table().to_string()}", flush=True)
