"""The files that each study writes, and the folder that they go in."""

import csv
import re
import zlib
from collections.abc import Collection, Iterable
from functools import partial
from pathlib import Path

from bjq_py.io.results_folder import ResultsFolder, written_together

# Releases up to 0.2.0 kept no record of their files. Their tables are known by the CRC-32 of the
# first line, and by the number of lines where that does not depend on the seed.
_Layout = tuple[int, int | None]
FILES: dict[str, dict[str, _Layout | None]] = {
    "boosting-table1": {"accuracy.csv": (0xF0AEEDB7, 9)},
    "boosting-table2": {"accuracy.csv": (0xF0AEEDB7, 9)},
    "boosting-table3": {"recommended.csv": (0xDA5957FE, 5)},
    "boosting-table4": {"BJ-LS.csv": (0xF211B59E, None), "BJ-Tree.csv": (0xF211B59E, None)},
    "boosting-table5": {"recommended.csv": (0xEE4427FB, 6)},
    "boosting-table6": {"recommended.csv": (0xEE4427FB, 6)},
    "boosting-figure1": {"figure.png": None, "median-Q.csv": (0x3BD162CB, 11)},
    "boosting-figure2": {"figure.png": None, "median-Q.csv": (0xCD70AF8F, 11)},
    "boosting-censoring": {
        "accuracy.csv": (0x7CCF30FC, 10),
        "error.csv": (0x7CCF30FC, 10),
        "figure.png": None,
    },
    "linear-table1": {"accuracy.csv": (0xF0AEEDB7, 7)},
    "linear-table2": {"accuracy.csv": (0x6C1680F7, 19)},
    "linear-figure2": {"figure.png": None, "median-Q.csv": (0x3BD162CB, 10)},
    "linear-figure3": {"figure.png": None, "median-Q.csv": (0xCD70AF8F, 10)},
    "linear-figure4": {"figure.png": None},
    "contrast-table1": {"means.csv": (0x0D9519A6, 49), "standard-deviations.csv": (0xD6377B14, 49)},
    "contrast-observational": {
        "incidence.png": None,
        "means.csv": (0xD78B1193, 33),
        "survival.png": None,
    },
    "contrast-three-arms": {"figure.png": None, "right-decisions.csv": (0x48D979DE, 5)},
    "contrast-actg175": {"figure.png": None, "survival-at-1000.csv": (0x1754E2AC, 8)},
    "weighted-table1": {
        "figure.png": None,
        "regret.csv": (0x39E8C01A, 11),
        "standard-deviations.csv": (0xD32428C9, 9),
    },
    "weighted-table4": {
        "figure.png": None,
        "regret.csv": (0x39E8C01A, 11),
        "standard-deviations.csv": (0xD32428C9, 9),
    },
    "weighted-table5": {
        "figure.png": None,
        "regret.csv": (0x39E8C01A, 11),
        "standard-deviations.csv": (0xD32428C9, 9),
    },
    "weighted-actg175": {"figure.png": None, "mean-log-days.csv": (0x4B672784, 23)},
    "quality-table1": {
        "away-from-zero-weights.csv": (0xFDB421DF, 4),
        "coverage.csv": (0x4370C6A6, 19),
    },
    "quality-table2": {
        "away-from-zero-weights.csv": (0xFDB421DF, 4),
        "coverage.csv": (0x4370C6A6, 19),
    },
    "quality-calibration": {"away-from-zero-weights.csv": (0xD6E82FB2, 7)},
    "quality-figure1": {"figure.png": None},
}
# In seconds. A large figure takes a few to draw.
_PAUSE = 10.0
# The PNG chunks that name the program, and give 90 dots per inch.
_FIGURE_MARKS = (b"tEXtSoftware\0Matplotlib", b"pHYs\0\0\x0d\xd7\0\0\x0d\xd7")


def study_folder(path: Path, study: str, names: Iterable[str] = ()) -> ResultsFolder:
    """The folder for a study's usual files, and for any other ``names``."""
    usual = [f"{study}-{ending}" for ending in FILES.get(study, ())]
    return ResultsFolder(
        path.expanduser(),
        kind=study,
        names="|".join(map(re.escape, [*usual, *names])),
        recognise=partial(_recognise, study),
    )


def _recognise(study: str, folder: Path, names: Collection[str]) -> list[str]:
    """The files that have the study's own layout, and were written in one burst."""
    layouts = {f"{study}-{ending}": layout for ending, layout in FILES.get(study, {}).items()}
    fitting = [
        folder / name for name in names if name in layouts and _fits(folder / name, layouts[name])
    ]
    return [path.name for path in written_together(fitting, _PAUSE)]


def _fits(path: Path, layout: _Layout | None) -> bool:
    content = path.read_bytes()
    if layout is None:
        is_whole = content.endswith(b"IEND\xaeB`\x82")
        return is_whole and all(mark in content[:200] for mark in _FIGURE_MARKS)
    heading, n_lines = layout
    lines = content.splitlines()
    if not lines or zlib.crc32(lines[0]) != heading or n_lines not in (None, len(lines)):
        return False
    rows = csv.reader(line.decode(errors="replace") for line in lines)
    return len(set(map(len, rows))) == 1 and content.endswith(b"\n")
