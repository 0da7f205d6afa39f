"""``bjq recommend``."""

import argparse
import sys
from collections.abc import Hashable, Sequence
from pathlib import Path

import pandas as pd

from bjq_py.checks.findings import distinct
from bjq_py.checks.messages import listing
from bjq_py.checks.warning import collecting, warn
from bjq_py.cli.plan import FILE_OPTIONS
from bjq_py.cli.streams import print_data
from bjq_py.io.atomic import is_device, is_same_file, try_writing, write_file
from bjq_py.io.dates import durations_as_numbers
from bjq_py.io.export import recommendations_csv
from bjq_py.io.saving import load_regime
from bjq_py.io.spelling import as_levels
from bjq_py.io.tables import read_table
from bjq_py.trial.covariates.encoding import Variable
from bjq_py.trial.covariates.history import History
from bjq_py.trial.trial import stage_position


def run(options: argparse.Namespace) -> int:
    """Write each patient's recommendations and Q-values as CSV."""
    if options.out:
        _check_output(Path(options.out).expanduser(), [options.file, options.regime])
    regime = load_regime(options.regime)
    histories = [stage.history for stage in regime.stages_]
    with collecting() as findings:
        patients = _read_patients(options, histories)
        # With no --stage, every stage that the file has the start times of.
        later = [k + 1 for k, history in enumerate(histories) if history.start in patients.columns]
        stages = [options.stage] if options.stage else [1, *later]
        typed = _with_regimes_types(patients, histories)
        text = recommendations_csv(regime, typed, stages, patients.get(options.id))
    for finding in distinct(findings):
        print(f"Warning: {finding.message('flags')}", file=sys.stderr)
    if options.out:
        write_file(options.out, text.encode())
    else:
        print_data(text)
    return 0


def _read_patients(options: argparse.Namespace, histories: Sequence[History]) -> pd.DataFrame:
    """Read the columns of the first stage that is asked for, and any others that the file has."""
    first = stage_position(1 if options.stage is None else options.stage, len(histories))
    variables = _variables(histories)
    ids = [options.id] if options.id else []
    patients = read_table(
        options.file,
        [variable.name for variable in histories[first].variables] + ids,
        optional=list(variables),
        labels=[name for name, variable in variables.items() if variable.levels] + ids,
        numbers=list(variables),
        **{key: getattr(options, key) for key in FILE_OPTIONS},
    )
    if len(patients) and not ids:
        index = patients.index
        skipped = pd.RangeIndex(index[0], index[-1]).difference(index)
        if len(skipped):
            warn(
                f"No patient begins on {index.name} {listing(skipped)}, so that is not counted in "
                "the output's rows.",
                kind="skipped rows",
                remedy="Use --id to match patients.",
                size=len(skipped),
            )
    return patients


def _with_regimes_types(patients: pd.DataFrame, histories: Sequence[History]) -> pd.DataFrame:
    typed = durations_as_numbers(patients, {})
    for name, variable in _variables(histories).items():
        if name in patients and variable.levels:
            typed[name] = as_levels(patients, name, variable.levels)
    return typed


def _variables(histories: Sequence[History]) -> dict[Hashable, Variable]:
    return {variable.name: variable for history in histories for variable in history.variables}


def _check_output(out: Path, inputs: list[str]) -> None:
    if any(is_same_file(out, Path(each).expanduser()) for each in inputs):
        raise ValueError(f"--out names {out}, which is one of the input files. Choose another.")
    if out.is_dir() or not out.parent.is_dir():
        raise ValueError(f"Cannot write {out}: it is a folder, or its folder is missing.")
    if not is_device(out):
        try_writing(out.resolve().parent)
