"""Put together the names of columns and arms that a list flag has cut at their own commas."""

import contextlib
from collections.abc import Collection, Sequence
from typing import Any

from bjq_py.checks.warning import collecting
from bjq_py.io.formats.naming import heading
from bjq_py.io.tables import read_headings

_LISTS_OF_COLUMNS = (
    "covariates",
    "categorical",
    "strata",
    "modifiers",
    "tailor_on",
    "arms_depend_on",
)


def restore_commas(plan: dict[str, Any], path: str) -> dict[str, list[str]]:
    """The plan's lists of columns, with each run of pieces that spells a heading made one name."""
    lists = {
        key: plan[key]
        for key in _LISTS_OF_COLUMNS
        if len(plan.get(key, ())) > 1 and all(isinstance(name, str) for name in plan[key])
    }
    headings = _headings(plan, path) if lists else []
    return {key: rejoined(pieces, headings) for key, pieces in lists.items()}


def _headings(plan: dict[str, Any], path: str) -> list[str]:
    reading = {key: plan[key] for key in ("encoding", "delimiter") if key in plan}
    event = plan.get("event", plan.get("censored"))
    files = [(path, [event], plan.get("sheet"))]
    if "join" in plan:
        files.append((plan["join"], [plan["id"]], plan.get("join_sheet")))
    found = []
    for file, wanted, sheet in files:
        # What is wrong with a file is said when its values are read.
        with contextlib.suppress(ValueError, OSError), collecting():
            found += read_headings(file, wanted, sheet, **reading)
    return found


def rejoined(pieces: Sequence[str], known: Collection[str]) -> list[str]:
    """Join each run of pieces that spells a known name, unless each piece is itself known."""
    by_pieces = {_folded(name.split(",")): name for name in known}
    longest = max(map(len, by_pieces), default=1)
    names = []
    start = 0
    while start < len(pieces):
        name = pieces[start]
        n_pieces = 1
        for size in range(2, longest + 1):
            run = _folded(pieces[start : start + size])
            if run in by_pieces and not all((piece,) in by_pieces for piece in run):
                name = by_pieces[run]
                n_pieces = len(run)
        names.append(name)
        start += n_pieces
    return names


def _folded(pieces: Sequence[str]) -> tuple[str, ...]:
    return tuple(heading(piece).casefold() for piece in pieces)
