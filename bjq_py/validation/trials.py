"""Published trials, for the comparison of ``compare_arms`` with R."""

from typing import Any

import numpy as np
import pandas as pd

from bjq_py.datasets import load_actg175
from bjq_py.io.rda import find_file
from bjq_py.io.tables import read_table
from bjq_py.rbridge.data import load_r_data

_ROLES = ["time", "cause", "arm", "stratum", "weight", "cluster"]


def load_trial(name: str) -> pd.DataFrame:
    """A trial as numbers: the columns of the roles, and then complete covariates.

    Raises FileNotFoundError if it needs a file or an R package that the user lacks.
    """
    frame = _LOADERS[name]().dropna().reset_index(drop=True)
    defaults = {"stratum": 0, "weight": 1, "cluster": frame.index}
    frame = frame.assign(**{role: value for role, value in defaults.items() if role not in frame})
    for role in ("arm", "stratum"):
        frame[role] = pd.factorize(frame[role], sort=True)[0]
    return frame[[*_ROLES, *frame.columns.drop(_ROLES)]].astype(float)


def arms(table: pd.DataFrame) -> dict[str, Any]:
    """The arrays that both sides are given."""
    columns = {role: table[role].to_numpy() for role in _ROLES}
    return columns | {"x": table.drop(columns=_ROLES).to_numpy()}


def _of_survival(name: str, covariates: list[str], **roles: str) -> pd.DataFrame:
    try:
        frame = load_r_data(name, "survival")
    except ImportError as error:
        raise FileNotFoundError(f"The data set {name} comes with R's survival.") from error
    if name == "colon":
        # Each patient has a row for recurrence, and one for death.
        frame = frame[frame["etype"] == 2]
    return frame[covariates].assign(**{role: frame[column] for role, column in roles.items()})


def _of_file(name: str, covariates: list[str], **roles: str) -> pd.DataFrame:
    path = find_file(name)
    if not (path and path.is_file()):
        raise FileNotFoundError(f"BJQ_DATA has no {name}.")
    frame = read_table(path, [*roles.values(), *covariates])
    return frame[covariates].assign(**{role: frame[column] for role, column in roles.items()})


def _colon() -> pd.DataFrame:
    covariates = ["age", "sex", "obstruct", "nodes", "extent"]
    return _of_survival("colon", covariates, time="time", cause="status", arm="rx", stratum="surg")


def _veteran() -> pd.DataFrame:
    roles = {"time": "time", "cause": "status", "arm": "trt", "stratum": "celltype"}
    return _of_survival("veteran", ["karno", "diagtime", "age"], **roles)


def _pbc() -> pd.DataFrame:
    covariates = ["age", "bili", "albumin", "edema"]
    return _of_survival("pbc", covariates, time="time", cause="status", arm="trt")


def _retinopathy() -> pd.DataFrame:
    roles = {"time": "futime", "cause": "status", "arm": "trt", "cluster": "id"}
    return _of_survival("retinopathy", ["age", "risk"], **roles)


def _stroke() -> pd.DataFrame:
    roles = {"time": "TD", "cause": "DIED", "arm": "RXASP", "stratum": "RXHEP"}
    return _of_file("IST.rda", ["AGE", "RSBP"], **roles)


def _checkmate() -> pd.DataFrame:
    return _of_file("Checkmate057_1A.rda", [], time="time", cause="event", arm="arm")


def _actg175_causes() -> pd.DataFrame:
    """An event counts as a second cause if the patient was off treatment by then."""
    frame = load_actg175()
    return frame[["age", "cd40"]].assign(
        time=frame["days"] // 30,
        cause=frame["cens"] * (1 + frame["offtrt"]),
        arm=frame["arms"],
        stratum=frame["strat"],
    )


def _actg175_weights() -> pd.DataFrame:
    """With arbitrary weights and clusters."""
    frame = _actg175_causes()
    row = np.arange(len(frame))
    return frame.assign(cause=frame["cause"] > 0, weight=0.5 + row % 4, cluster=row % 200)


_LOADERS = {
    "colon": _colon,
    "veteran": _veteran,
    "pbc": _pbc,
    "retinopathy": _retinopathy,
    "stroke": _stroke,
    "checkmate": _checkmate,
    "actg175_causes": _actg175_causes,
    "actg175_weights": _actg175_weights,
}
TRIALS = tuple(_LOADERS)
