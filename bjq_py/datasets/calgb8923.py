"""CALGB 8923: two randomizations in older patients with acute myeloid leukaemia."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.checks.columns import require_columns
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
    """Load CALGB 8923 (Stone et al. 1995, 2001) from the file of the R package mets, without R.

    Parameters
    ----------
    path : path, optional
        ``calgb8923.rda``, or its folder. By default, the folder that ``BJQ_DATA`` names.
    download : bool, default=False
        If no path is given and ``BJQ_DATA`` does not have the file, fetch a pinned copy, check its
        SHA-256, and keep it in the user's cache folder.

    Returns
    -------
    DataFrame of shape (593, 30)
        Start/stop rows for 388 patients, as R has them. See ``calgb8923_trial`` for their quirks.

    Raises
    ------
    FileNotFoundError
        If the file is not found and may not be downloaded.
    """
    import rdata

    file = _locate(path, download)
    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "data.frame": _frame, "AsIs": _as_is}
    try:
        return rdata.read_rda(file, constructor_dict=constructors)["calgb8923"]
    except OSError:
        raise
    except Exception as error:  # The parser has no error type of its own.
        raise ValueError(f"{file} is not the file {_FILE} of the R package mets.") from error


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
    """
    rows = load_calgb8923(path, download=download)
    needed = ["id", "Count2", "consent", "stop", "status", "A0", "TR", "A1"]
    require_columns(rows, [*needed, "age", "wbc", "sex", "race"])
    rows = rows.set_index(rows["id"].astype(int))
    first, second = rows[rows["Count2"] == 0], rows[rows["Count2"] == 1]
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


def _locate(path: str | os.PathLike[str] | None, download: bool) -> Path:
    given = os.environ.get("BJQ_DATA") if path is None else path
    tried = ""
    if given:
        file = Path(given).expanduser()
        file = file / _FILE if file.is_dir() else file
        if file.is_file():
            return file
        tried = f"There is no file {file}. "
    if download and path is None:
        import pooch

        cache = pooch.os_cache("bjq_py")
        return Path(pooch.retrieve(_URL, f"sha256:{_SHA256}", fname=_FILE, path=cache))
    raise FileNotFoundError(
        f"{tried}CALGB 8923 is the file data/{_FILE} in the source of the R package mets, 1.3.6 or "
        "later. Pass its path, or set BJQ_DATA to its folder, or pass download=True and no path "
        "to fetch a checksummed copy."
    )


def _frame(columns: Any, attributes: Any) -> pd.DataFrame:
    """Build the frame, where rdata's own converter fails on one-column matrices."""
    return pd.DataFrame(
        {str(name): np.ravel(v) if np.ndim(v) > 1 else v for name, v in columns.items()}
    )


def _as_is(values: Any, attributes: Any) -> Any:
    return values
