"""The data of the comparisons with R, as the arrays that both sides are given."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.datasets import load_actg175, load_calgb8923
from bjq_py.datasets.actg175 import BASELINE, lifelines_file
from bjq_py.io.rda import find_file, read_rda
from bjq_py.nuisance.regret import regret_folds
from bjq_py.trial.stage import Stage
from bjq_py.trial.trial import Trial
from bjq_py.validation.trials import TRIALS, load_trial

_BUNDLED = Path(__file__).with_name("bundled")
# A wheel carries the repository's folders data and r_reference.
ROOT = _BUNDLED if _BUNDLED.is_dir() else Path(__file__).parents[2]

# Each data set of lifelines: its file, time, event and covariates.
_LIFELINES = {
    "rossi": ("rossi.csv", "week", "arrest", ["fin", "age", "race", "wexp", "mar", "paro", "prio"]),
    "gbsg2": ("gbsg2.csv", "time", "cens", ["age", "tsize", "pnodes", "progrec", "estrec"]),
    "lung": ("lung.csv", "time", "status", ["age", "sex", "ph.ecog", "ph.karno", "wt.loss"]),
}


def load_table(name: str) -> pd.DataFrame:
    """A data set as ``time`` (or ``y``, if it is not to be logged), the event, and the rest.

    Raises FileNotFoundError for a file that the user has not supplied.
    """
    if name in TRIALS:
        return load_trial(name)
    if name.startswith("actg175"):
        frame = load_actg175().rename(columns={"days": "time"})
        if name == "actg175":
            return frame[["time", "cens", "arms", *BASELINE]]
        smooth = name == "actg175_smooth"
        covariates = ["age", "wtkg", "preanti", "cd40", "cd80"] if smooth else BASELINE
        arm = 1 if smooth else int(name[-1])
        return frame.loc[frame["arms"] == arm, ["time", "cens", *covariates]]
    if name in _LIFELINES:
        file, time, event, covariates = _LIFELINES[name]
        frame = pd.read_csv(lifelines_file(file))[[time, event, *covariates]]
        return frame.dropna().rename(columns={time: "time"})
    if name == "calgb8923":
        rows = load_calgb8923().astype(float).query("Count2 == 1 and consent == 1")
        rows = rows.assign(time=np.maximum(rows["time"] - rows["TR"], 0.1))
        return rows[["time", "status", "A1", "age", "wbc", "sex", "race"]]
    if name == "chop":
        path = find_file("chop.rda")
        if not (path and path.is_file()):
            raise FileNotFoundError("BJQ_DATA has no chop.rda, from the R package bujar.")
        frame = pd.DataFrame(np.asarray(read_rda(path, "chop", package="bujar")))
        return frame.rename(columns={0: "time"}).assign(time=frame[0] + 1)
    folder = ROOT / "data" if name == "remission" else ROOT / "data" / "reference"
    return pd.read_csv(folder / f"{name}.csv")


def checksum(table: pd.DataFrame) -> str:
    """A SHA-256 of the values, which last-digit rounding on other machines does not change."""
    text = table.to_csv(index=False, header=False, float_format="%.10g", lineterminator="\n")
    return hashlib.sha256(text.encode()).hexdigest()


def regression(table: pd.DataFrame) -> dict[str, Any]:
    """The arguments of bujar, and new rows that lie between and beyond the old ones."""
    values = table.to_numpy(dtype=float)
    y = np.log(values[:, 0]) if "time" in table else values[:, 0]
    x = values[:, 2:]
    return {"y": y, "cens": values[:, 1], "x": x, "newx": 1.25 * x[:20] - 0.25 * x[20:40]}


def off_grid(table: pd.DataFrame) -> dict[str, Any]:
    """The arguments of bujar, with no value midway between two others.

    At such a value, rounding would pick the side of gbm's split.
    """
    data = regression(table)
    return {**data, "x": np.exp(data["x"] / 3), "newx": np.exp(data["newx"] / 3)}


def survival(table: pd.DataFrame) -> dict[str, Any]:
    """Times, events, covariates, and some times at which to read curves."""
    values = table.to_numpy(dtype=float)
    times = np.unique(np.quantile(values[:, 0], [0.05, 0.1, 0.25, 0.5, 0.75], method="lower"))
    return {"time": values[:, 0], "event": values[:, 1], "x": values[:, 2:], "times": times}


def scores(table: pd.DataFrame, weighted: bool = False, clustered: bool = False) -> dict[str, Any]:
    """Stand-ins for patients' effect scores, with three covariates, of which the first ranks."""
    data = regression(table)
    row = np.arange(len(table))
    x = data["x"][:, :3].copy()
    # With weights, grf's area depends on the order of tied rows.
    x[:, 0] += weighted * 1e-9 * row
    return {
        "scores": data["y"] * (2 * data["cens"] - 1),
        "x": x,
        "weight": 1.0 + weighted * (row % 4),
        "cluster": 1.0 * (row % 23 if clustered else row),
    }


def one_stage(table: pd.DataFrame) -> dict[str, Any]:
    """A trial whose third column is the arm."""
    values = table.to_numpy(dtype=float)
    return {"time": values[:, 0], "event": values[:, 1], "arm": values[:, 2], "x": values[:, 3:]}


def logged_one_stage(table: pd.DataFrame) -> dict[str, Any]:
    """A one-stage trial under bujar's names, with log times."""
    trial = one_stage(table)
    return {"y": np.log(trial.pop("time")), "cens": trial.pop("event"), **trial}


def two_stages(table: pd.DataFrame) -> dict[str, Any]:
    """The remission trial, with its arms as 0 and 1."""
    columns = {
        "time": table["months"],
        "event": table["died"],
        "x": table[["age", "wbc"]],
        "arm": table["induction"] == "standard",
        "start": table["response_month"],
        "marker": table["marker"],
        "second": table["maintenance"].map({"chemotherapy": 0, "targeted": 1}),
    }
    return {name: column.to_numpy(dtype=float) for name, column in columns.items()}


def two_stages_with_folds(table: pd.DataFrame) -> dict[str, Any]:
    """The remission trial, with the folds on which Q-learning checks its regrets."""
    columns = two_stages(table)
    fold = np.zeros(len(table))
    second = as_trial(**columns).timelines[1]
    fold[second.rows] = regret_folds(second.sample).argmax(axis=0)
    return columns | {"fold": fold}


def as_trial(x: np.ndarray, **columns: np.ndarray) -> Trial:
    """Put the arrays of a two-stage trial together again."""
    stages = [Stage("arm", range(x.shape[1])), Stage("second", ["marker"], start="start")]
    return Trial(pd.DataFrame(x).assign(**columns), "time", "event", stages=stages)
