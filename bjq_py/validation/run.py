"""Run the comparisons, and record R's side of them."""

import json
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.exceptions import DataWarning
from bjq_py.io.atomic import write_file
from bjq_py.rbridge.model import r_arguments
from bjq_py.rbridge.session import call_r, package_versions, require_packages
from bjq_py.validation import ours
from bjq_py.validation.cases import CASES, Case
from bjq_py.validation.inputs import ROOT, checksum, load_table

_FOLDER = ROOT / "r_reference"
_MANIFEST = _FOLDER / "manifest.json"
_VERSIONED = [
    "base",
    "bujar",
    "mboost",
    "bst",
    "gbm",
    "rms",
    "survival",
    "cmprsk",
    "mets",
    "prodlim",
    "lpSolve",
    "grf",
    "sandwich",
    "elasticnet",
    "mpath",
    "rpart",
]


@dataclass(frozen=True)
class Outcome:
    """A case's largest difference from R, which was "live" or "recorded", or else "no data"."""

    case: Case
    source: str
    difference: float = np.nan

    @property
    def failed(self) -> bool:
        """Whether the case ran and disagreed."""
        return self.source != "no data" and not self.difference <= self.case.tolerance


def compare(case: Case, live: bool) -> Outcome:
    """Run one case. With ``live``, R is run too if it has the package."""
    try:
        table = _table(case.data)
    except FileNotFoundError:
        return Outcome(case, "no data")
    live = live and bool(package_versions([case.package])[case.package])
    if not live and checksum(table) != manifest()["inputs"][case.data]:
        raise ValueError(f"The data set {case.data!r} is not the one that R's results are from.")
    theirs = _run_r(case) if live else _recorded(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        results = getattr(ours, case.function)(**case.prepare(table), **case.options)
    largest = max(_difference(results[name], values) for name, values in theirs.items())
    return Outcome(case, "live" if live else "recorded", largest)


def manifest() -> dict[str, Any]:
    """The versions of R and its packages, and the inputs' checksums, at the recording."""
    return json.loads(_MANIFEST.read_text())


def record(cases: Sequence[Case]) -> Iterator[Case]:
    """Run R on the cases and write down its results. Each case is yielded when it is done."""
    require_packages(*{case.package for case in cases})
    checksums = {case.data: checksum(_table(case.data)) for case in CASES}
    # A package that is absent has no case among these, so its recordings stand.
    installed = {name: found for name, found in package_versions(_VERSIONED).items() if found}
    listed = {"versions": manifest()["versions"] | installed, "inputs": checksums}
    if len(cases) < len(CASES) and any(
        listed[part].get(name) != old for part in listed for name, old in manifest()[part].items()
    ):
        raise ValueError("Versions or inputs have changed, so every case must be recorded again.")
    for case in cases:
        lines = []
        for name, values in _run_r(case).items():
            rounded = [None if np.isnan(value) else float(f"{value:.14g}") for value in values]
            lines.append(f'"{name}": {json.dumps(rounded)}')
        text = "{\n" + ",\n".join(lines) + "\n}\n"
        write_file(_FOLDER / "recorded" / f"{case.name}.json", text.encode())
        yield case
    write_file(_MANIFEST, f"{json.dumps(listed, indent=2)}\n".encode())


_table = cache(load_table)


def _run_r(case: Case) -> dict[str, Floats]:
    options = {
        name: r_arguments(value) if name == "arguments" else value
        for name, value in case.options.items()
    }
    return call_r(_FOLDER / case.script, case.function, case.prepare(_table(case.data)) | options)


def _recorded(case: Case) -> dict[str, Floats]:
    fields = json.loads((_FOLDER / "recorded" / f"{case.name}.json").read_text())
    return {name: np.array(values, dtype=float) for name, values in fields.items()}


def _difference(found: Any, expected: Floats) -> float:
    values = np.asarray(found, dtype=float).ravel(order="F")
    if values.shape != expected.shape or (np.isnan(values) != np.isnan(expected)).any():
        return np.inf
    return float(np.nanmax(abs(values - expected), initial=0.0))
