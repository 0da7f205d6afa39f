"""What ``bjq analyze`` and ``bjq evaluate`` share: their steps, and their call of ``analyze``."""

import argparse
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from bjq_py.analysis.analyze import analyze
from bjq_py.analysis.result import Analysis, Origin
from bjq_py.checks.findings import Finding, distinct
from bjq_py.checks.messages import counted
from bjq_py.checks.phrases import Interface
from bjq_py.checks.warning import collecting
from bjq_py.cli.cohort import Cohort
from bjq_py.cli.commas import restore_commas
from bjq_py.cli.plan import read_config_text, read_plan
from bjq_py.cli.settings import evaluation_settings
from bjq_py.cli.strategies import make_strategies
from bjq_py.io.results_folder import checksum_of
from bjq_py.learners.base import Learner
from bjq_py.parallel import placed_by
from bjq_py.report.files.results import checked_folder
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial

# These change no result, so the command that the report gives leaves them out.
_OF_THIS_RUN = ("--out", "--jobs", "--scheduler")


class Command:
    """One run of a command. It refuses a folder that it could not write in before any work."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.plan = read_plan(options)
        self._interface: Interface = "config" if options.config else "flags"
        self._findings: list[Finding] = []
        files = {
            "data": options.file,
            "joined data": self.plan.get("join"),
            "regime file": getattr(options, "regime", None),
        }
        self._files = {role: Path(path).expanduser() for role, path in files.items() if path}
        if options.out:
            is_validation = options.command == "evaluate"
            checked_folder(Path(options.out), self._inputs(), is_validation)
        self.plan |= restore_commas(self.plan, options.file)

    @contextmanager
    def step(self, message: str) -> Iterator[None]:
        """Say what is being done, and then each new warning that it gave."""
        print(message, file=sys.stderr, flush=True)
        pool = self.options.worker_pool
        place = pool.run if pool and pool.size > 1 else None
        with collecting() as findings, placed_by(place):
            yield
        n_earlier = len(self._findings)
        self._findings = distinct([*self._findings, *findings])
        for finding in self._findings[n_earlier:]:
            print(f"Warning: {finding.message(self._interface)}", file=sys.stderr)

    def analyze(
        self, message: str, cohort: Cohort, learner: Learner, objective: Objective | None
    ) -> Analysis:
        """Say what became of the rows, call ``analyze``, and add where the data came from."""
        for reason, count in cohort.rows.left_out:
            print(f"Left out {counted(count, 'row')}: {reason}", file=sys.stderr)
        for change in cohort.rows.changes:
            print(change, file=sys.stderr)
        self._prepare_workers(cohort.trial)
        with self.step(message):
            analysis = analyze(
                cohort.trial,
                learner,
                objective=objective,
                strategies=make_strategies(self.plan, cohort.trial),
                modifiers=self.plan.get("modifiers"),
                # Only the report shows the tree.
                simple_rule=bool(self.options.out),
                labels=cohort.labels,
                time_unit=cohort.time_unit,
                random_state=self.plan["seed"],
                n_jobs=self.options.jobs,
                **evaluation_settings(self.plan, cohort.trial),
            )
        return replace(analysis, findings=self._findings, origin=self._origin(cohort))

    def write(self, analysis: Analysis) -> None:
        """Write the folder of results, if one was asked for."""
        if not self.options.out:
            return
        pool = self.options.worker_pool
        with self.step(f"Writing the report in {self.options.out}"):
            if pool:
                pool.preload("bjq_py.report", "matplotlib.backends.backend_svg")
            # matplotlib's settings are global, so threads cannot share the drawing.
            n_jobs = pool.n_processes if pool else 1
            analysis.write(self.options.out, title=self.plan.get("title"), n_jobs=n_jobs)

    def _prepare_workers(self, trial: Trial) -> None:
        folds = self.plan["evaluation"].get("folds", 5)
        repeats = self.plan["evaluation"].get("repeats", 1)
        if self.options.worker_pool and isinstance(folds, int) and isinstance(repeats, int):
            self.options.worker_pool.prepare(folds * repeats, len(trial) * len(trial.columns))

    def _origin(self, cohort: Cohort) -> Origin:
        config = self.options.config
        return Origin(
            interface=self._interface,
            settings=self._checksums() if self.options.out else {},
            inputs=self._inputs(),
            n_rows=cohort.rows.n_read,
            left_out=cohort.rows.left_out,
            changes=cohort.rows.changes,
            event=cohort.event,
            command=self._command_to_repeat(),
            config=read_config_text(config) if config else "",
        )

    def _inputs(self) -> list[Path]:
        inputs = list(self._files.values())
        if self.options.config:
            inputs.append(Path(self.options.config).expanduser())
        return inputs

    def _checksums(self) -> dict[str, str]:
        return {
            role: f"{path.name}, SHA-256 {checksum_of(path)}" for role, path in self._files.items()
        }

    def _command_to_repeat(self) -> str:
        kept = ["bjq"]
        words = iter(self.options.arguments)
        for word in words:
            if word in _OF_THIS_RUN:
                next(words)
            elif word.partition("=")[0] not in (*_OF_THIS_RUN, "--json"):
                kept.append(word)
        return shlex.join([*kept, "--out", "repeated"])
