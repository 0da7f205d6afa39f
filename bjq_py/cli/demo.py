"""``bjq demo``."""

import argparse
from pathlib import Path

from bjq_py.datasets import load_actg175, simulate_remission_trial
from bjq_py.datasets.actg175 import ARM_NAMES
from bjq_py.inference.result import Evaluation
from bjq_py.inference.value import evaluate
from bjq_py.learners.q_learning import QLearner
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.nuisance.censoring import CensoringName
from bjq_py.report import write_report
from bjq_py.trial.objectives import RestrictedMean
from bjq_py.trial.trial import Trial

_QUESTION = "ACTG 175: which antiretroviral regimen, for whom?"
_COVARIATES = {
    "age": "age",
    "wtkg": "weight (kg)",
    "karnof": "Karnofsky score",
    "preanti": "days of prior therapy",
    "gender": "male",
    "symptom": "symptomatic",
    "cd40": "CD4 count",
}


def run(options: argparse.Namespace) -> int:
    """Learn and print one regime for a real trial and one for a simulated two-stage trial."""
    _heading(
        _QUESTION,
        "The event is a 50% fall in CD4 count, AIDS or death. Times are in days.",
    )
    frame = load_actg175().rename(columns=_COVARIATES)
    frame["regimen"] = frame["arms"].map(ARM_NAMES)
    covariates = list(_COVARIATES.values())
    trial = Trial(frame, time="days", event="cens", treatment="regimen", covariates=covariates)
    # bujar's default count. Choosing one by cross-validation would double the demo's time.
    model = BuckleyJames("tree", n_steps=50)
    # The young, and those with no prior therapy, dropped out more.
    regime, result = _analyse(trial, model, horizon=1000, censoring="cox")
    if options.out:
        Path(options.out).mkdir(parents=True, exist_ok=True)
        write_report(
            page := Path(options.out, "report.html"), regime, trial, result, title=_QUESTION
        )
        print(f"\nThe report is {page}")

    print()
    _heading(
        "A simulated leukaemia trial: which induction, and which maintenance after a response?",
        "The event is death. Times are in months.",
    )
    simulated = simulate_remission_trial(1000, random_state=0)
    regime, _ = _analyse(simulated.trial, BuckleyJames("componentwise"), horizon=36)
    print("\nHere the truth is known. The recommended arm is the one with the longer true survival")
    for stage in (1, 2):
        recommended = regime.recommend(simulated.trial, stage).dropna()
        right = recommended == simulated.best_arm(stage)[recommended.index]
        print(f"  for {right.mean():.0%} of the patients at stage {stage}")
    print("\nThis is a research analysis, not clinical advice.")
    return 0


def _analyse(
    trial: Trial, model: BuckleyJames, horizon: float, censoring: CensoringName = "kaplan-meier"
) -> tuple[QLearner, Evaluation]:
    print(f"The method is Q-learning with Buckley-James {model.learner} boosting.\n", flush=True)
    learner = QLearner(model, objective=RestrictedMean(horizon), random_state=0)
    result = evaluate(learner, trial, folds=4, censoring=censoring, random_state=0)
    print(learner.fit(trial).summary(), result, sep="\n\n", flush=True)
    return learner, result


def _heading(question: str, setting: str) -> None:
    print(question, "=" * len(question), setting, sep="\n")
