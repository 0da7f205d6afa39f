"""The analyses of real trials in Lee and Kim's two papers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone

from bjq_py.arrays import Floats
from bjq_py.compat import Bujar
from bjq_py.datasets import calgb8923_trial, load_actg175, load_calgb8923
from bjq_py.datasets.actg175 import ARM_NAMES, BASELINE
from bjq_py.learners.q_learning.learner import QLearner
from bjq_py.models.cox import Cox
from bjq_py.plot_style import new_figure
from bjq_py.report.plots.curves import plot_survival
from bjq_py.report.text.groups import compare_groups
from bjq_py.studies.base import Reproduction, Run
from bjq_py.trial.objectives.survival import RestrictedMean
from bjq_py.trial.trial import Trial

_MODELS = {
    "BJ": Bujar(tuning=False),
    "BJ-LS": Bujar(twin=True, tuning=False),
    "BJ-Tree": Bujar("tree", degree=2, tuning=False),
    "Cox": Cox(),
}
_CALGB_COVARIATES = ["age", "wbc", "sex", "race"]
_SETTINGS = (
    "The fits are bujar's with tuning=False, and Q is exp of the prediction. The paper does not "
    "state its tree settings; ours are two splits and R's defaults."
)
_SIGNED_RANKS = (
    "V and p are the paper's signed-rank test of Q0 - Q1. It treats predictions as data, so p is "
    "no evidence of a treatment effect."
)


def table_3(run: Run) -> Reproduction:
    """Table 3 of Lee and Kim (2026): how many patients of ACTG 175 are recommended each arm."""
    published = {"BJ-LS": (2051, 88), "BJ-Tree": (2110, 29)}
    rows = {
        (comparison, method): _counts(_actg_q_values(comparison, method), *counts)
        for comparison in ("arm 1 against arm 3", "the rest against arm 0")
        for method, counts in published.items()
    }
    note = (
        f"{_SETTINGS} The paper names arm 1 against arm 3, but its counts are near those for "
        "zidovudine alone against the rest. It does not list its covariates; we use all 16. With "
        "three quarters censored, this Q is not identified."
    )
    return Reproduction(note, {"recommended": pd.DataFrame(rows).T.drop(columns=["V", "p"])})


def table_4(run: Run) -> Reproduction:
    """Table 4 of Lee and Kim (2026): baseline covariates of ACTG 175, by recommendation."""
    published = {
        "BJ-LS": {
            "hemo": (0.02, 0.09), "karnof": (86.70, 95.82), "z30": (0.01, 0.57),
            "preanti": (65.73, 392.62), "str2": (0.15, 0.60), "strat": (1.23, 2.01),
            "symptom": (0.83, 0.14), "cd40": (325.28, 351.58), "cd80": (1088.09, 982.27),
        },
        "BJ-Tree": {
            "age": (39.03, 35.20), "wtkg": (68.13, 75.22), "karnof": (86.90, 95.56),
            "symptom": (0.93, 0.16), "cd40": (210.38, 352.43), "cd80": (602.41, 991.91),
        },
    }  # fmt: skip
    tables = {}
    for method, means in published.items():
        recommended = pd.Series(_actg_q_values("the rest against arm 0", method).argmax(axis=1))
        groups = compare_groups(load_actg175()[list(BASELINE)], recommended)
        table = groups.sort_index(axis=1)[["mean", "sd", "p"]]
        for arm, column in pd.DataFrame(means).T.items():
            table["paper's mean", arm] = column
        tables[method] = table[(table["p"] < 0.05) | table.index.isin(means)]
    note = (
        "Group 0 is recommended zidovudine alone and group 1 the rest, the comparison that comes "
        "nearest to the paper's Table 3. Listed are the covariates with p below 0.05 here or "
        "there. The groups are made from the covariates, so p only ranks them."
    )
    return Reproduction(note, tables)


def table_5(run: Run) -> Reproduction:
    """Table 5 of Lee and Kim (2026): recommendations at the second stage of CALGB 8923."""
    rows = load_calgb8923().astype(float).query("Count2 == 1 and consent == 1")
    rows = rows.assign(months=np.maximum(rows["time"] - rows["TR"], 0.1), died=rows["status"] == 1)
    published = [(95, 74, 4476), (96, 73, 5307), (95, 74, np.nan), (94, 75, 8702)]
    tables = _calgb(rows, arm="A1", published=published, stage=2, run=run)
    return Reproduction(f"{_SETTINGS} {_SIGNED_RANKS}", tables)


def table_6(run: Run) -> Reproduction:
    """Table 6 of Lee and Kim (2026): recommendations at the first stage of CALGB 8923."""
    rows = load_calgb8923().astype(float).query("Count2 == 0")
    rows = rows.assign(months=rows["time"], died=rows["status"] == 1)
    published = [(309, 79, 64757), (311, 77, 62966), (203, 185, 39314), (295, 93, 58717)]
    note = (
        "As in the paper, the 205 responders count as censored at response, though response is an "
        f"observed end of the stage. QLearner does not do that. {_SETTINGS} Here V is for Q1 - Q0."
    )
    return Reproduction(note, _calgb(rows, arm="A0", published=published, stage=1, run=run))


def figure_4(run: Run) -> Reproduction:
    """Figure 4 of Lee and Kim (2025): observed and imputed survival in ACTG 175."""
    frame = load_actg175().query("arms in (1, 3)")
    trial = Trial(
        frame.assign(arms=frame["arms"].map(ARM_NAMES)),
        time="days",
        event="cens",
        treatment="arms",
        covariates=BASELINE,
    )
    figure, (ax,) = new_figure(size=(7, 4))
    plot_survival(trial, "linear", ax=ax).set_xlim(0, 4000)
    note = (
        "As in the paper, the imputed curves lie above the observed ones within follow-up. That is "
        "no correction for censoring: Kaplan-Meier already allows for it, and imputed means leave "
        "out the early events that some censored patients would have had."
    )
    return Reproduction(note, figures={"figure": figure})


def _actg_q_values(comparison: str, method: str) -> Floats:
    frame = load_actg175()
    arm = frame["treat"] if "rest" in comparison else frame["arms"].map({3: 0, 1: 1})
    return _q_values(method, frame[list(BASELINE)], frame[["days", "cens"]], arm)


def _calgb(
    rows: pd.DataFrame, arm: str, published: Sequence[tuple[float, ...]], stage: int, run: Run
) -> dict[str, pd.DataFrame]:
    found = {}
    for method, (*counts, statistic) in zip(_MODELS, published, strict=True):
        q_values = _q_values(method, rows[_CALGB_COVARIATES], rows[["months", "died"]], rows[arm])
        found[method] = {**_counts(q_values, *counts), "paper's V": statistic}
        if stage == 1:
            found[method]["V"] = len(rows) * (len(rows) + 1) / 2 - found[method]["V"]
    regime = QLearner(objective=RestrictedMean(36), random_state=run.seed).fit(calgb8923_trial())
    ours = regime.summary().table.loc[stage, "recommended"]
    found["QLearner, restricted mean to 36"] = {"1": ours[1], "0": ours[0]}
    return {"recommended": pd.DataFrame(found).T}


def _q_values(method: str, X: pd.DataFrame, y: pd.DataFrame, arm: pd.Series) -> Floats:
    model: Any = clone(_MODELS[method])
    return np.column_stack([model.fit(X[arm == a], y[arm == a]).predict(X) for a in (0, 1)])


def _counts(q_values: Floats, *published: float) -> dict[str, float]:
    gain = q_values[:, 1] - q_values[:, 0]
    return {
        "1": np.sum(gain > 0),
        "0": np.sum(gain <= 0),
        "paper's 1": published[0],
        "paper's 0": published[1],
        "p": stats.wilcoxon(gain, correction=True).pvalue,
        "V": stats.rankdata(abs(gain))[gain < 0].sum(),
    }
