"""The results of Choi, Lee and Choi."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.inference.regimes import Regime
from bjq_py.learners.classification.contrast import ContrastLearner
from bjq_py.nuisance.outcomes.pseudo_values import pseudo_values
from bjq_py.plot_style import colour, new_figure
from bjq_py.studies.base import Reproduction, Run
from bjq_py.studies.boxes import add_legend, draw_boxes
from bjq_py.studies.contrast_designs import TwoStages, three_arm_effects, three_arm_trial
from bjq_py.tables import widen
from bjq_py.trial.objectives.survival import SurvivalAt
from bjq_py.trial.trial import Trial

_WEIGHTED: dict[str, Any] = {"contrast": "inverse-probability"}
METHODS: dict[str, dict[str, Any]] = {
    "OWL": {**_WEIGHTED, "penalty": "l2"},
    "DWL": {"penalty": "l2"},
    "POWL": _WEIGHTED,
    "PDWL": {},
}
_ENDPOINTS = {"survival": False, "incidence": True}
# The paper's sample sizes, and its models for confounded treatment.
_SIZES = (500, 1000)
_ASSIGNMENTS = ("logistic", "quadratic")
# In hundredths, for always 0, always 1 and the four methods: the true value, the estimated one,
# and the two shares of right decisions.
_TABLE_1 = {
    ("survival", 500, 15): [
        50, 39, 62, 39, 31, 39, 38, 14, 46, 44, 50, 37,
        50, 50, 85, 47, 58, 54, 79, 66, 61, 56, 90, 74,
    ],
    ("survival", 500, 30): [
        51, 40, 62, 40, 32, 40, 38, 14, 47, 45, 50, 38,
        50, 50, 84, 44, 58, 53, 77, 64, 61, 56, 89, 74,
    ],
    ("survival", 1000, 15): [
        50, 39, 62, 39, 31, 39, 38, 14, 48, 46, 51, 41,
        51, 52, 90, 51, 61, 56, 87, 78, 62, 57, 93, 83,
    ],
    ("survival", 1000, 30): [
        51, 40, 62, 40, 32, 40, 38, 14, 49, 46, 51, 41,
        51, 52, 89, 46, 62, 56, 85, 76, 63, 58, 93, 82,
    ],
    ("incidence", 500, 15): [
        43, 44, 44, 37, 42, 43, 56, 14, 40, 44, 50, 32,
        28, 33, 85, 54, 27, 34, 83, 59, 26, 32, 89, 64,
    ],
    ("incidence", 500, 30): [
        43, 43, 44, 37, 42, 43, 56, 14, 41, 44, 50, 32,
        28, 33, 85, 53, 27, 34, 83, 59, 26, 32, 89, 63,
    ],
    ("incidence", 1000, 15): [
        43, 44, 44, 37, 42, 43, 56, 14, 39, 44, 51, 36,
        27, 32, 88, 59, 25, 33, 88, 69, 25, 32, 91, 73,
    ],
    ("incidence", 1000, 30): [
        43, 44, 44, 37, 42, 43, 56, 14, 40, 44, 51, 35,
        27, 32, 88, 59, 25, 33, 87, 69, 25, 32, 91, 72,
    ],
}  # fmt: skip
_DESIGN = (
    "The value is the true survival at 3 (best 0.63; paper 0.65) or the incidence of cause 1 by 3 "
    "(best 0.23). The paper's competing-risks formulas contradict its stated best rules, so we use "
    "the exponent 1/psi, which gives those rules, and let everyone reach stage 2. The paper does "
    "not state its replicate count."
)


def table_1(run: Run) -> Reproduction:
    """Table 1 of Choi, Lee and Choi: values and right decisions in randomized trials."""
    found = run.simulate(_randomized)
    names = ["endpoint", "n", "censored %", "method"]
    means, deviations = (widen(each).rename_axis(names) for each in (found.mean(), found.std()))
    means[[f"paper's {name}" for name in means]] = np.reshape([*_TABLE_1.values()], (-1, 4)) / 100
    note = (
        f"{_DESIGN} The estimate is in-sample. That of survival is too high even for a fixed arm, "
        "because the design censors a patient whose first time is long, whatever their second. The "
        "paper's is the same for both fixed arms. Our penalties are tuned on standardised "
        "covariates and the regret comes from a sparse outcome model, which helps OWL and DWL most."
    )
    return Reproduction(note, {"means": means, "standard deviations": deviations})


def observational(run: Run) -> Reproduction:
    """Figures 1 and 2 of Choi, Lee and Choi: treatment that depends on the history."""
    found = run.simulate(_observational)
    figures = {}
    means = widen(found.mean()).rename_axis(["endpoint", "assignment", "n", "method"])
    by_name = found.sort_index(axis=1)
    for endpoint in _ENDPOINTS:
        figures[endpoint], panels = new_figure(2, 2, size=(3.8, 2.8), sharey="row")
        measures = product(["value", "both right"], _ASSIGNMENTS)
        for ax, (measure, assignment) in zip(panels, measures, strict=True):
            values = {
                method: [by_name[endpoint, assignment, n, method, measure] for n in _SIZES]
                for method in METHODS
            }
            draw_boxes(ax, values, [f"n = {n}" for n in _SIZES])
            label = f"{endpoint} at 3" if measure == "value" else "both decisions right"
            ax.set(ylabel=label, title=f"{assignment} assignment")
        add_legend(figures[endpoint])
    note = (
        "Treatment follows a logistic or a quadratic model, and a logistic one is fitted, with 30% "
        "censored. The paper shows only box plots, in which PDWL is best whether or not that model "
        f"is right. {_DESIGN}"
    )
    return Reproduction(note, {"means": means}, figures)


def three_arms(run: Run) -> Reproduction:
    """Scenario 3 of Choi, Lee and Choi: rules for three arms, from each of the two bounds."""
    points = product(np.linspace(-2, 2, 61), repeat=2)
    grid = pd.DataFrame(points, columns=["x1", "x2"]).assign(x3=0)
    shares = run.simulate(partial(_three_arm_shares, grid))
    figure, panels = new_figure(2, 2, size=(3.2, 2.9), sharex=True, sharey=True)
    for ax, (name, arms) in zip(panels, _three_arm_rules(grid, run.seed).items(), strict=True):
        for arm, marker in zip((1, 2, 3), "o+s", strict=True):
            shown = grid[(arms == arm) & (grid.index % 3 == 0) & (grid.index // 61 % 3 == 0)]
            ax.plot(
                shown["x1"], shown["x2"], marker, ms=4, color=colour(arm - 1), label=f"arm {arm}"
            )
        for end in [(2, 0), (-2, -2), (-1, 2)]:
            ax.plot([0, end[0]], [0, end[1]], "k--", linewidth=1)
        ax.set(title=name, xlabel="x1", ylabel="x2")
    add_legend(figure)
    note = (
        "With 1000 patients and survival at 3, neither of which the paper states. It shows one "
        "picture: the doubly robust rules find the three regions (dashed here), and the "
        "inverse-probability ones lose arm 1. 1 is the lower bound and 2 the upper. "
        "Unlike the paper, we find the doubly robust lower bound much worse."
    )
    table = shares.agg(["mean", "std"]).T
    return Reproduction(note, {"right decisions": table}, {"figure": figure})


def _regimes(design: TwoStages, trial: Trial, seed: int, **options: Any) -> dict[str, Any]:
    learner = partial(ContrastLearner, objective=design.objective, random_state=seed, **options)
    return {method: learner(**settings).fit(trial) for method, settings in METHODS.items()}


def _estimate(rule: Regime | int, trial: Trial, outcomes: pd.Series) -> float:
    """The mean outcome of those who got the rule's arms, weighted for a fair coin."""
    weight = np.ones(len(trial))
    for k, timeline in enumerate(trial.timelines):
        arms = (
            rule.recommend(trial, k + 1).iloc[timeline.rows] if isinstance(rule, Regime) else rule
        )
        weight[timeline.rows] *= 2 * np.asarray(timeline.arm == arms)
    return float(np.average(outcomes, weights=weight))


def _randomized(seed: int) -> dict[Any, float]:
    found: dict[Any, float] = {}
    for endpoint, n, percent in _TABLE_1:
        design = TwoStages(_ENDPOINTS[endpoint])
        trial = design.trial(n, percent / 100, seed)
        outcomes = pseudo_values(trial, design.objective, method="kaplan-meier")
        rules = {"always 0": 0, "always 1": 1} | _regimes(design, trial, seed)
        for method, rule in rules.items():
            judged = design.judge(rule, seed)
            row = {"value": judged["value"], "estimate": _estimate(rule, trial, outcomes)} | judged
            found |= {(endpoint, n, percent, method, key): value for key, value in row.items()}
    return found


def _observational(seed: int) -> dict[Any, float]:
    found: dict[Any, float] = {}
    for endpoint, assignment, n in product(_ENDPOINTS, _ASSIGNMENTS, _SIZES):
        design = TwoStages(_ENDPOINTS[endpoint], assignment)
        regimes = _regimes(design, design.trial(n, 0.3, seed), seed, propensity=_logistic())
        for method, regime in regimes.items():
            judged = design.judge(regime, seed)
            found |= {(endpoint, assignment, n, method, key): v for key, v in judged.items()}
    return found


def _three_arm_rules(patients: pd.DataFrame, seed: int) -> dict[str, pd.Series]:
    trial = three_arm_trial(1000, seed)
    rules = {}
    for (name, options), bound in product({"DR": {}, "IPW": _WEIGHTED}.items(), ("lower", "upper")):
        learner = ContrastLearner(
            objective=SurvivalAt(3),
            propensity=_logistic(),
            contests="paper",
            bound=bound,
            random_state=seed,
            **options,
        )
        number = 1 if bound == "lower" else 2
        rules[f"{name}{number}"] = learner.fit(trial).recommend(patients)
    return rules


def _three_arm_shares(patients: pd.DataFrame, seed: int) -> dict[str, float]:
    best = three_arm_effects(patients).argmax(axis=1) + 1
    return {name: np.mean(arms == best) for name, arms in _three_arm_rules(patients, seed).items()}


def _logistic() -> Any:
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression()
