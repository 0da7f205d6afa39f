"""The report: one HTML page that needs nothing else."""

import os
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bjq_py.analysis.pairing import check_pair, check_tree
from bjq_py.analysis.result import Analysis, Origin
from bjq_py.analysis.wording import Wording
from bjq_py.checks.findings import Finding, distinct
from bjq_py.checks.warning import located
from bjq_py.exceptions import DataWarning
from bjq_py.inference.effects.treatment_effects import effects_beside
from bjq_py.inference.regimes import Regime
from bjq_py.inference.value.result import Evaluation
from bjq_py.io.atomic import is_device, write_file
from bjq_py.learners.policy_tree.learner import PolicyTree
from bjq_py.report.files.folder import report_folder
from bjq_py.report.render import render
from bjq_py.report.sections import (
    arms,
    assumptions,
    diagnostics,
    effects,
    methods,
    patients,
    repeat,
    rule,
    strategies,
    summary,
    value,
)
from bjq_py.trial.trial import Trial, check_trial

TITLE = "Who should get which treatment?"


def write_report(
    path: str | os.PathLike[str],
    regime: Regime,
    trial: Trial,
    evaluation: Evaluation,
    *,
    tree: PolicyTree | None = None,
    tree_evaluation: Evaluation | None = None,
    title: str = TITLE,
    notes: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    time_unit: str | None = None,
    labels: Mapping[Any, str] | None = None,
    modifiers: Sequence[Hashable] | None = None,
    tables_and_figures: bool = False,
) -> None:
    """Write one self-contained HTML page: the effects, the regime's value and the methods.

    This is for results that you made one by one. ``analyze(trial).write(folder)`` makes them all.
    A regime and an evaluation that differ in any setting are refused.

    Parameters
    ----------
    path : path
        A file that is there already is replaced.
    regime : fitted learner
    trial : Trial
    evaluation : Evaluation
        On that trial. It is of the regime's learner if the regime was fitted on the trial. It is of
        the regime itself if that comes from other patients, and the page is then a validation.
        A pair that differs in a setting of the learner or of the trial is refused. A regime from a
        file no longer knows its trial's weights, clusters, strata or adjusting covariates.
    tree : PolicyTree, fitted on the trial, optional
    tree_evaluation : Evaluation, optional
        Give both for a simple rule beside the regime. It is shown if it has earned its splits.
    title : str, optional
    notes : list of str, optional
        Warnings to show. The evaluation's own are shown anyway.
    settings : dict, optional
        Anything else that a reader would need to repeat the analysis.
    time_unit : str, optional
        Such as "months". By default the one in the time column's name or label, if any.
    labels : dict, optional
        From a column, or from a pair of a column and one of its values, to the text to show. Those
        that ``read_table`` found in the file are shown anyway.
    modifiers : list of column names, optional
        The prespecified effect modifiers, as for ``treatment_effects``.
    tables_and_figures : bool, default=False
        Whether to write each table as CSV and each figure as SVG too, in the folders ``tables``
        and ``figures`` beside the page. They replace those of an earlier report. A file of such a
        name that you wrote or edited yourself is an error, and then nothing is written.

    Examples
    --------
    >>> import tempfile
    >>> from bjq_py import QLearner, RestrictedMean, datasets, evaluate, report
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> learner = QLearner(objective=RestrictedMean(9), random_state=0)
    >>> result = evaluate(learner, trial, random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report.write_report(f"{folder}/report.html", learner.fit(trial), trial, result)
    """
    check_trial(trial, "write_report")
    check_pair(regime, evaluation, trial)
    if tree is not None or tree_evaluation is not None:
        check_tree(tree, tree_evaluation, evaluation, trial)
    words = Wording.of(trial, evaluation.objective, evaluation.confidence, time_unit, labels)
    noted = [
        Finding(
            kind="note",
            problem=str(note),
            category=type(note) if isinstance(note, Warning) else Warning,
        )
        for note in ([notes] if isinstance(notes, str) else notes)
    ]
    analysis = Analysis(
        trial=trial,
        regime=regime,
        evaluation=evaluation,
        effects_by_stage=effects_beside(evaluation, modifiers),
        tree=tree,
        tree_evaluation=tree_evaluation,
        findings=distinct([*noted, *trial.findings, *evaluation.findings]),
        modifiers=modifiers,
        is_horizon_stated=getattr(regime, "objective", evaluation.objective) is not None,
        words=words,
        origin=Origin(settings=settings or {}),
    )
    file = Path(path).expanduser()
    if not tables_and_figures:
        page, _ = compose(analysis, title)
        write_file(file, page)
        return
    if not file.parent.is_dir() or is_device(file) or file.is_dir():
        raise FileNotFoundError(f"Cannot write {file}: it must be a file in a folder that exists.")
    folder = report_folder(file.parent, [file.name])
    folder.check(named=file)
    page, parts = compose(analysis, title)
    folder.write({file.name: page, **parts}, named=file)


def compose(
    analysis: Analysis, title: str = TITLE, n_jobs: int = 1
) -> tuple[bytes, dict[str, bytes]]:
    """The page, and the file of each table and figure by its path."""
    if analysis.is_validation and title == TITLE:
        title = "Does the treatment rule hold in other patients?"
    parts = [
        patients.section,
        strategies.named_section,
        strategies.embedded_section,
        arms.section,
        effects.average_section,
        effects.variation_section,
        value.value_section,
        value.benefit_section,
        rule.section,
        assumptions.balance_section,
        assumptions.section,
        methods.section,
        repeat.section,
        diagnostics.section,
    ]
    # The evaluation has said what is amiss with the data.
    with located(ignore=(DataWarning,)):
        sections = [part(analysis) for part in parts]
        return render(
            title, summary.preamble(analysis), summary.answers(analysis), sections, n_jobs
        )
