"""The arguments of ``bujar``: which are supported, and which have any effect."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from bjq_py.checks.messages import listing, show, warn
from bjq_py.checks.settings import check_choice, check_count, check_flag, check_positive

LINEAR = "linear.regression"
_ELASTIC_NET = "BuckleyJames(ElasticNet()), with scikit-learn's ElasticNet"
_NEAREST_LEARNER = {
    "mars": "learner='pspline', or learner='tree' for interactions",
    "acosso": "learner='pspline'",
    "enet": _ELASTIC_NET,
    "enet2": _ELASTIC_NET,
    "mnet": f"twin=True, which also gives sparse fits, or {_ELASTIC_NET}",
    "snet": f"twin=True, which also gives sparse fits, or {_ELASTIC_NET}",
}
_LEARNER_OF_ARGUMENT = {
    "vimpint": "mars", "nk": "mars", "wt_pow": "acosso", "theta": "acosso", "lamb": "enet",
    "s": "enet", "gamma": "mnet", "lambda_": "mnet", "whichlambda": "mnet",
}  # fmt: skip
_REAL_R = "bjq_py.rbridge.RBujar runs R's own."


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
    tol: float
    n_cores: int | None
    rng: int | None
    trace: bool


def read_settings(given: dict[str, Any], defaults: dict[str, Any]) -> Settings:
    """Check every argument but the data."""
    changed = [name for name, value in given.items() if not _same(value, defaults[name])]
    _refuse_unsupported(given, changed)
    for name in {"center", "mimpu", "twin", "tuning", "cv", "trace"}.intersection(changed):
        check_flag(name, given[name])
    least = {"degree": 1, "iter_bj": 2, "max_cycle": 1, "mstop2": 1, "nfold": 0, "n_cores": 1}
    for name in changed:
        if name in least and not (name == "n_cores" and given[name] is None):
            check_count(name, given[name], least[name])
    check_positive("nu", given["nu"], most=1)
    if given["tol"] != 0:
        check_positive("tol", given["tol"])
    check_choice("method", given["method"], ("corrected", "gMDL"))
    rng = given["rng"]
    if rng is not None and not (isinstance(rng, Integral) and abs(int(rng)) < 2**31):
        raise ValueError(f"rng must be None or a whole number that R can hold, not {show(rng)}.")
    if given["tuning"] and given["cv"]:
        check_count("With cv=True, nfold", given["nfold"], 2)

    used = {name: given[name] for name in Settings.__dataclass_fields__}
    used["mstop"] = _steps_by_pass(given)
    settings = Settings(**used)
    if idle := [name for name in _without_effect(settings) if name in changed]:
        warn(f"With these settings R ignores {listing(idle, most=9)}, and so does this function.")
    return settings


def _same(value: Any, default: Any) -> bool:
    return value is default or (np.isscalar(value) and bool(value == default))


def _refuse_unsupported(given: dict[str, Any], changed: list[str]) -> None:
    learner = given["learner"]
    if isinstance(learner, str) and learner in _NEAREST_LEARNER:
        raise ValueError(
            f"learner={learner!r} is not offered without R. The nearest is "
            f"{_NEAREST_LEARNER[learner]}. {_REAL_R}"
        )
    check_choice("learner", learner, (LINEAR, "tree", "pspline"))
    for name in changed:
        if owner := _LEARNER_OF_ARGUMENT.get(name):
            raise ValueError(
                f"{name} belongs to R's learner {owner!r}, which is not offered without R. "
                f"The nearest is {_NEAREST_LEARNER[owner]}. {_REAL_R}"
            )
    if "rel_inf" in changed:
        raise ValueError(
            "rel_inf=True asks for interaction measures, which are not offered. "
            "The nearest is vim, which every tree fit has."
        )
    if "degree" in changed and learner != "tree":
        raise ValueError(
            f"degree must be 1 for learner={learner!r}. For interactions use learner='tree'."
        )
    if "twin" in changed and learner != LINEAR:
        raise ValueError(
            f"twin=True is offered only with learner={LINEAR!r}. The nearest is "
            f"learner={learner!r} with twin=False. {_REAL_R}"
        )


def _steps_by_pass(given: dict[str, Any]) -> list[int]:
    counts, n_passes = np.ravel(given["mstop"]).tolist(), given["iter_bj"] + given["max_cycle"]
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
    tree, by_folds = settings.learner == "tree", settings.tuning and settings.cv
    has_effect = {
        "center": settings.learner == LINEAR,
        "mstop2": settings.twin,
        "cv": settings.tuning,
        "nfold": tree or by_folds,
        "method": settings.tuning and not (tree or by_folds),
        "n_cores": tree,
        "rng": tree,
    }
    return [name for name, matters in has_effect.items() if not matters]
