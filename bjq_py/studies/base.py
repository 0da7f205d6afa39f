"""What a study is given, and what it gives back."""

import io
import os
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.checks.warning import located
from bjq_py.parallel import run_tasks
from bjq_py.studies.files import study_folder


@dataclass(frozen=True)
class Run:
    """How many replicates to simulate, and how."""

    replicates: int
    seed: int
    n_jobs: int | None

    def simulate(self, replicate: Callable[[int], dict[Any, Any]]) -> pd.DataFrame:
        """One row per replicate, from a function of its seed."""
        seeds = np.random.default_rng(self.seed).integers(2**31, size=self.replicates).tolist()
        rows = run_tasks(partial(_quietly, replicate), seeds, self.n_jobs, "replicate")
        return pd.DataFrame([list(row.values()) for row in rows], columns=pd.Index(list(rows[0])))


def _quietly(replicate: Callable[[int], dict[Any, Any]], seed: int) -> dict[Any, Any]:
    # The papers' designs draw warnings by the hundred, and nobody can act on them.
    with located(ignore=(Warning,)):
        return replicate(seed)


@dataclass(frozen=True, repr=False, eq=False)
class Reproduction:
    """Our results beside a paper's. It prints as text.

    Attributes
    ----------
    note : str
        What was done, and why the results differ where they do.
    tables : dict of DataFrame
    figures : dict of matplotlib Figure
    name, title : str
    replicates : int
        0 for a study that simulates nothing, or only once.

    Examples
    --------
    >>> from bjq_py import reproduce
    >>> study = reproduce("linear-table1", replicates=2)
    >>> list(study.tables)
    ['accuracy']
    """

    note: str
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)
    name: str = ""
    title: str = ""
    replicates: int = 0

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write each table as CSV and each figure as PNG, under names that begin with the study's.

        Parameters
        ----------
        folder : path
            It is made if need be. The files replace those of an earlier run. A file of such a name
            that you wrote or edited yourself is an error, and then nothing is written.

        Returns
        -------
        list of Path
        """
        files = {}
        for key, table in self.tables.items():
            files[f"{self.name}-{key.replace(' ', '-')}.csv"] = table.to_csv().encode()
        for key, figure in self.figures.items():
            picture = io.BytesIO()
            figure.savefig(picture, format="png", dpi=90)
            files[f"{self.name}-{key.replace(' ', '-')}.png"] = picture.getvalue()
        results = study_folder(Path(folder), self.name, files)
        if files:
            results.write(files)
        return [results.path / name for name in files]

    def __repr__(self) -> str:
        count = f" ({self.replicates} replicates)" if self.replicates else ""
        tables = [
            f"{key}\n{table.to_string(na_rep='', float_format=_number)}"
            for key, table in self.tables.items()
        ]
        return "\n\n".join([f"{self.title}{count}", textwrap.fill(self.note, 96), *tables])


def _number(value: float) -> str:
    if value.is_integer() or abs(value) >= 1000:
        return f"{value:.0f}"
    return f"{value:.3f}" if abs(value) >= 0.001 else f"{value:.1e}"
