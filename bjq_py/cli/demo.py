"""``bjq demo``."""

import argparse
import html
import re
import tempfile
import textwrap
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from bjq_py.datasets import load_actg175, simulate_remission_trial
from bjq_py.datasets.actg175 import ARM_NAMES
from bjq_py.inference.effects.treatment_effects import effects_beside
from bjq_py.inference.value.evaluate import evaluate
from bjq_py.inference.value.result import Evaluation
from bjq_py.io.results_folder import ResultsFolder
from bjq_py.learners.policy_tree.learner import PolicyTree
from bjq_py.learners.q_learning.learner import QLearner
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.report import write_report
from bjq_py.report.files.unrecorded import read_our_page
from bjq_py.trial.objectives.survival import RestrictedMean
from bjq_py.trial.trial import Trial

_ACTG = "ACTG 175: which antiretroviral regimen, for whom?"
_LEUKAEMIA = "A simulated leukaemia trial: which induction, and which maintenance after a response?"
_GBSG = "GBSG2: who gains from tamoxifen after breast cancer surgery?"
_PAGES = {"report.html": _ACTG, "no_variation.html": _GBSG, "two_stages.html": _LEUKAEMIA}
_FOLDS = 4
_GBSG_COVARIATES = {
    "age": "age",
    "menostat": "menopause",
    "tsize": "tumour size (mm)",
    "tgrade": "grade",
    "pnodes": "positive nodes",
    "progrec": "progesterone receptor",
    "estrec": "oestrogen receptor",
}
_ACTG_COVARIATES = {
    "age": "age",
    "wtkg": "weight (kg)",
    "karnof": "Karnofsky score",
    "preanti": "days of prior therapy",
    "gender": "male",
    "symptom": "symptomatic",
    "cd40": "CD4 count",
}


def run(options: argparse.Namespace) -> int:
    """Analyse two real trials, in one of which the effect varies, and a simulated SMART."""
    analyses = dict(zip(_PAGES, (_actg175, _gbsg2, _leukaemia), strict=True))
    if options.out:
        names = "|".join(map(re.escape, _PAGES))
        folder = ResultsFolder(Path(options.out).expanduser(), "demo", names, _recognise_pages)
        folder.check()
        with tempfile.TemporaryDirectory() as drafts:
            for name, analyse in analyses.items():
                analyse(Path(drafts, name))
                print()
            folder.write({name: Path(drafts, name).read_bytes() for name in _PAGES})
        for name in _PAGES:
            print(f"Wrote {folder.path / name}")
    else:
        for analyse in analyses.values():
            analyse(None)
            print()
    print("This is a research analysis, not clinical advice.")
    return 0


def _recognise_pages(folder: Path, names: Collection[str]) -> list[str]:
    """A page with no record is the demo's if it is a whole report with the demo's title."""
    return [
        name
        for name in names
        if f"<h1>{html.escape(_PAGES[name])}</h1>" in (read_our_page(folder / name) or "")
    ]


def _actg175(page: Path | None) -> None:
    _heading(_ACTG, "The event is a 50% fall in CD4 count, AIDS or death. Times are in days.")
    frame = (
        load_actg175().rename(columns=_ACTG_COVARIATES).astype({"male": bool, "symptomatic": bool})
    )
    frame["regimen"] = pd.Categorical(frame["arms"].map(ARM_NAMES), list(ARM_NAMES.values()))
    covariates = list(_ACTG_COVARIATES.values())
    trial = Trial(frame, time="days", event="cens", treatment="regimen", covariates=covariates)
    # bujar's default count. Choosing one by cross-validation would double the demo's time.
    model = BuckleyJames("tree", n_steps=50)
    # The young, and those with no prior therapy, dropped out more.
    regime, result = _analyse(trial, model, horizon=1000, censoring="cox")
    if page:
        write_report(page, regime, trial, result, title=_ACTG)


def _gbsg2(page: Path | None) -> None:
    from lifelines.datasets import load_gbsg2

    _heading(_GBSG, "The event is recurrence or death. Times are in days.")
    frame = load_gbsg2().rename(columns=_GBSG_COVARIATES)
    frame["therapy"] = frame["horTh"].map({"no": "no tamoxifen", "yes": "tamoxifen"})
    trial = Trial(frame, "time", "cens", "therapy", list(_GBSG_COVARIATES.values()))
    # More women after the menopause got tamoxifen, so the arms are not alike as they stand.
    regime, result = _analyse(trial, BuckleyJames(), horizon=1825, propensity="logistic")
    if page:
        write_report(page, regime, trial, result, title=_GBSG, time_unit="days")


def _leukaemia(page: Path | None) -> None:
    _heading(_LEUKAEMIA, "The event is death. Times are in months.")
    simulated = simulate_remission_trial(1000, random_state=0)
    trial = simulated.trial
    regime, result = _analyse(trial, BuckleyJames("componentwise"), horizon=36)
    print("\nHere the truth is known. The recommended arm is the one with the longer true survival")
    for stage in (1, 2):
        recommended = regime.recommend(trial, stage).dropna()
        right = recommended == simulated.best_arm(stage)[recommended.index]
        print(f"  for {right.mean():.0%} of the patients at stage {stage}")
    if page:
        tree = PolicyTree("auto", objective=result.objective, random_state=0)
        judged = evaluate(tree, trial, folds=_FOLDS, random_state=0)
        labels = {"wbc": "white cell count", "response_month": "month of response"}
        write_report(
            page, regime, trial, result, tree=tree.fit(trial), tree_evaluation=judged,
            title=_LEUKAEMIA, labels=labels,
        )  # fmt: skip


def _analyse(
    trial: Trial, model: BuckleyJames, horizon: float, **weights: Any
) -> tuple[QLearner, Evaluation]:
    print(f"The method is Q-learning with Buckley-James {model.learner} boosting.\n", flush=True)
    learner = QLearner(model, objective=RestrictedMean(horizon), random_state=0)
    result = evaluate(learner, trial, folds=_FOLDS, random_state=0, **weights)
    verdicts = [effects.verdict for effects in effects_beside(result)]
    if len(verdicts) > 1:
        verdicts = [f"Stage {k}: {text}" for k, text in enumerate(verdicts, start=1)]
    verdicts = [textwrap.fill(text, 88) for text in verdicts]
    print(learner.fit(trial).summary(), "\n".join(verdicts), result, sep="\n\n", flush=True)
    return learner, result


def _heading(question: str, setting: str) -> None:
    print(question, "=" * len(question), setting, sep="\n")
