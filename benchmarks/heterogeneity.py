"""Whether treatment_effects can be believed. Prints those tables of docs/results.md.

Usage: heterogeneity.py [TABLE ...]
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from intervals import over_trials, print_tables
from scipy import special
from sklearn.base import clone

from bjq_py import (
    PolicyTree,
    QLearner,
    RestrictedMean,
    SurvivalAt,
    Trial,
    evaluate,
    treatment_effects,
)

from helpers.designs import Design
from helpers.effects import OBJECTIVE, KnownEffects, survival_at

NULLS = {
    "no effect": KnownEffects(),
    "strong prognosis, constant gain": KnownEffects(prognosis=2, gain=1.5),
    "the same, 200 patients, 1:3": KnownEffects(200, prognosis=2, gain=1.5, allocation="unequal"),
    "four arms": KnownEffects(800, 4, prognosis=1, gain=1.5),
    "confounded": KnownEffects(prognosis=1, gain=1, allocation="confounded"),
    "randomized in clinics": KnownEffects(prognosis=1, gain=1, allocation="in clinics"),
    "randomized by clinic": KnownEffects(prognosis=1, gain=1, allocation="by clinic"),
}
OTHER_NULLS = {
    "incidence, three arms": (Design(n=600, n_arms=3, competing=True, effect="none"), 1),
    "survival, missing confounder": (
        Design(n=600, at_a_time=True, missing=True, allocation="confounded", effect="none"),
        1,
    ),
    "second of two stages": (Design(n=600, n_stages=2, again="responders", effect="none"), 2),
}


def effects_of(design, seed):
    return treatment_effects(
        design.trial(seed), objective=OBJECTIVE, random_state=seed, **design.advised
    )


def covers(table, truth):
    """Where there is an interval."""
    return ((table["low"] <= truth) & (truth <= table["high"]))[table["low"].notna()].mean()


def nulls() -> pd.DataFrame:
    """How often the test rejects, and the intervals cover, where the effect is the same for all."""

    def one(design, seed):
        if isinstance(design, KnownEffects):
            effects = effects_of(design, seed)
            gain = design.gain / (design.n_arms - 1)
            tables = effects.average, effects.by("x0"), effects.by("site"), effects.by_risk()
            found = [covers(each, gain * each.index.get_level_values("arm")) for each in tables]
        else:
            design, stage = design
            effects = treatment_effects(
                design.trial(seed),
                objective=design.objective,
                stage=stage,
                random_state=seed,
                **design.advised,
            )
            tables = effects.average, effects.by("x"), effects.by("stratum"), effects.by_risk()
            found = [covers(each, 0) for each in tables]
        return {
            "rejects": effects.p_value <= 0.05,
            "names a modifier": effects.modifiers["adjusted_p_value"].min() <= 0.05,
            **dict(zip(["average", "quartiles", "levels", "risk"], found, strict=True)),
        }

    designs = NULLS | OTHER_NULLS
    return pd.DataFrame(
        {name: over_trials(partial(one, d)).mean() for name, d in designs.items()}
    ).T


def rare_markers() -> pd.Series:
    """How often the test rejects with few events, and ten markers that are rare and idle."""

    def one(n, risks, prevalence, objective, seed):
        rng = np.random.default_rng([seed, 17])
        arm = rng.integers(2, size=n)
        death = rng.exponential(12 / -np.log1p(-np.array(risks)[arm]))
        censoring = rng.uniform(12, 30, n)
        X = pd.DataFrame(rng.random((n, 10)) < prevalence).add_prefix("marker")
        X["age"] = rng.normal(size=n)
        frame = X.assign(arm=arm, time=np.minimum(death, censoring), event=death <= censoring)
        trial = Trial(frame, "time", "event", "arm", list(X))
        effects = treatment_effects(trial, objective=objective, random_state=seed)
        return {"rejects": effects.p_value <= 0.05}

    designs = {
        "risks of 4% and 2%": (3000, (0.04, 0.02), 0.03, SurvivalAt(12)),
        "risks of 1.5% and 0.5%": (4000, (0.015, 0.005), 0.05, SurvivalAt(12)),
        "risks of 7% and 3%": (2000, (0.07, 0.03), 0.02, RestrictedMean(12)),
    }
    rates = {name: over_trials(partial(one, *d))["rejects"].mean() for name, d in designs.items()}
    return pd.Series(rates)


def shapes() -> pd.DataFrame:
    """Where the effect varies: the power, the first row of modifiers, and subgroups' coverage."""

    def one(design, by, truth, seed):
        effects = effects_of(design, seed)
        table = effects.by(by, None if by == "site" else [-1, 0, 1]).droplevel("arm")
        return {
            "rejects": effects.p_value <= 0.05,
            "named first": effects.modifiers.index[0] == by,
            "subgroups cover": covers(table, truth),
        }

    rows = {}
    for shape in ("trend", "step", "curve", "level", "many"):
        design = KnownEffects(1000, shape=shape, size=2)
        x = design.covariates(2_000_000, np.random.default_rng(0))
        by = "x1"
        groups = np.searchsorted([-1, 0, 1], x[by])
        if shape == "level":
            by = "site"
            groups = x["site"]
        truth = pd.Series(design.means(x) @ [-1, 1]).groupby(groups).mean().to_numpy()
        rows[shape] = over_trials(partial(one, design, by, truth)).mean()
    return pd.DataFrame(rows).T


def cox_p_value(time, event, X):
    """Wald's, for the last column, by Newton's method. The times have no ties."""
    order = np.argsort(-time)
    X = X[order]
    event = event[order]
    coef = np.zeros(X.shape[1])
    for _ in range(6):
        risk = np.exp(X @ coef)
        at_risk = np.cumsum(risk)
        means = (np.cumsum(risk[:, None] * X, axis=0) / at_risk[:, None])[event]
        expected = risk * np.cumsum((event / at_risk)[::-1])[::-1]
        covariance = np.linalg.inv((X.T * expected) @ X - means.T @ means)
        coef += covariance @ (X.T @ (event - expected))
    return 2 * special.ndtr(-abs(coef[-1]) / np.sqrt(covariance[-1, -1]))


def proportional(size, x, arm, rng):
    risk = 0.5 * x[:, 0] + 0.3 * x[:, 1] - 0.3 * x[:, 2] + arm * (-0.2 + size * x[:, 1])
    return 8 * (rng.exponential(size=len(arm)) / np.exp(risk)) ** (1 / 1.3)


def crossing(x, arm, rng):
    """The arms share a median. The higher x1, the more arm 1 trades early deaths for late ones."""
    spread = 0.8 * np.exp(-0.4 * arm * np.clip(x[:, 1], -2, 2))
    return 8 * np.exp(0.3 * x[:, 0] + spread * rng.normal(size=len(arm)))


def power() -> pd.DataFrame:
    """With one true modifier among 15, beside a Cox interaction test of each, with Bonferroni."""

    def one(lifetimes, binary, follow_up, objective, seed, n=800):
        rng = np.random.default_rng([seed, 16])
        x = rng.normal(size=(n, 15))
        arm = rng.integers(2, size=n)
        x[:, 1] = np.sign(x[:, 1]) if binary else x[:, 1]
        death = lifetimes(x, arm, rng)
        censoring = rng.uniform(*follow_up, n)
        time = np.minimum(death, censoring)
        event = death <= censoring
        frame = pd.DataFrame(x).assign(arm=arm, time=time, event=event)
        trial = Trial(frame, "time", "event", "arm", range(15))
        effects = treatment_effects(trial, objective=objective, random_state=seed)
        by_cox = [cox_p_value(time, event, np.column_stack([x, arm, arm * z])) for z in x.T]
        return {"ours": effects.p_value <= 0.05, "Cox": 15 * min(by_cox) <= 0.05}

    designs = {
        "Cox is right, weak": (partial(proportional, 0.25), False, (0, 30), None),
        "Cox is right, strong": (partial(proportional, 0.35), False, (0, 30), None),
        "Cox is right, binary modifier": (partial(proportional, 0.3), True, (0, 30), None),
        "Cox is right, short follow-up": (partial(proportional, 0.4), False, (3, 7), None),
        "curves cross, horizon 8": (crossing, False, (0, 30), RestrictedMean(8)),
        # By then the early gains and the late losses cancel, so the effect hardly varies.
        "curves cross, default horizon": (crossing, False, (0, 30), None),
    }
    table = pd.DataFrame(
        {name: over_trials(partial(one, *d)).mean() for name, d in designs.items()}
    ).T
    return table.assign(ratio=table["ours"] / table["Cox"])


def trees() -> pd.DataFrame:
    """How often PolicyTree("auto") splits, and how often all its leaves' intervals cover."""

    def one(design, seed):
        learner = PolicyTree("auto", objective=OBJECTIVE, random_state=seed, **design.advised)
        regime = learner.fit(design.trial(seed))
        new = design.covariates(20_000, np.random.default_rng([seed, 1]))
        means = design.means(new)
        tree = regime.stages_[0].rule.trees[0]
        X = regime.stages_[0].history.read(new, np.inf, report=False).features.to_numpy()
        covered = []
        for leaf, rows in tree.leaves(X):
            truth = means[rows][:, leaf.best_two].mean(axis=0) @ [1, -1]
            covered += [abs(leaf.effect.gain - truth) <= leaf.effect.margin] if leaf.effect else []
        split = bool(tree.children)
        return {"splits": split, "cover": all(covered), "if split": all(covered) if split else None}

    # A tree is most tempted where no arm is better.
    designs = {name: replace(design, gain=0) for name, design in NULLS.items()} | {
        "weak step": KnownEffects(gain=-0.3, shape="step", size=2.2),
        "trend": KnownEffects(size=2),
    }
    found = {name: over_trials(partial(one, d)).astype(float).mean() for name, d in designs.items()}
    return pd.DataFrame(found).T


def benefit() -> pd.DataFrame:
    """The coverage of what evaluate says of a learner. The truths are those of its five regimes."""
    learner = QLearner("linear", objective=OBJECTIVE)

    def one(design, seed):
        trial = design.trial(seed)
        folds = np.arange(design.n) % 5
        result = evaluate(learner, trial, folds=folds, random_state=seed)
        new = design.covariates(10_000, np.random.default_rng([seed, 1]))
        means = design.means(new)
        gain = means @ [-1, 1]
        regimes = (clone(learner).fit(trial.take(np.flatnonzero(folds != f))) for f in range(5))
        predicted = np.array([each.q_values(new).to_numpy() @ [-1, 1] for each in regimes])
        centred = predicted - predicted.mean(axis=1)[:, None]
        ranked = gain[np.argsort(predicted)]
        curve = ranked.mean(axis=0)[::-1].cumsum() / np.arange(1, len(gain) + 1) - gain.mean()
        slope = np.mean(centred * gain) / np.mean(centred**2)
        chosen = predicted > 0
        groups = [np.mean(own * gain) / own.mean() for own in (~chosen, chosen)] * np.array([-1, 1])
        by_arm = [survival_at(5, means[:, arm]) for arm in (0, 1)]
        survival = [np.where(chosen, *by_arm[::-1]).mean(), *np.mean(by_arm, axis=1)]
        return {
            "quarters": covers(
                result.calibration.table, ranked.reshape(5, 4, -1).mean(axis=(0, 2))
            ),
            "slope": result.calibration.interval[0] <= slope <= result.calibration.interval[1],
            "TOC": covers(result.ranking.table.iloc[:-1], curve[999:-1:1000]),
            "RATE": result.ranking.interval[0] <= curve.mean() <= result.ranking.interval[1],
            "groups": covers(result.by_recommendation, groups),
            "survival": covers(result.survival_curves([5]).table, survival),
            "RATE above 0": result.ranking.interval[0] > 0,
        }

    designs = {"no effect": KnownEffects(), "trend": KnownEffects(size=2)}
    return pd.DataFrame({n: over_trials(partial(one, d)).mean() for n, d in designs.items()}).T


if __name__ == "__main__":
    print_tables([nulls, rare_markers, shapes, power, trees, benefit], sys.argv[1:])
