"""Which codes of the event column mean censored, and which a failure of what cause."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Ints
from bjq_py.checks.censoring_flags import check_event_name, is_adam_flag
from bjq_py.checks.columns import (
    as_events,
    codes_of,
    is_missing,
    is_number,
    levels_of,
    refuse,
    warn_if_alike,
)
from bjq_py.checks.messages import did_you_mean, listing
from bjq_py.checks.phrases import either, setting, show
from bjq_py.checks.settings import check_count
from bjq_py.trial.stage import as_names

Cause = int | str
# A column with more numbers than this holds measurements, and not codes. It is a convention.
_MOST_CODES = 20
# So many bytes of a word's hash make its code, which a float still holds exactly.
_HASH_BYTES = 6
_WHICH_IS_THE_EVENT = (
    "If 0 is the event here, "
    + either("pass event_value=0. The command line also has --censored", "give it as --censored")
    + ". If 1 is, pass "
    + setting("event_value", 1)
    + "."
)


def check_cause(name: str, cause: Any) -> None:
    """Require a cause to be a word or a whole number above 0."""
    if not (isinstance(cause, str) and cause.strip()):
        check_count(name, cause, least=1)


def cause_code(cause: Cause) -> int:
    """A cause as a number above 0. A word has the same in every trial, so a regime can keep it."""
    if not isinstance(cause, str):
        return cause
    return 1 + int.from_bytes(hashlib.sha256(cause.encode()).digest()[:_HASH_BYTES])


@dataclass(frozen=True)
class EventCodes:
    """What the codes of the event column mean, as the arguments of ``Trial`` say."""

    event_value: Any = None
    censored_value: tuple[Any, ...] | None = None
    causes: tuple[Cause, ...] | None = None

    @classmethod
    def of(cls, event_value: Any, censored_value: Any, causes: Any) -> "EventCodes":
        """Read the three arguments, and check them against each other."""
        if causes is not None:
            if event_value is not None:
                raise ValueError(
                    "Give "
                    + setting("event_value", ...)
                    + " for one kind of event or "
                    + setting("causes", ...)
                    + " for several, not both."
                )
            for cause in as_names(causes) or [None]:
                check_cause("Each of the causes", cause)
            causes = tuple(dict.fromkeys(pd.Series(as_names(causes)).tolist()))
        if censored_value is not None:
            censored_value = as_names(censored_value)
            if not censored_value:
                raise ValueError(setting("censored_value", ...) + " must name at least one code.")
            failures = causes or [event_value]
            both = [code for code in censored_value if code in failures]
            if both:
                raise ValueError(f"{listing(both)} cannot mean both censored and a failure.")
        return cls(event_value, censored_value, causes)

    def read(self, column: pd.Series, of_all_stages: pd.Series | None = None) -> Ints:
        """Each patient's ``cause_code``, or 0 if they were censored.

        Where each stage has its own event column, a censored value need only be ``of_all_stages``.
        """
        if self.censored_value is None and self.causes is None:
            return self._read_indicator(column)
        refuse(column, is_missing(column), "is missing", "Mark each as an event or as censored.")
        codes = levels_of(column)
        # A mistyped code would turn its patients into events.
        codes_in_use = codes if of_all_stages is None else levels_of(of_all_stages)
        _require_among(self.censored_value or (), codes_in_use, column)
        censored = self.censored_value or (0,)
        if self.causes is not None or self.event_value is not None:
            return self._read_listed(column, censored)
        if len(codes) > _MOST_CODES and all(map(is_number, codes)):
            raise ValueError(
                f"Column {show(column.name)} holds {listing(codes)}, not events. Are the time "
                "and the event swapped?"
            )
        warn_if_alike(column.name, codes)
        return (codes_of(column, censored) < 0).astype(int)

    def marks_event(self, column: pd.Series, is_last: Bools) -> Bools:
        """Mark the rows, of several per patient, whose code would end follow-up in failure."""
        if self.causes is not None:
            failures = list(self.causes)
        elif self.event_value is not None:
            failures = [self.event_value]
        elif self.censored_value is not None:
            final_codes = levels_of(column[is_last])
            failures = [code for code in final_codes if code not in self.censored_value]
        else:
            failures = [1]
        return column.isin(failures).to_numpy()

    def _read_indicator(self, column: pd.Series) -> Ints:
        """1 for the event and 0 for censored, from a column with one code for each."""
        if self.event_value is None:
            labels = column.attrs.get("value_labels", {}).get(column.name)
            if set(levels_of(column)) <= {0, 1} or is_adam_flag(column.name):
                check_event_name(column.name, _WHICH_IS_THE_EVENT, labels)
        return as_events(column, self.event_value).astype(int)

    def _read_listed(self, column: pd.Series, censored: tuple[Any, ...]) -> Ints:
        """Each patient's ``cause_code`` or 0, where every code must have been listed."""
        failures = self.causes or (self.event_value,)
        position = codes_of(column, [*censored, *failures])
        unlisted = position < 0
        failure = "in causes" if self.causes else "the event"
        remedy = "List every code that means censored in " + setting("censored_value", ...)
        if self.causes:
            remedy += ", and every other in " + setting("causes", ...)
        refuse(
            column,
            where=unlisted,
            problem=f"holds {listing(column[unlisted].unique())}, which is neither censored "
            f"({listing(censored)}) nor {failure},",
            remedy=remedy + ".",
        )
        cause_codes = [cause_code(cause) for cause in self.causes or (1,)]
        return np.array([0] * len(censored) + cause_codes)[position]


def _require_among(censored: tuple[Any, ...], codes: list[Any], column: pd.Series) -> None:
    absent = [code for code in censored if code not in codes]
    if absent:
        raise ValueError(
            f"Column {show(column.name)} holds {listing(codes, _MOST_CODES)}, but never the "
            f"censored value {listing(absent)}.{did_you_mean(absent[0], codes)}"
        )
