"""What ``bjq analyze`` and ``bjq evaluate`` share: their steps, their files and their output."""

import argparse
import json
import shlex
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bjq_py.checks.findings import Finding
from bjq_py.checks.messages import counted
from bjq_py.checks.phrases import Interface
from bjq_py.checks.warning import collecting, located
from bjq_py.cli.cohort import Cohort
from bjq_py.cli.commas import restore_commas
from bjq_py.cli.hints import for_command_line
from bjq_py.cli.plan import read_config_text, read_plan
from bjq_py.exceptions import DataWarning
from bjq_py.inference.value.result import Evaluation
from bjq_py.io.export import recommendations_csv
from bjq_py.io.results_folder import ResultsFolder, checksum_of
from bjq_py.learners.base import Learner
from bjq_py.parallel import placed_by
from bjq_py.report.analysis import Analysis, Origin
from bjq_py.report.files.folder import PAGE, RECOMMENDATIONS, REGIME, report_folder
from bjq_py.report.page import TITLE, compose
from bjq_py.report.text.wording import Wording
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial

# These change no result, so the command that the report gives leaves them out.
_OF_THIS_RUN = ("--out", "--jobs", "--scheduler")
_RESULTS = (
    "value", "std_error", "interval", "confidence", "best_fixed", "gain", "gain_interval",
    "beats_best_fixed", "verdict",
)  # fmt: skip


class Command:
    """One run of a command. It refuses a folder that it could not write in before any work."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.plan = options, read_plan(options)
        self._notes: dict[str, Finding] = {}
        self._reword = partial(for_command_line, has_config=bool(options.config))
        self._interface: Interface = "config" if options.config else "flags"
        files = {"data": options.file, "joined data": self.plan.get("join")}
        files["regime file"] = getattr(options, "regime", None)
        self._files = {role: Path(path).expanduser() for role, path in files.items() if path}
        if options.out:
            self._check_folder()
        self.plan |= restore_commas(self.plan, options.file)

    @contextmanager
    def step(self, message: str) -> Iterator[None]:
        """Say what is being done, and then each new warning that it gave."""
        print(message, file=sys.stderr, flush=True)
        worker_pool = self.options.worker_pool
        with collecting() as collected, placed_by(worker_pool and worker_pool.run):
            yield
        for warning in collected:
            if self._notes.setdefault(str(warning), warning) is warning:
                print(f"Warning: {self._reword(warning.message(self._interface))}", file=sys.stderr)

    def prepare_workers(self, trial: Trial, settings: Mapping[str, Any]) -> None:
        """Now that the size of the work is known."""
        folds, repeats = settings.get("folds", 5), settings.get("repeats", 1)
        if self.options.worker_pool and isinstance(folds, int) and isinstance(repeats, int):
            self.options.worker_pool.prepare(folds * repeats, len(trial) * len(trial.columns))

    def wording(self, cohort: Cohort, objective: Objective) -> Wording:
        """Check the labels, and say what became of the rows."""
        for reason, count in cohort.rows.left_out:
            print(f"Left out {counted(count, 'row')}: {reason}", file=sys.stderr)
        for change in cohort.rows.changes:
            print(change, file=sys.stderr)
        confidence = self.plan["evaluation"].get("confidence", 0.95)
        return Wording.of(cohort.trial, objective, confidence, cohort.time_unit, cohort.labels)

    def analysis(
        self, cohort: Cohort, words: Wording, regime: Learner, result: Evaluation, **tree: Any
    ) -> Analysis:
        """Put the results together."""
        rows, config = cohort.rows, self.options.config
        origin = Origin(
            self._checksums() if self.options.out else {}, rows.n_read, rows.left_out, rows.changes,
            cohort.event, self._command(), read_config_text(config) if config else "", self._reword,
            self._interface,
        )  # fmt: skip
        return Analysis(
            regime, cohort.trial, result, words, modifiers=self.plan.get("modifiers"),
            notes=list(self._notes.values()), origin=origin, **tree,
        )  # fmt: skip

    def write(self, analysis: Analysis, regime: Learner, others: Mapping[str, bytes]) -> None:
        """The report with its tables and figures, the recommendations, and any ``others``."""
        if self.options.worker_pool:
            self.options.worker_pool.preload("bjq_py.report", "matplotlib.backends.backend_svg")
        frame, stages = analysis.trial.frame, [k + 1 for k in analysis.stages]
        ids = frame.get(self.plan.get("id"))
        if ids is None and len(frame) < (analysis.origin.n_rows or 0):
            # A count of the rows that were kept would not lead back to the file's.
            ids = frame.index.to_series()
        with located(ignore=(DataWarning,)):
            table = recommendations_csv(regime, frame, stages, ids, analysis.evaluation.trimmed)
        # matplotlib's settings are global, so threads cannot share the drawing.
        n_jobs = self.options.worker_pool.n_processes if self.options.worker_pool else 1
        page, parts = compose(analysis, self.plan.get("title", TITLE), n_jobs)
        self._folder().write({PAGE: page, RECOMMENDATIONS: table.encode(), **others, **parts})

    def print_results(self, analysis: Analysis, *first: object) -> None:
        """As text, after the ``first`` parts, or as JSON."""
        if self.options.json:
            print(json.dumps(_as_json(analysis), indent=2, default=str))
        else:
            print(*first, *analysis.effects, analysis.evaluation, sep="\n\n")

    def _folder(self) -> ResultsFolder:
        inputs = list(self._files.values())
        if self.options.config:
            inputs.append(Path(self.options.config).expanduser())
        return report_folder(Path(self.options.out), [PAGE, RECOMMENDATIONS, REGIME], inputs)

    def _check_folder(self) -> None:
        folder = self._folder()
        earlier = folder.check()
        if self.options.command == "evaluate" and REGIME in earlier:
            raise ValueError(
                f"{folder.path / REGIME} belongs to the analysis in that folder, whose report a "
                "validation would replace. Choose another folder."
            )

    def _checksums(self) -> dict[str, str]:
        return {
            role: f"{path.name}, SHA-256 {checksum_of(path)}" for role, path in self._files.items()
        }

    def _command(self) -> str:
        kept, words = ["bjq"], iter(self.options.arguments)
        for word in words:
            if word in _OF_THIS_RUN:
                next(words)
            elif word.partition("=")[0] not in (*_OF_THIS_RUN, "--json"):
                kept.append(word)
        return shlex.join([*kept, "--out", "repeated"])


def _as_json(analysis: Analysis) -> dict[str, Any]:
    trial, result, origin = analysis.trial, analysis.evaluation, analysis.origin
    return {
        "n_rows": origin.n_rows,
        "left_out": [{"reason": reason, "n": count} for reason, count in origin.left_out],
        "n_patients": len(trial),
        "n_trimmed": len(result.trimmed),
        "n_events": int(trial.follow_up.died.sum()),
        "arms": trial.arms(),
        "arms_by_stage": [trial.arms(k + 1) for k in analysis.stages],
        "objective": str(result.objective),
        "time_unit": analysis.words.time_unit or None,
        **{name: getattr(result, name) for name in _RESULTS},
        "table": _records(result.table),
        "effects": [
            {
                "stage": each.stage,
                "average": _records(each.average),
                "p_value": None if pd.isna(each.p_value) else each.p_value,
                "modifiers": _records(each.modifiers),
            }
            for each in analysis.effects
        ],
        "warnings": list(analysis.cautions),
    }


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """JSON has no NaN."""
    table = table.reset_index()
    return table.astype(object).where(table.notna(), None).to_dict("records")
