"""Run every learner and evaluate on one design, and set each result beside its truth."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from bjq_py import (
    AutoLearner,
    ContrastLearner,
    Design,
    OutcomeWeightedLearner,
    PolicyTree,
    QLearner,
    RestrictedMean,
    WeightedQLearner,
    evaluate,
)
from bjq_py.exceptions import DataWarning, ImputationWarning, RedundantCovariateWarning

MODELS = ["linear", "twin", "tree", "spline", "cox", "forest"]
_ABOUT_THE_DATA = {DataWarning, ImputationWarning, RedundantCovariateWarning}


def learners(design):
    """Each one that serves the design, with the advised settings. The second model takes turns."""
    own = {"objective": design.objective, "random_state": design.seed}
    advised = design.advised
    propensity, censoring = advised.values()
    method = "cox" if censoring == "cox" else None
    found = {
        "AutoLearner": AutoLearner(**own, **advised),
        "PolicyTree": PolicyTree(**own, **advised),
        "ContrastLearner": ContrastLearner(**own, propensity=propensity, pseudo_values=method),
    }
    if not design.competing:
        models = ["componentwise", MODELS[design.seed // 2 % len(MODELS)]]
        found |= {f"QLearner({model})": QLearner(model, **own) for model in models}
        if (design.n_stages, design.n_arms) == (1, 2):
            found["OutcomeWeightedLearner"] = OutcomeWeightedLearner(**own, propensity=propensity)
    if isinstance(design.objective, RestrictedMean):
        found["WeightedQLearner"] = WeightedQLearner(**own, censoring=censoring)
    return found


def evaluated(design, trial):
    """The name of the learner that is evaluated, the result, and the kinds of warning."""
    name = "ContrastLearner" if design.competing else "QLearner(componentwise)"
    run = partial(evaluate, learners(design)[name], trial, random_state=0, **design.advised)
    return name, *_noting_warnings(run)


def results(design, n_new=20_000):
    """One row for each estimate, with its truth, a standard error, and the warnings it came with.

    A regime's estimate is its true value, and its truth the best fixed value, if that is better.
    """
    trial = design.trial()
    follow = partial(_outcomes, design, n_new)
    # QLearner and WeightedQLearner can read these only there.
    trial.design = Design(**design.advised)
    evaluated_name, result, warned = evaluated(design, trial)
    table = result.table
    rows = []
    truths = pd.Series({name: follow(_read(name))[1].mean() for name in table.index[1:]})
    better = min if design.competing else max
    best_fixed = better(truths.iloc[:-1])
    for name, learner in learners(design).items():
        regime, own = _noting_warnings(partial(learner.fit, trial))
        value = follow(regime.recommend)[1].mean()
        rows.append((name, "regime", value, better(value, best_fixed), result.std_error, own))
        if name == evaluated_name:
            truths["regime"] = value
        for arm in trial.arms() if hasattr(regime, "q_values") else []:
            mean, truth = _mean_q(follow, regime, arm)
            noise = table.loc[table.index.str.startswith(f"always {arm}"), "std_error"].min()
            rows.append((name, f"mean Q of {arm}", mean, truth, noise, own))
    for name, row in table.iterrows():
        rows.append(("evaluate", name, row["value"], truths[name], row["std_error"], warned))
    columns = ["source", "result", "estimate", "truth", "std_error", "warnings"]
    found = pd.DataFrame(rows, columns=columns)
    error = abs(found["estimate"] - found["truth"])
    is_off = (error > 0.03 * found["truth"]) & (error > 4 * found["std_error"])
    return found.assign(is_off=is_off, claims_gain=result.beats_best_fixed)


def _noting_warnings(call):
    """Those about the data alone are no warning of a wrong result."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        result = call()
    kinds = {each.category for each in caught} - _ABOUT_THE_DATA
    return result, " ".join(sorted(kind.__name__ for kind in kinds))


def _outcomes(design, n, rule):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return design.outcomes(rule, n)


def _mean_q(follow, regime, arm):
    """The regime's mean for new patients who start on this arm, and what they then get from it."""
    frame, outcome = follow(lambda f, k: regime.recommend(f, k) if k > 1 else [arm] * len(f))
    return _noting_warnings(partial(regime.q_values, frame))[0][arm].mean(), outcome.mean()


def _read(strategy):
    """The rule that a row's name spells, such as "always A, then B if responded2=1 or A if ..."."""
    steps = strategy.removeprefix("always ").split(", then ")

    def rule(frame, k):
        if strategy == "observed" or k > len(steps):
            return None
        arms = np.full(len(frame), "A", dtype=object)
        for option in steps[k - 1].split(" or "):
            arm, _, conditions = option.partition(" if ")
            meant = np.ones(len(frame), dtype=bool)
            for key, level in (each.split("=") for each in conditions.split(" and ") if each):
                meant &= frame[key] == (level if level.isalpha() else float(level))
            arms[meant] = arm
        return arms

    return rule
