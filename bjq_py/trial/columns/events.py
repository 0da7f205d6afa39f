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
from bjq_py.checks.phrases import show
from bjq_py.checks.settings import check_count
from bjq_py.trial.stage import as_names

Cause = int | str
_MOST_CODES = 20


def check_cause(name: str, cause: Any) -> None:
    """Require a cause to be a word or a whole number above 0."""
    if not (isinstance(cause, str) and cause.strip()):
        check_count(name, cause, least=1)


def cause_code(cause: Cause) -> int:
    """A number above 0. That of a word is the same in every trial, so a regime can carry it."""
    if not isinstance(cause, str):
        return cause
    return 1 + int.from_bytes(hashlib.sha256(cause.encode()).digest()[:6])


@dataclass(frozen=True)
class EventCodes:
    """The arguments of ``Trial`` of these names."""

    event_value: Any = None
    censored_value: tuple[Any, ...] | None = None
    causes: tuple[Cause, ...] | None = None

    @classmethod
    def of(cls, event_value: Any, censored_value: Any, causes: Any) -> "EventCodes":
        """Check them against each other."""
        if causes is not None:
            if event_value is not None:
                raise ValueError(
                    "Give event_value= for one kind of event or causes= for several, not both."
                )
            for cause in as_names(causes) or [None]:
                check_cause("Each of the causes", cause)
            causes = tuple(dict.fromkeys(pd.Series(as_names(causes)).tolist()))
        if censored_value is not None:
            if not (censored_value := as_names(censored_value)):
                raise ValueError("censored_value= must name at least one code.")
            if both := [code for code in censored_value if code in (causes or [event_value])]:
                raise ValueError(f"{listing(both)} cannot mean both censored and a failure.")
        return cls(event_value, censored_value, causes)

    def read(self, column: pd.Series, of_all_stages: pd.Series | None = None) -> Ints:
        """Each patient's ``cause_code``, or 0 if they were censored."""
        if self.censored_value is None and self.causes is None:
            if self.event_value is None:
                remedy = (
                    "If 0 is the event here, pass event_value=0. The command line also has "
                    "--censored. If 1 is, pass event_value=1."
                )
                labels = column.attrs.get("value_labels", {}).get(column.name)
                if set(levels_of(column)) <= {0, 1} or is_adam_flag(column.name):
                    check_event_name(column.name, remedy, labels)
            return as_events(column, self.event_value).astype(int)
        refuse(column, is_missing(column), "is missing", "Mark each as an event or as censored.")
        found, censored = levels_of(column), self.censored_value or (0,)
        # A mistyped code would turn its patients into events.
        used = found if of_all_stages is None else levels_of(of_all_stages)
        _require_among(self.censored_value or (), used, column)
        if self.causes is None and self.event_value is None:
            if len(found) > _MOST_CODES and all(map(is_number, found)):
                raise ValueError(
                    f"Column {show(column.name)} holds {listing(found)}, not events. Are the time "
                    "and the event swapped?"
                )
            warn_if_alike(column.name, found)
            return (codes_of(column, censored) < 0).astype(int)
        failures = self.causes or (self.event_value,)
        place = codes_of(column, [*censored, *failures])
        refuse(
            column, place < 0,
            f"holds {listing(column[place < 0].unique())}, which is neither censored "
            f"({listing(censored)}) nor {'in causes' if self.causes else 'the event'},",
            "List every code that means censored in censored_value="
            + (", and every other in causes=." if self.causes else "."),
        )  # fmt: skip
        return np.array([0] * len(censored) + list(map(cause_code, self.causes or (1,))))[place]

    def marks_event(self, column: pd.Series, last: Bools) -> Bools:
        """Among a patient's several rows, those with a code that would end follow-up in failure."""
        failures: Any = self.causes or [1 if self.event_value is None else self.event_value]
        if self.censored_value is not None and self.causes is None and self.event_value is None:
            failures = [code for code in levels_of(column[last]) if code not in self.censored_value]
        return column.isin(failures).to_numpy()


def _require_among(codes: tuple[Any, ...], found: list[Any], column: pd.Series) -> None:
    if absent := [code for code in codes if code not in found]:
        raise ValueError(
            f"Column {show(column.name)} holds {listing(found, _MOST_CODES)}, but never the "
            f"censored value {listing(absent)}.{did_you_mean(absent[0], found)}"
        )
