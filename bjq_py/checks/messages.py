"""The wording that errors and warnings share."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools
from bjq_py.checks.phrases import show

# A convention: enough values to show a pattern, and few enough for one line.
_SHOWN = 5


def listing(values: Iterable[Any], most: int = _SHOWN) -> str:
    """Write the first few values as "1, 2 and 3"."""
    values = list(values)
    words = [show(value) for value in values[:most]]
    if len(values) > most:
        words.append(f"{len(values) - most} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "3 rows"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def rows(index: pd.Index, where: Bools) -> str:
    """Say how many rows are meant, and give the index labels of the first few."""
    return f"{counted(int(where.sum()), 'row')} ({index.name or 'index'} {listing(index[where])})"


def figure(value: float, like: float | None = None) -> str:
    """Write a number with as many decimals as give ``like``, or else itself, three figures."""
    size = abs(value if like is None else like)
    magnitude = int(np.floor(np.log10(size))) if size > 0 else 0
    decimals = max(2 - magnitude, 0)
    return f"{value:z.{decimals}f}"


def p_text(p_value: float) -> str:
    """Write "0.03" or "< 0.001"."""
    if p_value < 0.001:
        return "< 0.001"
    return f"{p_value:.3f}" if p_value < 0.1 else f"{p_value:.2f}"


def p_equals(p_value: float) -> str:
    """Write "p = 0.03" or "p < 0.001"."""
    return f"p {'' if p_value < 0.001 else '= '}{p_text(p_value)}"


def with_range(estimate: float, low: float, high: float) -> str:
    """Write "1.2 (0.4 to 2.0)", with the decimals that the interval bears."""
    if np.isnan([estimate, low, high]).any():
        return "too few patients"
    # About ten standard errors, whose third figure is then the standard error's second.
    scale = 2.5 * (high - low)
    return f"{figure(estimate, scale)} ({figure(low, scale)} to {figure(high, scale)})"


def did_you_mean(name: Any, known: Iterable[Any]) -> str:
    """Suggest the known name nearest to a mistyped one, if any is near."""
    by_text = {str(candidate).strip().lower(): candidate for candidate in known}
    near = difflib.get_close_matches(str(name).lower(), by_text, n=1)
    return f" Did you mean {show(by_text[near[0]])}?" if near else ""
