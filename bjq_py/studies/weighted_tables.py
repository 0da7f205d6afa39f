"""The results of Cui, Zhu and Kosorok."""

from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy import nan

from bjq_py.datasets import load_actg175
from bjq_py.inference.value.evaluate import evaluate
from bjq_py.learners.base import Learner
from bjq_py.learners.classification.outcome_weighted import OutcomeWeightedLearner
from bjq_py.learners.classification.weighted_rewards import RewardName, weighted_rewards
from bjq_py.learners.q_learning.learner import QLearner
from bjq_py.models.forest import SurvivalForest
from bjq_py.plot_style import new_figure
from bjq_py.studies.base import Reproduction, Run
from bjq_py.studies.boxes import add_legend, draw_boxes
from bjq_py.studies.weighted_designs import Scenario
from bjq_py.tables import widen
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.survival import GeometricMean
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial

_REWARDS: dict[str, RewardName] = {
    "R1": "predicted",
    "R2": "imputed",
    "ICO": "inverse-censoring",
    "DR": "doubly-robust",
}
_KERNELS: tuple[Literal["linear", "gaussian"], ...] = ("linear", "gaussian")
_FOLDS = "We tune the penalty on five folds, and the paper on ten."
# The paper's best value x 1000 in each scenario, once for each kernel.
_BEST = np.repeat([31, 181, 1079, -389], 2)[:, None]
# Values x 1000 by scenario and kernel: the oracle, R1, R2, ICO, DR, and Cox where it is legible.
_TABLE_1 = [
    [0, 0, 1, -20, -39, -29], [-17, -11, -8, -25, -88, -29],
    [22, -1, -24, -137, -232, 53], [-39, -40, -72, -175, -311, 53],
    [785, 766, 763, 683, 598, 745], [896, 803, 834, 785, 606, 745],
    [-453, -469, -451, -469, -481, -464], [-465, -482, -457, -487, -531, -464],
]  # fmt: skip
_TABLE_4 = [
    [0, 1, 2, -10, -20, -26], [-17, -10, -7, -18, -48, -26],
    [22, 17, -14, -110, -193, 65], [-39, -25, -62, -164, -285, 65],
    [785, 768, 771, 737, 667, 763], [896, 810, 854, 817, 679, 763],
    [-453, -465, -448, -461, -471, -457], [-465, -477, -456, -474, -505, -457],
]  # fmt: skip
_TABLE_5 = [
    [0, -2, -5, -29, -64, -34], [-17, -12, -12, -35, -144, -34],
    [22, -36, -61, -138, -248, 31], [-39, -69, -102, -165, -313, 31],
    [785, 753, 748, 646, 556, nan], [896, 796, 819, 775, 573, nan],
    [-453, -478, -458, -486, -492, -480], [-465, -492, -461, -513, -551, -480],
]  # fmt: skip


def table_1(run: Run) -> Reproduction:
    """Table 1 of Cui, Zhu and Kosorok: regrets with the censoring as printed.

    The printed formulas censor 43%, 38%, 63% and 37%, where the paper says 45%.
    """
    return _regrets(run, None, _TABLE_1)


def table_4(run: Run) -> Reproduction:
    """Table 4 of Cui, Zhu and Kosorok: regrets with 30% censored."""
    return _regrets(run, 0.3, _TABLE_4)


def table_5(run: Run) -> Reproduction:
    """Table 5 of Cui, Zhu and Kosorok: regrets with 60% censored."""
    return _regrets(run, 0.6, _TABLE_5)


def actg175(run: Run) -> Reproduction:
    """The paper's cross-validated comparison, on another trial."""
    found = run.simulate(_held_out_values).rename_axis(columns=["measure", "kernel", "method"])
    figure, panels = new_figure(1, 2, size=(4.2, 3.2), sharey=True)
    for ax, measure in zip(panels, found.columns.unique("measure"), strict=True):
        _draw_methods(ax, found[measure], [*_REWARDS, "Cox"])
        ax.set(title=measure, ylabel="mean log days")
    add_legend(figure)
    note = (
        "The paper's lung cancer data are not available to us. This is its comparison on arms 1 "
        "and 2 of ACTG 175: the mean of log min(T, 1000), over four folds, with the split repeated "
        "for each replicate (the paper has 100). sd is over the splits. The doubly robust measure "
        "is that of its Table 2. That of its Table 3 is the mean among the patients who got the "
        f"rule's arm, with censored times imputed by the forest. {_FOLDS}"
    )
    table = found.agg(["mean", "std"]).T.rename(columns={"std": "sd"})
    return Reproduction(note, {"mean log days": table}, {"figure": figure})


def _regrets(run: Run, censored: float | None, published: list[Any]) -> Reproduction:
    found = run.simulate(partial(_one_replicate, censored))
    names = ["scenario", "kernel"]
    table = widen(found.mean())
    paper = pd.DataFrame(_BEST - np.array(published), table.index, table.columns)
    tables = {
        "regret": pd.concat({"ours": table, "paper": paper}, axis=1).round().rename_axis(names),
        "standard deviations": widen(found.std()).round().rename_axis(names),
    }
    figure, panels = new_figure(2, 2, size=(4.2, 2.8))
    for number, ax in enumerate(panels, start=1):
        _draw_methods(ax, found[number], list(table), first_is_truth=True)
        ax.set(title=f"scenario {number}", ylabel="regret x 1000")
    add_legend(figure)
    note = (
        "Regret x 1000 with 200 patients; the paper has 500 replicates. Regret is the best rule's "
        "mean log time less the learned rule's, because the printed formulas do not give the "
        "paper's best values. T is the oracle, which sees the uncensored times. Ours is the "
        f"smaller in {(table < paper).sum().sum()} of {paper.count().sum()} cells. Our weights are "
        f"residuals, a negative one reverses the arm, and covariates are standardised. {_FOLDS}"
    )
    return Reproduction(note, tables, {"figure": figure})


def _draw_methods(ax: Any, found: pd.DataFrame, methods: list[str], **options: bool) -> None:
    """Draw each method's results by kernel. Cox has no kernel, and stands beside both."""
    values = {
        method: [found.get((kernel, method), found.get(("", method))) for kernel in _KERNELS]
        for method in methods
    }
    draw_boxes(ax, values, [f"{kernel} kernel" for kernel in _KERNELS], **options)


def _learners(objective: Objective, seed: int) -> dict[tuple[str, str], Learner]:
    weighted = partial(
        OutcomeWeightedLearner,
        objective=objective,
        forest=SurvivalForest(n_trees=50),
        random_state=seed,
    )
    return {
        (kernel, method): weighted(kernel=kernel, reward=reward)
        for kernel, (method, reward) in product(_KERNELS, _REWARDS.items())
    }


def _one_replicate(censored: float | None, seed: int) -> dict[Any, float]:
    found: dict[Any, float] = {}
    learners = _learners(GeometricMean(), seed)
    for scenario in map(Scenario, range(1, 5)):
        trial = scenario.trial(200, seed, censored)
        uncensored = scenario.trial(200, seed, 0)
        cox_regime = QLearner("cox", objective=GeometricMean(), pooled=True).fit(trial)
        cox = scenario.regret(cox_regime, seed)
        for kernel in _KERNELS:
            row = {"T": scenario.regret(learners[kernel, "ICO"].fit(uncensored), seed)}
            row |= {m: scenario.regret(learners[kernel, m].fit(trial), seed) for m in _REWARDS}
            found |= {(scenario.number, kernel, m): v for m, v in {**row, "Cox": cox}.items()}
    return found


def _held_out_values(seed: int) -> dict[Any, float]:
    frame = load_actg175().query("arms in (1, 2)")
    objective = GeometricMean(1000)
    trial = Trial(
        frame,
        time="days",
        event="cens",
        treatment="arms",
        covariates=["karnof", "symptom", "race", "gender", "age", "cd40"],
    )
    learners: dict[tuple[str, str], Learner | int] = {
        **_learners(objective, seed),
        ("", "Cox"): QLearner("cox", pooled=True),
        **{("", f"always {arm}"): arm for arm in (1, 2)},
    }
    training = Training.of(trial, objective, seed)
    forest = SurvivalForest(n_trees=50, random_state=seed)
    imputed = weighted_rewards("imputed", training, forest, np.inf)[0]
    robust = {}
    plain = {}
    for name, learner in learners.items():
        result = evaluate(learner, trial, objective=objective, folds=4, random_state=seed)
        robust["doubly robust", *name] = np.log(result.value)
        plain["imputed", *name] = imputed[result.recommendations.iloc[:, 0] == frame["arms"]].mean()
    return robust | plain
