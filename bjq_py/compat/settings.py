"""The arguments of ``bujar``: which are supported, and which have any effect."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.boosting.penalised import Penalty
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show
from bjq_py.checks.settings import check_choice, check_count, check_flag, check_positive
from bjq_py.checks.warning import warn

LINEAR = "linear.regression"
BOOSTED = (LINEAR, "tree", "pspline")
PENALTIES: dict[str, Penalty] = {"enet2": "lasso", "mnet": "mcp", "snet": "scad"}
# The length of mpath's own path of penalties.
N_PENALTIES = 100
# MCP is defined for gamma above 1, and SCAD for gamma above 2.
_LEAST_GAMMA = {"mnet": 1, "snet": 2}
_NOT_OFFERED = {
    "mars": "It stops with an error in bujar 0.2-11 on R 4.2.2, even in its help page's example. "
    "The nearest is learner='pspline', or learner='tree' for interactions.",
    "acosso": "bujar has dropped it. The nearest is learner='pspline'.",
}
_LEARNER_OF_ARGUMENT = {"vimpint": "mars", "nk": "mars", "wt_pow": "acosso", "theta": "acosso"}


@dataclass(frozen=True)
class Settings:
    """Checked arguments, under R's names. ``mstop`` has one count for each possible pass."""

    learner: str
    degree: int
    center: bool
    mimpu: bool | None
    iter_bj: int
    max_cycle: int
    nu: float
    mstop: list[int]
    twin: bool
    mstop2: int
    tuning: bool
    cv: bool
    nfold: int
    method: str
    gamma: float
    lambda_: Floats | None
    whichlambda: int | None
    lamb: float
    s: float
    rel_inf: bool
    tol: float
    n_cores: int | None
    rng: int | None
    trace: bool


def read_settings(given: dict[str, Any], defaults: dict[str, Any]) -> Settings:
    """Check every argument but the data."""
    changed = [name for name, value in given.items() if not _same(value, defaults[name])]
    _refuse_unsupported(given, changed)
    flags = {"center", "mimpu", "twin", "tuning", "cv", "rel_inf", "trace"}
    for name in flags.intersection(changed):
        check_flag(name, given[name])
    least = {"degree": 1, "iter_bj": 2, "max_cycle": 1, "mstop2": 1, "nfold": 0, "n_cores": 1}
    for name in changed:
        if name in least and not (name == "n_cores" and given[name] is None):
            check_count(name, given[name], least[name])
    check_positive("nu", given["nu"], most=1)
    for name, most in {"tol": np.inf, "lamb": np.inf, "s": 1}.items():
        if name in changed and not _same(given[name], 0):
            check_positive(name, given[name], most=most)
    check_choice("method", given["method"], ("corrected", "gMDL"))
    rng = given["rng"]
    if rng is not None and not (isinstance(rng, Integral) and abs(int(rng)) < 2**31):
        raise ValueError(f"rng must be None or a whole number that R can hold, not {show(rng)}.")
    if given["tuning"] and given["cv"]:
        check_count("With cv=True, nfold", given["nfold"], 2)

    used = {name: given[name] for name in Settings.__dataclass_fields__}
    used["twin"] = given["twin"] and given["learner"] in BOOSTED
    used["mstop"] = _steps_by_pass(given)
    if given["learner"] in PENALTIES:
        used |= _penalty_choice(given)
    settings = Settings(**used)
    if idle := [name for name in _without_effect(settings) if name in changed]:
        warn(
            f"With these settings R ignores {listing(idle, most=9)}, and so does this function.",
            kind="ignored arguments",
            size=len(idle),
        )
    return settings


def _same(value: Any, default: Any) -> bool:
    return value is default or (np.isscalar(value) and bool(value == default))


def _refuse_unsupported(given: dict[str, Any], changed: list[str]) -> None:
    learner = given["learner"]
    if isinstance(learner, str) and learner in _NOT_OFFERED:
        raise ValueError(f"learner={learner!r} is not offered. {_NOT_OFFERED[learner]}")
    check_choice("learner", learner, (*BOOSTED, "enet", *PENALTIES))
    for name in changed:
        if owner := _LEARNER_OF_ARGUMENT.get(name):
            raise ValueError(
                f"{name} belongs to R's learner {owner!r}, which is not offered. "
                f"{_NOT_OFFERED[owner]}"
            )
    if "degree" in changed and learner != "tree":
        raise ValueError(
            f"degree must be 1 for learner={learner!r}. For interactions use learner='tree'."
        )
    if "twin" in changed and "degree" in changed:
        raise ValueError("With twin=True, degree must be 1, as in R.")


def _penalty_choice(given: dict[str, Any]) -> dict[str, Any]:
    """Check ``lambda_`` and make it an array. ``whichlambda`` is None where folds choose it."""
    learner = given["learner"]
    penalties = given["lambda_"]
    position = given["whichlambda"]
    check_positive("gamma", given["gamma"])
    least = _LEAST_GAMMA.get(learner, 0)
    if given["gamma"] <= least:
        raise ValueError(f"gamma must be above {least} for learner={learner!r}.")
    if given["tuning"]:
        check_count("With tuning=True, nfold", given["nfold"], 3)
        if penalties is not None:
            raise ValueError(
                "lambda_ needs tuning=False and whichlambda. With tuning, R finds the best "
                "position among its own penalties, and takes whichever of yours stands there."
            )
        return {"whichlambda": None}
    if penalties is not None:
        penalties = np.ravel(penalties).tolist()
        for penalty in penalties:
            if not _same(penalty, 0):
                check_positive("Each lambda_", penalty)
        penalties = np.array(penalties, dtype=float)
    check_count("With tuning=False, whichlambda", position, 1)
    count = N_PENALTIES if penalties is None else len(penalties)
    if position > count:
        raise ValueError(f"whichlambda is {position}, but the penalties run from 1 to {count}.")
    return {"lambda_": penalties}


def _steps_by_pass(given: dict[str, Any]) -> list[int]:
    counts = np.ravel(given["mstop"]).tolist()
    n_passes = given["iter_bj"] + given["max_cycle"]
    counts = [int(c) if isinstance(c, float) and c.is_integer() else c for c in counts]
    for count in counts:
        check_count("mstop", count, 1)
    if len(counts) == 1:
        return counts * n_passes
    if given["tuning"] or len(counts) != n_passes:
        raise ValueError(
            "mstop must be one number or, with tuning=False, one for each of the "
            f"iter_bj + max_cycle = {n_passes} passes."
        )
    return counts


def _without_effect(settings: Settings) -> list[str]:
    learner = settings.learner
    tuning = settings.tuning
    tree = learner == "tree"
    boosted = learner in BOOSTED
    penalised = learner in PENALTIES
    by_folds = tuning and (penalised or (boosted and settings.cv))
    has_effect = {
        "center": learner == LINEAR,
        "nu": boosted,
        "mstop": boosted,
        "twin": boosted,
        "mstop2": boosted and settings.twin,
        # A penalised fit is tuned by folds, as cv=True asks, whatever cv is.
        "cv": tuning and learner != "enet",
        "nfold": tree or by_folds,
        "method": boosted and tuning and not (tree or by_folds),
        "gamma": learner in _LEAST_GAMMA,
        "lambda_": penalised,
        "whichlambda": penalised and not tuning,
        "lamb": learner == "enet",
        "s": learner == "enet",
        "rel_inf": settings.degree > 1,
        "n_cores": tree,
        "rng": tree or (penalised and tuning),
    }
    return [name for name, matters in has_effect.items() if not matters]
