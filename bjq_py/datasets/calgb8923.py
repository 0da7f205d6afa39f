"""CALGB 8923: two randomizations in older patients with acute myeloid leukaemia."""

import contextlib
import os
from pathlib import Path

import pandas as pd

from bjq_py.checks.columns import require_columns
from bjq_py.exceptions import RError
from bjq_py.io.rda import find_file, read_rda
from bjq_py.rbridge import load_r_data
from bjq_py.trial.stage import Stage
from bjq_py.trial.trial import Trial

_FILE = "calgb8923.rda"
_URL = (
    "https://raw.githubusercontent.com/cran/mets/"
    f"1b426da9c2e4659311bb206c5f6682d5eea632f9/data/{_FILE}"
)
_SHA256 = "bf391fa6d055eeeff5593207b64e28167152d95277682478aec635cb425feb2e"


def load_calgb8923(
    path: str | os.PathLike[str] | None = None, *, download: bool = False
) -> pd.DataFrame:
    """Load CALGB 8923 (Stone et al. 1995, 2001), as the R package mets has it.

    Parameters
    ----------
    path : path, optional
        ``calgb8923.rda``, or its folder. It is read without R. By default the folder that
        ``BJQ_DATA`` names is tried, and then an installed mets that has the data, through rpy2.
    download : bool, default=False
        If no path is given and neither has the data, fetch a pinned copy, check its SHA-256, and
        keep it in the user's cache folder.

    Returns
    -------
    DataFrame of shape (593, 30)
        Start/stop rows for 388 patients, as R has them. See ``calgb8923_trial`` for their quirks.

    Raises
    ------
    FileNotFoundError
        If the file is not found and may not be downloaded.

    References
    ----------
    Stone RM, Berg DT, George SL, et al. (1995). Granulocyte-macrophage colony-stimulating factor
    after initial chemotherapy for elderly patients with primary acute myelogenous leukemia. *N Engl
    J Med* 332(25):1671-1677.

    Stone RM, Berg DT, George SL, et al. (2001). Postremission therapy in older patients with de
    novo acute myeloid leukemia: a randomized trial comparing mitoxantrone and intermediate-dose
    cytarabine with standard-dose cytarabine. *Blood* 98(3):548-553.

    Examples
    --------
    >>> from bjq_py import datasets
    >>> frame = datasets.load_calgb8923("calgb8923.rda")  # doctest: +SKIP
    """
    file = find_file(_FILE, path)
    if file and file.is_file():
        return read_rda(file, "calgb8923", package="mets")
    if path is None:
        with contextlib.suppress(ImportError, RError, RuntimeError):
            return load_r_data("calgb8923", package="mets").reset_index(drop=True)
        if download:
            return read_rda(_download(), "calgb8923", package="mets")
    absence = f"There is no file {file}. " if file else ""
    raise FileNotFoundError(
        f"{absence}CALGB 8923 is the file data/{_FILE} in the "
        "source of the R package mets, 1.3.6 or later. Pass its path, or set BJQ_DATA to its "
        "folder, or install that package and rpy2, or pass download=True and no path to fetch a "
        "checksummed copy."
    )


def calgb8923_trial(path: str | os.PathLike[str] | None = None, *, download: bool = False) -> Trial:
    """CALGB 8923 as a two-stage trial, with 388 and 169 treated patients.

    The frame has one row per patient, indexed by ``id``, and keeps R's column names:

    - ``A0`` is the first treatment: 0 for placebo and 1 for GM-CSF.
    - ``TR`` is the month of complete remission, which is the second decision.
    - ``A1`` is the second treatment: 0 for cytarabine and 1 for cytarabine with mitoxantrone. It is
      empty for the 36 responders who declined it. They completed stage 1 and were censored then.
    - ``time`` is the follow-up in months, without the jitter that mets adds, and ``status`` is 1
      for a death.
    - The covariates are ``age``, ``wbc``, ``sex`` and ``race`` (a category). The 5 values of -1 in
      ``wbc`` are read as missing.

    Parameters
    ----------
    path, download
        As for ``load_calgb8923``.

    Returns
    -------
    Trial

    References
    ----------
    Stone RM, Berg DT, George SL, et al. (1995). Granulocyte-macrophage colony-stimulating factor
    after initial chemotherapy for elderly patients with primary acute myelogenous leukemia. *N Engl
    J Med* 332(25):1671-1677.

    Stone RM, Berg DT, George SL, et al. (2001). Postremission therapy in older patients with de
    novo acute myeloid leukemia: a randomized trial comparing mitoxantrone and intermediate-dose
    cytarabine with standard-dose cytarabine. *Blood* 98(3):548-553.

    Examples
    --------
    >>> from bjq_py import datasets
    >>> trial = datasets.calgb8923_trial(download=True)  # doctest: +SKIP
    """
    rows = load_calgb8923(path, download=download)
    needed = ["id", "Count2", "consent", "stop", "status", "A0", "TR", "A1"]
    require_columns(rows, [*needed, "age", "wbc", "sex", "race"])
    rows = rows.set_index(rows["id"].astype(int))
    first = rows[rows["Count2"] == 0]
    second = rows[rows["Count2"] == 1]
    last = second.combine_first(first)
    frame = pd.DataFrame(
        {
            "age": first["age"],
            "wbc": first["wbc"].mask(first["wbc"] == -1),
            "sex": first["sex"].astype(int),
            "race": first["race"].astype(int).astype("category"),
            "A0": first["A0"].astype(int),
            "TR": second["TR"],
            "A1": second["A1"].where(second["consent"] == 1),
            "time": last["stop"],
            "status": last["status"].astype(int),
        }
    )
    stages = [Stage("A0", covariates=["age", "wbc", "sex", "race"]), Stage("A1", start="TR")]
    return Trial(frame, time="time", event="status", stages=stages)


def _download() -> Path:
    import pooch

    cache = pooch.os_cache("bjq_py")
    return Path(pooch.retrieve(_URL, f"sha256:{_SHA256}", fname=_FILE, path=cache))
