"""The wording that errors and warnings share."""

import contextlib
import difflib
import functools
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bjq_py._arrays import Bools
from bjq_py.exceptions import DataWarning

_NOT_THE_USERS = (f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__, functools.__file__)
_SHOWN = 5


def show(value: Any) -> str:
    """Write a value as the user would type it."""
    if isinstance(value, np.generic):
        value = value.item()
    return f"{value:.10g}" if isinstance(value, float) else repr(value)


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
    return f"{counted(int(where.sum()), 'row')} (index {listing(index[where])})"


def did_you_mean(name: Any, known: Iterable[Any]) -> str:
    """Suggest the known name nearest to a mistyped one, if any is near."""
    by_text = {str(candidate).strip().lower(): candidate for candidate in known}
    near = difflib.get_close_matches(str(name).lower(), by_text, n=1)
    return f" Did you mean {show(by_text[near[0]])}?" if near else ""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn from the user's own line, however deep in the library the cause lies."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def located(place: str, ignore: tuple[type[Warning], ...] = ()) -> Iterator[None]:
    """Put a place, such as a stage and an arm, before the errors and warnings raised inside."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except ValueError as error:
            error.args = (f"{place}: {error}",)
            raise
    for message, category in dict.fromkeys((str(each.message), each.category) for each in caught):
        if not issubclass(category, ignore):
            warn(f"{place}: {message}", category)
