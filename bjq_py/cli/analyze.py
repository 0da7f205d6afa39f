"""``bjq analyze``."""

import argparse
from functools import partial
from operator import call
from typing import Any

from sklearn.base import clone

from bjq_py.checks.findings import Finding
from bjq_py.checks.warning import collecting, give, warn
from bjq_py.cli.cohort import Cohort
from bjq_py.cli.command import Command
from bjq_py.cli.plan import read_stages
from bjq_py.cli.settings import SHARED, evaluation_settings, make_learner, make_objective
from bjq_py.exceptions import DataWarning
from bjq_py.inference.value.evaluate import evaluate
from bjq_py.io.saving import pack_regime
from bjq_py.learners.base import Learner
from bjq_py.learners.policy_tree.learner import PolicyTree
from bjq_py.parallel import run_tasks
from bjq_py.report.files.folder import REGIME
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial

_NO_TREE = "The report has no small tree."


def run(options: argparse.Namespace) -> int:
    """Learn a regime from a file, evaluate it, and write the results."""
    command = Command(options)
    plan, stages = command.plan, read_stages(command.plan)
    with command.step(f"Reading {options.file}"):
        cohort = Cohort.read(options.file, plan, stages)
        trial, objective = cohort.trial, make_objective(plan, cohort.trial)
        learner, words = make_learner(plan, trial, objective), command.wording(cohort, objective)
        settings = evaluation_settings(plan, trial) | {"n_jobs": options.jobs}
    command.prepare_workers(trial, settings)
    with command.step("Learning the regime from all the patients"):
        wants_tree = options.out and not isinstance(learner, PolicyTree)
        unfitted = _small_tree(learner, objective, settings) if wants_tree else None
        regime, tree = _fit_both(learner, unfitted, trial, options.jobs)
        saved = pack_regime(regime) if options.out else b""
    with command.step("Evaluating the learner on held-out patients"):
        rival = unfitted if tree is not None and tree.has_splits else None
        result = evaluate(learner, trial, **settings)
        if len(result.trimmed):
            where = "recommendations.csv" if options.out else "With --out, recommendations.csv"
            warn(
                "The regime is learned from all the patients, but judged only on the "
                f"{len(result.scores)} whom trimming left. The data cannot bear out its advice for "
                f"the other {len(result.trimmed)}. {where} marks them as trimmed."
            )
        try:
            tree_evaluation = rival and evaluate(rival, trial, **settings)
        except ValueError as error:
            warn(f"{_NO_TREE} {error}")
            tree = tree_evaluation = None
    analysis = command.analysis(
        cohort, words, regime, result, tree=tree, tree_evaluation=tree_evaluation
    )
    if options.out:
        with command.step(f"Writing the report in {options.out}"):
            command.write(analysis, regime, {REGIME: saved})
    command.print_results(analysis, regime.summary())
    return 0


def _small_tree(learner: Learner, objective: Objective, settings: dict[str, Any]) -> PolicyTree:
    """To compare the regime with, under the evaluation's weights and costs."""
    own = {name: getattr(learner, name, None) for name in ("propensity", "min_gain")}
    shared: dict[str, Any] = own | {name: settings[name] for name in SHARED if name in settings}
    return PolicyTree("auto", objective=objective, random_state=settings["random_state"], **shared)


def _fit_both(
    learner: Learner, tree: PolicyTree | None, trial: Trial, n_jobs: int | None
) -> tuple[Learner, Any]:
    """Side by side. The tree is None if none can be learned."""
    fits = [partial(_fit, learner, trial)]
    fits += [] if tree is None else [partial(_fit_tree, tree, trial)]
    (regime, warnings), *others = run_tasks(call, fits, n_jobs, "rule")
    fitted_tree, tree_warnings = others[0] if others else (None, [])
    give(*warnings, *tree_warnings)
    return regime, fitted_tree


def _fit(learner: Learner, trial: Trial) -> tuple[Any, list[Finding]]:
    with collecting() as collected:
        return clone(learner).fit(trial), collected


def _fit_tree(tree: PolicyTree, trial: Trial) -> tuple[Any, list[Finding]]:
    try:
        fitted, warnings = _fit(tree, trial)
    except ValueError as error:
        return None, [Finding(kind="no tree", problem=f"{_NO_TREE} {error}")]
    # What is amiss with the data is said of the regime.
    return fitted, [each for each in warnings if not issubclass(each.category, DataWarning)]
