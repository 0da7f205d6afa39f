"""The wording that errors and warnings share."""

import contextlib
import difflib
import functools
import inspect
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools
from bjq_py.exceptions import DataWarning

_NOT_THE_USERS = (f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__, functools.__file__)
_SHOWN = 5


def show(value: Any) -> str:
    """Write a value as the user would type it."""
    if isinstance(value, np.generic):
        value = value.item()
    return f"{value:.10g}" if isinstance(value, float) else repr(value)


def spelled(value: Any) -> str:
    """The same, without quotes around text."""
    return value if isinstance(value, str) else show(value)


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
    return f"{value:z.{max(2 - int(np.floor(np.log10(size if size > 0 else 1))), 0)}f}"


def p_text(p_value: float) -> str:
    """Write "0.03" or "< 0.001"."""
    return "< 0.001" if p_value < 0.001 else f"{p_value:.{3 if p_value < 0.1 else 2}f}"


def p_equals(p_value: float) -> str:
    """Write "p = 0.03" or "p < 0.001"."""
    return f"p {'' if p_value < 0.001 else '= '}{p_text(p_value)}"


def with_range(estimate: float, low: float, high: float) -> str:
    """Write "1.2 (0.4 to 2.0)", with the decimals that the interval bears."""
    if np.isnan([estimate, low, high]).any():
        return "too few patients"
    first, second, third = (figure(each, 2.5 * (high - low)) for each in (estimate, low, high))
    return f"{first} ({second} to {third})"


def did_you_mean(name: Any, known: Iterable[Any]) -> str:
    """Suggest the known name nearest to a mistyped one, if any is near."""
    by_text = {str(candidate).strip().lower(): candidate for candidate in known}
    near = difflib.get_close_matches(str(name).lower(), by_text, n=1)
    return f" Did you mean {show(by_text[near[0]])}?" if near else ""


@dataclass(frozen=True)
class _Context:
    place: str = ""
    ignored: tuple[type[Warning], ...] = ()
    collected: list[Warning] | None = None


_OUTERMOST = _Context()
# Unlike warnings.catch_warnings, this is safe in threads.
_CONTEXT = ContextVar("context", default=_OUTERMOST)


def is_heard(category: type[Warning]) -> bool:
    """Whether such a warning would be given here. If not, its check can be spared."""
    return not issubclass(category, _CONTEXT.get().ignored)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn from the user's own line, however deep in the library the cause lies."""
    context = _CONTEXT.get()
    if issubclass(category, context.ignored):
        return
    if context.collected is not None:
        context.collected.append(category(context.place + message))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(context.place + message, category, stacklevel=level)


@contextlib.contextmanager
def located(place: str = "", ignore: tuple[type[Warning], ...] = ()) -> Iterator[None]:
    """Put a place, such as a stage and an arm, before our errors and warnings from inside."""
    outer, prefix = _CONTEXT.get(), f"{place}: " if place else ""
    token = _CONTEXT.set(replace(outer, place=outer.place + prefix, ignored=outer.ignored + ignore))
    try:
        yield
    except ValueError as error:
        error.args = (f"{prefix}{error}",)
        raise
    finally:
        _CONTEXT.reset(token)


@contextlib.contextmanager
def collecting() -> Iterator[list[Warning]]:
    """Keep our warnings from inside in a list, instead of giving them."""
    collected: list[Warning] = []
    token = _CONTEXT.set(_Context(collected=collected))
    try:
        yield collected
    finally:
        _CONTEXT.reset(token)


def warn_once_each(by_run: Sequence[Sequence[Warning]], noun: str) -> None:
    """Give one example of each warning that several runs collected, and say how many had it."""
    examples: dict[str, Warning] = {}
    counts: Counter[str] = Counter()
    for collected in by_run:
        # Warnings that differ only in figures and plurals are of one kind.
        kinds = {
            re.sub(r"(?<!Stage )(?<!arm )\b\d[\d.]*( [a-z]+)?", "", str(each)): each
            for each in collected
        }
        examples = kinds | examples
        counts.update(kinds.keys())
    for kind, example in examples.items():
        warn(f"In {counts[kind]} of {counted(len(by_run), noun)}: {example}", type(example))
