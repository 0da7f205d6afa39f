"""Give findings as warnings, or place, ignore and collect them."""

import contextlib
import functools
import inspect
import os
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bjq_py.checks.findings import Finding, place_in_words
from bjq_py.checks.messages import counted
from bjq_py.checks.phrases import message_of
from bjq_py.exceptions import DataWarning

_NOT_THE_USERS = (f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__, functools.__file__)


@dataclass(frozen=True)
class _Scope:
    """What the enclosing ``located`` and ``collecting`` blocks have set."""

    context: tuple[str, ...] = ()
    stage: int | None = None
    arm: Any = None
    ignored: tuple[type[Warning], ...] = ()
    collected: list[Finding] | None = None


_OUTERMOST = _Scope()
# Unlike warnings.catch_warnings, this is safe in threads.
_SCOPE = ContextVar("scope", default=_OUTERMOST)


def warn(
    problem: str,
    category: type[Warning] = DataWarning,
    *,
    kind: str,
    remedy: str = "",
    columns: Iterable[Hashable] = (),
    size: float | None = None,
    k: int | None = None,
    arm: Any = None,
) -> None:
    """Make a finding about stage k and an arm, if it concerns one, and give it."""
    finding = Finding(
        kind=kind,
        problem=problem,
        remedy=remedy,
        columns=tuple(columns),
        size=None if size is None else float(size),
        stage=None if k is None else k + 1,
        arm=arm,
        category=category,
    )
    give(finding)


def give(*findings: Finding) -> None:
    """Warn of each finding, unless the enclosing blocks ignore or collect it."""
    scope = _SCOPE.get()
    for finding in findings:
        if issubclass(finding.category, scope.ignored):
            continue
        placed = replace(
            finding,
            context=scope.context + finding.context,
            stage=scope.stage if finding.stage is None else finding.stage,
            arm=scope.arm if finding.arm is None else finding.arm,
        )
        if scope.collected is None:
            _warn_from_users_line(placed)
        else:
            scope.collected.append(placed)


def is_heard(category: type[Warning]) -> bool:
    """Whether such a warning would be given here. If not, its check can be spared."""
    return not issubclass(category, _SCOPE.get().ignored)


@contextlib.contextmanager
def located(
    context: str = "",
    ignore: tuple[type[Warning], ...] = (),
    *,
    k: int | None = None,
    arm: Any = None,
) -> Iterator[None]:
    """Say where the errors and findings from inside arose: in a context, at stage k, on an arm."""
    outer = _SCOPE.get()
    stage = None if k is None else k + 1
    scope = replace(
        outer,
        context=(*outer.context, context) if context else outer.context,
        stage=outer.stage if stage is None else stage,
        arm=outer.arm if arm is None else arm,
        ignored=outer.ignored + ignore,
    )
    token = _SCOPE.set(scope)
    try:
        yield
    except ValueError as error:
        for place in filter(None, [place_in_words(stage, arm), context]):
            error.args = (place + ": " + message_of(error),)
        raise
    finally:
        _SCOPE.reset(token)


@contextlib.contextmanager
def collecting() -> Iterator[list[Finding]]:
    """Keep the findings from inside in a list, instead of giving them."""
    collected: list[Finding] = []
    token = _SCOPE.set(_Scope(collected=collected))
    try:
        yield collected
    finally:
        _SCOPE.reset(token)


@contextlib.contextmanager
def recording() -> Iterator[list[Finding]]:
    """Keep the findings from inside in a list, and give them too at the end."""
    findings: list[Finding] = []
    try:
        with collecting() as findings:
            yield findings
    finally:
        give(*findings)


def warn_once_each(by_run: Sequence[Sequence[Finding]], noun: str) -> None:
    """Give one example of each finding that several runs collected, and say how many had it."""
    examples: dict[Hashable, Finding] = {}
    counts: Counter[Hashable] = Counter()
    for findings in by_run:
        distinct = {_subject(finding): finding for finding in findings}
        examples = distinct | examples
        counts.update(distinct.keys())
    for subject, example in examples.items():
        frequency = f"In {counts[subject]} of {counted(len(by_run), noun)}"
        give(replace(example, frequency=(frequency, *example.frequency)))


def _subject(finding: Finding) -> Hashable:
    """What two findings share if they differ only in their figures."""
    # One with no size, such as a warning of R's, has only its text to tell it by.
    text = finding.problem if finding.size is None else ""
    return finding.kind, text, finding.columns, finding.stage, finding.arm, finding.context


def _warn_from_users_line(finding: Finding) -> None:
    warning: Any = finding.category(finding.message())
    warning.finding = finding
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)
