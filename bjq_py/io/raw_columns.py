"""From a column as its reader gives it to the values that users get."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bjq_py.arrays import Bools, Ints
from bjq_py.checks.messages import rows
from bjq_py.checks.phrases import show
from bjq_py.checks.warning import warn
from bjq_py.io.cells import Guess, Texts, all_as_text, as_labels, yes_or_no
from bjq_py.io.formats.source import Column

_ATTRS = {"labels": "label", "value_labels": "value_labels", "units": "unit"}


@dataclass(frozen=True)
class RawColumn:
    """A column whose text has not been understood yet."""

    column: Column
    guess: Guess
    is_label: bool
    may_stay_text: bool = False

    def check(self, is_asked_for: bool) -> None:
        """Refuse what cannot be analysed, if it was asked for by name."""
        values = self.column.values
        lost = self.column.lost
        name = show(self.guess.name)
        if lost is not None and lost.any():
            problem = (
                f"Column {name} has an impossible date or time in {rows(self.guess.index, lost)}."
            )
            if is_asked_for:
                raise ValueError(f"{problem} Correct it.")
            warn(
                f"{problem} It is read as missing.",
                kind="impossible date",
                columns=[self.guess.name],
                size=lost.sum(),
            )
        is_object = isinstance(values, np.ndarray) and values.dtype == object
        if is_asked_for and is_object and any(np.ndim(e) or isinstance(e, dict) for e in values):
            raise ValueError(f"Column {name} holds lists, and not one value for each patient.")

    @property
    def is_guessed(self) -> bool:
        """Whether its type depends on which of its cells are read."""
        return isinstance(self.column.values, Texts) and not self.is_label

    def typed(self, leniently: bool = False) -> Column:
        """The column with its type. What is unclear is an error, or ``leniently`` stays text."""
        try:
            values = self._values()
        except ValueError:
            if not (leniently or self.may_stay_text):
                raise
            values = replace(self, is_label=True)._values()
        return replace(self.column, values=values, numbers=None, padded=None)

    def take(self, positions: Ints, blank: Bools) -> "RawColumn":
        """Take rows of a column that ``is_guessed``, and make the ``blank`` ones missing."""
        part = replace(self.column, values=self.column.values.take(positions, blank))
        if part.numbers is not None:
            part.numbers = np.where(blank, np.nan, part.numbers[positions])
        if part.padded is not None:
            part.padded = part.padded.take(positions, blank)
        guess = replace(self.guess, index=self.guess.index[positions])
        return replace(self, column=part, guess=guess)

    def _values(self) -> Any:
        values = self.column.values
        numbers = self.column.numbers
        guess = self.guess
        # A number that is only shown with zeros is still a number, unless it tells the rows apart.
        padded = None if guess.is_declared_number else self.column.padded
        if padded is not None and (self.is_label or len(padded.texts) == len(guess.index)):
            values = padded
            numbers = None
        if isinstance(values, pd.Categorical) and not self.is_label:
            words = values.remove_unused_categories()
            if pd.api.types.infer_dtype(words.categories) == "string":
                answers = yes_or_no(Texts.of(pa.array(words), False), guess.is_declared_number)
                return values if answers is None else answers
        if not isinstance(values, Texts):
            return values
        if self.is_label:
            return as_labels(values if numbers is None else all_as_text(values, numbers))
        return guess.typed(values) if numbers is None else guess.among_numbers(values, numbers)


def as_frame(columns: Mapping[Any, Column], index: pd.Index) -> pd.DataFrame:
    """A DataFrame of the columns, with their labels and units in its ``attrs``."""
    frame = pd.DataFrame({name: each.values for name, each in columns.items()}, index, copy=False)
    for key, attribute in _ATTRS.items():
        by_column = {name: getattr(column, attribute) for name, column in columns.items()}
        if any(by_column.values()):
            frame.attrs[key] = {name: value for name, value in by_column.items() if value}
    return frame
