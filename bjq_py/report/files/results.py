"""The folder of an analysis: the report, the recommendations and the saved regime."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.analysis.result import Analysis
from bjq_py.checks.phrases import message_of
from bjq_py.checks.warning import located, warn
from bjq_py.exceptions import DataWarning
from bjq_py.io.export import recommendations_csv
from bjq_py.io.results_folder import ResultsFolder
from bjq_py.io.saving import pack_regime
from bjq_py.learners.base import Learner
from bjq_py.parallel import meanwhile
from bjq_py.report.files.folder import PAGE, RECOMMENDATIONS, REGIME, report_folder
from bjq_py.report.page import TITLE, compose

# What pandas and read_table call an index that only counts the rows.
_ROW_COUNTS = (None, "line", "row")


def checked_folder(path: Path, inputs: Sequence[Path], is_validation: bool) -> ResultsFolder:
    """The folder for an analysis's files, if writing them there would lose nothing."""
    folder = report_folder(path, [PAGE, RECOMMENDATIONS, REGIME], inputs)
    earlier = folder.check()
    if is_validation and REGIME in earlier:
        raise ValueError(
            f"{folder.path / REGIME} belongs to the analysis in that folder, whose report a "
            "validation would replace. Choose another folder."
        )
    return folder


def write_results(analysis: Analysis, path: Path, title: str | None, n_jobs: int) -> None:
    """Write all the files, or none."""
    folder = checked_folder(path, analysis.origin.inputs, analysis.is_validation)
    recommend = partial(
        _recommendations,
        analysis.regime,
        analysis.trial.frame,
        stages=[k + 1 for k in analysis.stages],
        ids=_identifiers(analysis),
        is_trimmed=analysis.evaluation.held_out.cross_fit.is_trimmed,
    )
    with meanwhile(recommend) as recommendations:
        page, tables_and_figures = compose(analysis, TITLE if title is None else title, n_jobs)
        files = {PAGE: page, RECOMMENDATIONS: recommendations()}
    if not analysis.is_validation:
        try:
            files[REGIME] = pack_regime(analysis.regime)
        except ValueError as error:
            warn(f"The folder has no {REGIME}. " + message_of(error), kind="unsaved regime")
    folder.write(files | tables_and_figures)


def _recommendations(regime: Learner, patients: pd.DataFrame, **columns: Any) -> bytes:
    with located(ignore=(DataWarning,)):
        return recommendations_csv(regime, patients, **columns).encode()


def _identifiers(analysis: Analysis) -> pd.Series | None:
    """What leads each row back to the user's data, or None if counting the rows does."""
    name = analysis.trial.id
    frame = analysis.trial.frame
    index = frame.index
    if name is not None:
        return frame[name] if name in frame else index.get_level_values(name).to_series(index)
    if analysis.origin.n_rows is not None:
        is_whole = len(frame) == analysis.origin.n_rows
    else:
        is_count = index.name in _ROW_COUNTS and index.dtype.kind == "i"
        is_whole = is_count and (np.diff(index) == 1).all() and index[0] <= 2
    return None if is_whole else index.to_series(name=index.name or "index")
