"""Checks on the arguments of estimators."""

from collections.abc import Collection
from datetime import timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import check_random_state

from bjq_py.checks.messages import did_you_mean, listing
from bjq_py.checks.phrases import Phrase, setting, show

RandomState = int | np.random.Generator | np.random.RandomState | None


class DefaultName(str):
    """An argument's default, which can be told from the same word given by the user."""


class DefaultNumber(float):
    """An argument's default, which can be told from the same number given by the user."""


def is_stated(value: Any) -> bool:
    """Whether the user gave an argument, and did not leave it at None or its marked default."""
    return value is not None and not isinstance(value, DefaultName | DefaultNumber)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of a few words. ``name`` may be a ``setting``, an argument or any words."""
    if isinstance(value, str) and value in choices:
        return
    if isinstance(name, Phrase):
        given: str = setting(str(name), value)
    elif name.isidentifier():
        given = f"{name}={show(value)}"
    else:
        given = f"{name} {show(value)}"
    known = f" is not known. The choices are {listing(choices, most=20)}."
    raise ValueError(given + known + did_you_mean(value, choices))


def check_count(name: str, value: Any, least: int) -> None:
    """Require a whole number of at least ``least``."""
    if isinstance(value, float) and value.is_integer() and value >= least:
        raise ValueError(
            f"{name} must be a whole number, of the type int: write {value:.0f} and not "
            f"{value:.1f}, or from R {value:.0f}L."
        )
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {show(value)}.")


def check_positive(name: str, value: Any, most: float = np.inf) -> None:
    """Require a finite number above 0 and at most ``most``."""
    if isinstance(value, np.timedelta64 | timedelta):
        raise ValueError(f"{name} is a duration. Give a plain number, in the unit of the times.")
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and np.isfinite(value) and 0 < value <= most):
        limit = f" and at most {most:g}" if np.isfinite(most) else ""
        raise ValueError(name + f" must be a finite number above 0{limit}, not {show(value)}.")


def check_flag(name: str, value: Any) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {show(value)}.")


def draw_seed(random_state: Any) -> int:
    """Turn any ``random_state`` into one integer, so that every refit can repeat its draws."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    if random_state is None:
        # Fresh entropy: NumPy's global generator belongs to the user.
        return draw_seed(np.random.default_rng())
    if isinstance(random_state, Integral | float):
        check_count("random_state", random_state, least=0)
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


def seeded_clone(estimator: Any, seed: int) -> Any:
    """An unfitted copy in which every ``random_state`` that was None is the seed."""
    unseeded = [
        name
        for name, value in estimator.get_params().items()
        if name.split("__")[-1] == "random_state" and value is None
    ]
    return clone(estimator).set_params(**dict.fromkeys(unseeded, seed))


def check_confidence(value: Any) -> None:
    """Require a confidence level."""
    if not (isinstance(value, Real) and 0.5 <= float(value) < 1):
        raise ValueError(
            f"confidence must be from 0.5 to below 1, such as 0.95, not {show(value)}."
        )
