"""``bjq recommend``."""

import argparse
import sys
from pathlib import Path

import pandas as pd

from bjq_py.checks.messages import listing
from bjq_py.checks.warning import collecting, warn
from bjq_py.cli.hints import for_command_line
from bjq_py.cli.plan import FILE_OPTIONS
from bjq_py.cli.streams import print_data
from bjq_py.io.atomic import is_device, is_same_file, try_writing, write_file
from bjq_py.io.dates import durations_as_numbers
from bjq_py.io.export import recommendations_csv
from bjq_py.io.saving import load_regime
from bjq_py.io.spelling import as_levels
from bjq_py.io.tables import read_table
from bjq_py.trial.trial import stage_position


def run(options: argparse.Namespace) -> int:
    """Write each patient's recommendations and Q-values as CSV."""
    if options.out:
        _check_output(Path(options.out).expanduser(), [options.file, options.regime])
    regime = load_regime(options.regime)
    histories = [stage.history for stage in regime.stages_]
    first = stage_position(1 if options.stage is None else options.stage, len(histories))
    variables = {v.name: v for history in histories for v in history.variables}
    ids = [options.id] if options.id else []
    with collecting() as collected:
        patients = read_table(
            options.file, [*(v.name for v in histories[first].variables), *ids],
            optional=list(variables),
            labels=[*(name for name, v in variables.items() if v.levels), *ids],
            numbers=list(variables), **{key: getattr(options, key) for key in FILE_OPTIONS},
        )  # fmt: skip
        skipped = pd.RangeIndex(*patients.index[[0, -1]] if len(patients) else [0]).difference(
            patients.index
        )
        if len(skipped) and not ids:
            warn(
                f"No patient begins on {patients.index.name} {listing(skipped)}, so that is not "
                "counted in the output's rows. Use --id to match patients."
            )
        typed = durations_as_numbers(patients, {})
        for name in patients:
            if name in variables and (levels := variables[name].levels):
                typed[name] = as_levels(patients, name, levels)
        # With no --stage, every stage that the file has the start times of.
        later = [k + 1 for k, history in enumerate(histories) if history.start in patients.columns]
        stages = [options.stage] if options.stage else [1, *later]
        text = recommendations_csv(regime, typed, stages, patients.get(options.id))
    for warning in dict.fromkeys(each.message("flags") for each in collected):
        print(f"Warning: {for_command_line(warning)}", file=sys.stderr)
    if options.out:
        write_file(options.out, text.encode())
    else:
        print_data(text)
    return 0


def _check_output(out: Path, inputs: list[str]) -> None:
    if any(is_same_file(out, Path(each).expanduser()) for each in inputs):
        raise ValueError(f"--out names {out}, which is one of the input files. Choose another.")
    if out.is_dir() or not out.parent.is_dir():
        raise ValueError(f"Cannot write {out}: it is a folder, or its folder is missing.")
    if not is_device(out):
        try_writing(out.resolve().parent)
