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

from bjq_py.analysis.analyze import analyze
from bjq_py.analysis.result import Analysis
from bjq_py.datasets import load_actg175, simulate_remission_trial
from bjq_py.datasets.actg175 import ARM_NAMES
from bjq_py.io.results_folder import ResultsFolder
from bjq_py.learners.q_learning.learner import QLearner
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.report.files.unrecorded import read_our_page
from bjq_py.report.page import compose
from bjq_py.trial.design import Design
from bjq_py.trial.objectives.survival import RestrictedMean
from bjq_py.trial.trial import Trial

_ACTG = "ACTG 175: which antiretroviral regimen, for whom?"
_LEUKAEMIA = "A simulated leukaemia trial: which induction, and which maintenance after a response?"
_GBSG = "GBSG2: who gains from tamoxifen after breast cancer surgery?"
_PAGES = {"report.html": _ACTG, "no_variation.html": _GBSG, "two_stages.html": _LEUKAEMIA}
# One fewer than usual, so that the demo is quick.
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
    # The young, and those with no prior therapy, dropped out more.
    trial = Trial(
        frame,
        time="days",
        event="cens",
        treatment="regimen",
        covariates=list(_ACTG_COVARIATES.values()),
        design=Design(censoring="cox"),
    )
    # bujar's default count. Choosing one by cross-validation would double the demo's time.
    analysis = _analyse(trial, BuckleyJames("tree", n_steps=50), horizon=1000)
    if page:
        _write(analysis, page, _ACTG)


def _gbsg2(page: Path | None) -> None:
    from lifelines.datasets import load_gbsg2

    _heading(_GBSG, "The event is recurrence or death. Times are in days.")
    frame = load_gbsg2().rename(columns=_GBSG_COVARIATES)
    frame["therapy"] = frame["horTh"].map({"no": "no tamoxifen", "yes": "tamoxifen"})
    # More women after the menopause got tamoxifen, so the arms are not alike as they stand.
    trial = Trial(
        frame,
        time="time",
        event="cens",
        treatment="therapy",
        covariates=list(_GBSG_COVARIATES.values()),
        design=Design(propensity="logistic"),
    )
    analysis = _analyse(trial, BuckleyJames(), horizon=1825, time_unit="days")
    if page:
        _write(analysis, page, _GBSG)


def _leukaemia(page: Path | None) -> None:
    _heading(_LEUKAEMIA, "The event is death. Times are in months.")
    simulated = simulate_remission_trial(1000, random_state=0)
    analysis = _analyse(
        simulated.trial,
        BuckleyJames("componentwise"),
        horizon=36,
        simple_rule=page is not None,
        labels={"wbc": "white cell count", "response_month": "month of response"},
    )
    print("\nHere the truth is known. The recommended arm is the one with the longer true survival")
    for stage in (1, 2):
        recommended = analysis.regime.recommend(simulated.trial, stage).dropna()
        right = recommended == simulated.best_arm(stage)[recommended.index]
        print(f"  for {right.mean():.0%} of the patients at stage {stage}")
    if page:
        _write(analysis, page, _LEUKAEMIA)


def _analyse(
    trial: Trial, model: BuckleyJames, horizon: float, simple_rule: bool = False, **words: Any
) -> Analysis:
    print(f"The method is Q-learning with Buckley-James {model.learner} boosting.\n", flush=True)
    analysis = analyze(
        trial,
        QLearner(model),
        objective=RestrictedMean(horizon),
        folds=_FOLDS,
        simple_rule=simple_rule,
        **words,
    )
    print(analysis.regime.summary(), end="\n\n")
    for effects in analysis.effects_by_stage:
        stage = f"Stage {effects.stage}: " if len(trial.stages) > 1 else ""
        print(textwrap.fill(stage + effects.verdict, 88))
    print(f"\n{analysis.evaluation}", flush=True)
    return analysis


def _write(analysis: Analysis, path: Path, title: str) -> None:
    page, _ = compose(analysis, title)
    path.write_bytes(page)


def _heading(question: str, setting: str) -> None:
    print(question, "=" * len(question), setting, sep="\n")
