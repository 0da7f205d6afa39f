"""``bjq recommend``."""

import argparse
import sys
from pathlib import Path

import pandas as pd

from bjq_py.checks.messages import collecting, listing, show, warn
from bjq_py.cli.plan import FILE_OPTIONS
from bjq_py.io.atomic import replacing
from bjq_py.io.export import recommendations_csv
from bjq_py.io.saving import load_regime
from bjq_py.io.tables import read_table
from bjq_py.trial.encoding import Variable
from bjq_py.trial.trial import stage_position


def run(options: argparse.Namespace) -> int:
    """Write each patient's recommendations and Q-values as CSV."""
    if options.out and Path(options.out).resolve() in [
        Path(p).resolve() for p in (options.file, options.regime)
    ]:
        raise ValueError("--out names one of the input files. Choose another.")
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
        typed = patients.apply(lambda column: _as_levels(column, variables.get(column.name)))
        # With no --stage, every stage that the file has the start times of.
        later = [k + 1 for k, history in enumerate(histories) if history.start in patients.columns]
        stages = [options.stage] if options.stage else [1, *later]
        text = recommendations_csv(regime, typed, stages, patients.get(options.id))
    for warning in dict.fromkeys(map(str, collected)):
        print(f"Warning: {warning}", file=sys.stderr)
    if options.out:
        with replacing(options.out) as draft:
            draft.write_text(text, "utf-8", newline="")
    else:
        print(text, end="")
    return 0


def _as_levels(column: pd.Series, variable: Variable | None) -> pd.Series:
    """Match labels to the regime's own by how they are written: 1 to "1", and "2.0" to 2."""
    if variable is None or variable.levels is None:
        return column
    by_text = {f"{level}.0": level for level in variable.levels if isinstance(level, int)}
    by_text |= {str(level): level for level in variable.levels}
    values = [by_text.get(str(v), by_text.get(show(v), v)) for v in column.astype(object)]
    return pd.Series(values, column.index, dtype=object)
