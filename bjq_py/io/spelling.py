"""Match text, such as a flag's, to the values that it stands for."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bjq_py.checks.phrases import spelled
from bjq_py.io.cells import YES_NO


def as_written(text: Any, values: Sequence[Any], labels: Mapping[Any, str]) -> Any:
    """The value that the text spells or is the label of, or else the text."""
    if values and all(isinstance(value, bool) for value in values):
        truth = (YES_NO[0] | YES_NO[2]).get(str(text).lower())
        return text if truth is None else bool(truth)
    spellings = {label: value for value, label in labels.items() if value in values}
    spellings |= {word: value for value in values for word in (str(value), spelled(value))}
    return spellings.get(str(text), text)


def as_levels(table: pd.DataFrame, name: Any, levels: Sequence[Any]) -> pd.Series:
    """Match a column to a regime's levels: 1 to "1", "2.0" to 2, and a code to its value label."""
    by_text = {f"{level}.0": level for level in levels if isinstance(level, int)}
    by_text |= {str(level): level for level in levels}
    labels = table.attrs.get("value_labels", {}).get(name, {})

    def level(value: Any) -> Any:
        spellings = str(value), spelled(value), labels.get(value)
        return next((by_text[each] for each in spellings if each in by_text), value)

    codes, values = pd.factorize(table[name].astype(object))
    found = pd.Series([*map(level, values), None], dtype=object)
    return found.iloc[codes].set_axis(table.index).rename(name)
