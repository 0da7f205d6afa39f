"""Notice a column that is 1 for censored, where one that is 1 for the event is needed."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

from bjq_py.checks.messages import show, warn

# These names go both ways: in some published data sets "censor" is 1 for the event. So is "cens"
# in so many that it is left alone.
_AMBIGUOUS = {"censor", "censoring", "censure", "alive", "survived"}
# A name with one of these says something else, as not_censored or death_censored_failure does.
_QUALIFIERS = {"not", "non", "un", "no", "or", "died", "dead", "death", "failure", "loss", "at"}
_CENSORED_LABEL = re.compile(r"\W*(\d\W*)?(right.)?censored\b", re.IGNORECASE)


def check_event_name(name: Hashable, remedy: str, labels: Mapping[Any, str] | None = None) -> None:
    """Refuse a column whose name, or whose label for 1, says that 1 means censored.

    Warn if the name only suggests it.
    """
    words = _words_of(name)
    if is_adam_flag(name):
        raise ValueError(
            f"In ADaM data, column {show(name)} is 1 for censored and 0 for the event. {remedy}"
        )
    if labels and _CENSORED_LABEL.match(labels.get(1, "")):
        raise ValueError(
            f"Column {show(name)} has the label {show(labels[1])} for 1, which would count as the "
            f"event. {remedy}"
        )
    if words & _QUALIFIERS:
        return
    if words & {"censored", "iscensored"}:
        raise ValueError(
            f"By its name, column {show(name)} is 1 for censored and 0 for the event. {remedy}"
        )
    if words & _AMBIGUOUS:
        warn(
            f"1 counts as the event, but by its name column {show(name)} may be 1 for censored. "
            f"{remedy}"
        )


def is_adam_flag(name: Hashable) -> bool:
    """Whether a column is named as ADaM's CNSR is, also with an endpoint, as in OS_CNSR."""
    words = _words_of(name)
    return any("cnsr" in word for word in words) and not words & {"not", "non"}


def _words_of(name: Hashable) -> set[str]:
    """The words of a name such as os_censored, OS.Censored or isCensored."""
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))}
