"""Find the table and the columns that were asked for."""

import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import pandas as pd

from bjq_py.checks.columns import require_columns
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import either
from bjq_py.checks.settings import check_choice


def heading(name: Any) -> str:
    """A name with its spaces and accents normalised, since only typing varies them."""
    return unicodedata.normalize("NFC", " ".join(str(name).split()))


def has_headings(headings: Iterable[Any], wanted: Iterable[Hashable]) -> bool:
    """Whether all the wanted names are among the headings, in any case."""
    present = {heading(each).casefold() for each in headings}
    return all(heading(name).casefold() in present for name in wanted)


def pick_table(names: Sequence[str], sheet: str | None) -> str:
    """The name of the file's only table, or of the one that ``sheet`` names."""
    if not names:
        raise ValueError("The file holds no table.")
    if sheet is None and len(names) > 1:
        remedy = either(
            "Name one as the sheet.",
            "Name one with --sheet, or with --join-sheet for a joined file.",
        )
        raise ValueError(f"The file holds the tables {listing(names, most=20)}. " + remedy)
    if sheet is not None:
        check_choice("sheet", sheet, names)
    return names[0] if sheet is None else sheet


def select(
    names: Sequence[str], columns: Sequence[Hashable] | None, optional: Sequence[Hashable]
) -> dict[Hashable, int]:
    """The position of each column that is wanted. An exact name beats one of another case."""
    headings = [heading(name) for name in names]
    exact = defaultdict(list)
    folded = defaultdict(list)
    for j, text in enumerate(headings):
        exact[text].append(j)
        folded[text.casefold()].append(j)
    required = list(filter(None, headings) if columns is None else columns)
    matches = {}
    for name in dict.fromkeys([*required, *optional]):
        text = heading(name)
        positions = exact.get(text) or folded.get(text.casefold())
        if text and positions:
            matches[name] = positions
    used = {j for positions in matches.values() for j in positions}
    # As a frame has them, so that an absent or a repeated name gets the usual message.
    spelled = [name for name, positions in matches.items() for _ in positions]
    spelled += [text for j, text in enumerate(headings) if text and j not in used]
    require_columns(pd.DataFrame(columns=spelled), [*required, *matches])
    return {name: positions[0] for name, positions in matches.items()}
