"""Notice a column that is 1 for censored, where one that is 1 for the event is needed."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

from bjq_py.checks.phrases import show
from bjq_py.checks.warning import warn

# These names go both ways: in some published data sets "censor" is 1 for the event. So is "cens"
# in so many that it is left alone.
_AMBIGUOUS = {"censor", "censoring", "censure", "alive", "survived"}
# A name with one of these says something else, as not_censored or death_censored_failure does.
_QUALIFIERS = {"not", "non", "un", "no", "or", "died", "dead", "death", "failure", "loss", "at"}
_CENSORED_LABEL = re.compile(r"\W*(\d\W*)?(right.)?censored\b", re.IGNORECASE)
# In "Censored (yes/no)" or "Censored (1=yes, 0=no)", the "no" is an answer and no qualifier.
_ANSWERS = re.compile(r"yes[\W_]no|no[\W_]yes|0\s*[=:]\s*no\b|\bno\s*=\s*0", re.IGNORECASE)


def check_event_name(name: Hashable, remedy: str, labels: Mapping[Any, str] | None = None) -> None:
    """Refuse a column whose name, or whose label for 1, says that 1 means censored.

    Warn if the name only suggests it.
    """
    if is_adam_flag(name):
        raise ValueError(
            f"In ADaM data, column {show(name)} is 1 for censored and 0 for the event. " + remedy
        )
    if labels and _CENSORED_LABEL.match(labels.get(1, "")):
        raise ValueError(
            f"Column {show(name)} has the label {show(labels[1])} for 1, which would count as the "
            "event. " + remedy
        )
    words = _words_of(_ANSWERS.sub(" ", str(name)))
    says_one = _is_called_censored(1, name)
    if not says_one and (words & _QUALIFIERS or _is_called_censored(0, name)):
        return
    if says_one or words & {"censored", "iscensored"}:
        raise ValueError(
            f"By its name, column {show(name)} is 1 for censored and 0 for the event. " + remedy
        )
    if words & _AMBIGUOUS:
        warn(
            f"1 counts as the event, but by its name column {show(name)} may be 1 for censored.",
            kind="event coding",
            remedy=remedy,
            columns=[name],
        )


def is_adam_flag(name: Hashable) -> bool:
    """Whether a column is named as ADaM's CNSR is, also with an endpoint, as in OS_CNSR."""
    words = _words_of(name)
    return any("cnsr" in word for word in words) and not words & {"not", "non"}


def _is_called_censored(code: int, name: Hashable) -> bool:
    """Whether a heading gives this code for censored, as "Status (1=event, 0=censored)" gives 0."""
    code_first = rf"(?<![a-z\d.]){code}[\s_=:-]*((alive|right)[\s_/-]*(or[\s_])?)?censored"
    # In "event=0 censored=1" each code follows its meaning.
    with_no_code_of_its_own = r"(?!\s*=|[\s_:]*\d[\W_]*\Z)"
    code_last = rf"(?<![a-z])(?<!not )censored\s*=\s*{code}(?!\d)"
    pattern = f"{code_first}{with_no_code_of_its_own}|{code_last}"
    return bool(re.search(pattern, str(name), re.IGNORECASE))


def _words_of(name: Hashable) -> set[str]:
    """The words of a name such as os_censored, OS.Censored or isCensored."""
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))}
