"""What a file says that its numbers mean: the unit of time, and the labels of codes."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bjq_py.checks.messages import counted
from bjq_py.checks.phrases import either, show, spelled
from bjq_py.checks.warning import warn
from bjq_py.schema.kinds import TEXT, Sizes
from bjq_py.schema.records import PLAIN, saved

_UNITS = "hours|days|weeks|months|years"
# "Months" or "os_months" states a unit, and "died_in_5_years" does not.
_IN_NAME = re.compile(rf"(?<![a-z\d])(?<!\d[ _.-])({_UNITS})(?![a-z])")
_IN_LABEL = re.compile(rf"(?:^|[(\[,] ?|\bin )({_UNITS})\b")
_NO_VALUE = re.compile(
    r"unknown|missing|refused|n/?a|no answer|don.?t know|"
    r"not (done|known|available|applicable|assessed|measured|recorded)",
    re.IGNORECASE,
)
ValueLabels = Mapping[Any, str]


def unit_of_time(name: Hashable, attrs: Mapping[Any, Any]) -> str:
    """A column's unit of time, by the frame's ``attrs`` or else by its name, or else ""."""
    if unit := attrs.get("units", {}).get(name):
        return str(unit)
    label = str(attrs.get("labels", {}).get(name, ""))
    units = {*_IN_NAME.findall(str(name).lower()), *_IN_LABEL.findall(label.lower())}
    return units.pop() if len(units) == 1 else ""


def warn_of_missing_codes(column: pd.Series, labels: ValueLabels) -> bool:
    """Warn of any code whose label says that it is no value, and say whether there is one."""
    has_warned = False
    for code, text in labels.items():
        if not _NO_VALUE.fullmatch(text.strip()):
            continue
        n_rows = int((column == code).sum())
        if n_rows:
            warn(
                f"Column {show(column.name)} is {show(code)} in {counted(n_rows, 'row')}, which "
                f"the file labels {show(text)} but does not declare missing, so it counts as a "
                "number.",
                kind="missing value code",
                remedy=either(
                    "Make those values missing.",
                    f'Give --missing "{spelled(column.name)} == {show(code)}".',
                ),
                columns=[column.name],
                size=n_rows,
            )
            has_warned = True
    return has_warned


def _has_labels(coding: "Coding", _: Sizes) -> str | None:
    sound = isinstance(coding.columns, dict) and all(
        _is_table_of_text(table) for table in [*coding.arms, *coding.columns.values()]
    )
    return None if sound else "has labels that are not tables of text"


def _is_table_of_text(table: object) -> bool:
    return isinstance(table, dict) and all(isinstance(text, str) for text in table.values())


@saved("coding", check=_has_labels, time_unit=TEXT, arms=PLAIN, columns=PLAIN)
@dataclass(frozen=True)
class Coding:
    """The unit of a trial's times, and the value labels of its ``arms`` and other ``columns``.

    A regime keeps it, so that it is not applied to numbers that mean something else.
    """

    time_unit: str
    arms: Sequence[ValueLabels]
    columns: Mapping[Hashable, ValueLabels]

    def check_columns(self, attrs: Mapping[Any, Any]) -> None:
        """Refuse a frame that gives one of the labels to another code."""
        for name, labels in attrs.get("value_labels", {}).items():
            _check_labels(f"Column {show(name)}", self.columns.get(name, {}), labels)

    def check_trial(self, other: "Coding", reads_times: bool) -> None:
        """Refuse a trial with other codes for the labels, or another unit if times are read."""
        self.check_columns({"value_labels": other.columns})
        for learned, given in zip(self.arms, other.arms, strict=False):
            _check_labels("The treatment", learned, given)
        units = {unit.lower().removesuffix("s") for unit in (self.time_unit, other.time_unit)}
        if reads_times and len(units) > 1 and all(units):
            raise ValueError(
                f"The regime's times are in {self.time_unit}, and these are in {other.time_unit}. "
                f"Convert them to {self.time_unit}."
            )


def _check_labels(what: str, learned: ValueLabels, given: ValueLabels) -> None:
    """Refuse a label that is given to another code than the one that the regime learned."""
    code_of_label = {text.strip().casefold(): code for code, text in learned.items()}
    for code, text in given.items():
        label = text.strip().casefold()
        learned_code = code_of_label.get(label, code)
        # Several codes may share a label.
        had_label = learned.get(code, "").strip().casefold() == label
        if spelled(learned_code) != spelled(code) and not had_label:
            raise ValueError(
                f"{what} has the code {show(code)} for {show(text)}, and the regime was learned "
                f"with {show(learned_code)} for that. Give the data the regime's codes and labels."
            )
