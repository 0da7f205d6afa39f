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
    """Without what only typing would vary."""
    return unicodedata.normalize("NFC", " ".join(str(name).split()))


def has_headings(headings: Iterable[Any], wanted: Iterable[Hashable]) -> bool:
    """Whether all the wanted names are among the headings, in any case."""
    present = {heading(each).casefold() for each in headings}
    return all(heading(name).casefold() in present for name in wanted)


def pick_table(names: Sequence[str], sheet: str | None) -> str:
    """The only one, or the one that is named."""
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
    exact, folded = defaultdict(list), defaultdict(list)
    for j, name in enumerate(headings := list(map(heading, names))):
        exact[name].append(j)
        folded[name.casefold()].append(j)
    required = list(filter(None, headings) if columns is None else columns)
    found = {
        name: heading(name) and (exact.get(heading(name)) or folded.get(heading(name).casefold()))
        for name in dict.fromkeys([*required, *optional])
    }
    used = {j for own in found.values() for j in own or ()}
    # As a frame has them, so that an absent or a repeated name gets the usual message.
    spelled = [name for name, own in found.items() for _ in own or ()]
    spelled += [name for j, name in enumerate(headings) if name and j not in used]
    require_columns(
        pd.DataFrame(columns=spelled), [*required, *(n for n, own in found.items() if own)]
    )
    return {name: own[0] for name, own in found.items() if own}
