"""Text that is plainly no category: a quantity, a date or an identifier."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import either, show
from bjq_py.checks.warning import warn

# With more levels than this, text that looks like measurements is refused and not only doubted.
_FEW_LEVELS = 10
# The other limits are conventions too. Up to this many levels, as of sites, may be a real category.
_MANY_LEVELS = 20
# In fewer rows, a real category may well differ in every row.
_LEAST_ROWS = 8
# The share of the levels that must look alike, which leaves room for a word such as "unknown".
_MOSTLY = 0.8
_NUMBER = r"[-+\u2212]?(?:\d[\d.,]*|[.,]\d+)"
_UNITS = (
    r"%|\u00b0 ?[cf]|mmhg|bpm|lbs?|(?:[kmnp\u00b5\u03bcudc]|mc)?(?:g|l|m|mol|gy|iu|u)[2\u00b2]?|"
    r"(?:year|yr|month|mo|week|wk|day|hour|hr|min)s?|[yh]"
)
_QUANTITY = re.compile(
    rf"(?P<bound>[<>]=?|[\u2264\u2265~])? ?[$\u20ac\u00a3]?{_NUMBER}\s?(?P<unit>[^\d\s.,+-].*)?",
    re.IGNORECASE,
)
_KNOWN_UNIT = re.compile(rf"(?:{_UNITS})(?: ?/.*)?\.?", re.IGNORECASE)
_BAND = re.compile(rf"{_NUMBER} ?(?:-|\u2013|to) ?<?{_NUMBER}.*")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){{1,2}}|(?:19|20)\d\d-(?:0[1-9]|1[0-2])|"
    rf"\d\d?\.?[- /]?{_MONTH}[- /]?(?:\d\d){{1,2}}|"
    rf"{_MONTH}(?: \d\d?,)?[ -]\d{{4}})(?:[T :]\d\d?:\d\d.*)?|"
    r"\d\d?:\d\d(?::\d\d)?",
    re.IGNORECASE,
)


def check_category(name: Hashable, levels: Sequence[Any], n_values: int, is_declared: bool) -> None:
    """Refuse or warn of a category that looks like dates, quantities or an identifier.

    One that the user declared is never refused, and is doubted only if it has many levels.
    """
    many = len(levels) > _FEW_LEVELS
    kind = _kind([str(level).strip() for level in levels], many)
    if kind == "quantities" and not any(isinstance(level, str) for level in levels):
        kind = None
    if kind:
        remedy = {
            "dates": "Turn them into numbers, such as the days before the decision",
            "quantities": "Make them plain numbers, in one unit and with a value for any limit",
        }[kind]
        holds = f"Column {show(name)} holds {kind}, such as {listing(levels[:2])}"
        or_declare = ", or " + either("declare it categorical", "name the column in --categorical")
        if not is_declared and (many or kind == "dates"):
            raise ValueError(f"{holds}. {remedy}" + or_declare + " if these are labels.")
        if many or not is_declared:
            warn(
                f"{holds}, which count as {len(levels)} categories with no order.",
                kind="quantity as text",
                remedy=remedy + ("" if is_declared else or_declare) + ".",
                columns=[name],
                size=len(levels),
            )
        return
    problem = (
        f"Column {show(name)} has {len(levels)} different texts in {n_values} rows, like an "
        "identifier"
    )
    if len(levels) > max(_MANY_LEVELS, n_values / 2) and not is_declared:
        raise ValueError(f"{problem}. Group its values, or remove it.")
    if len(levels) > max(_MANY_LEVELS, n_values / 2 - 1) or len(levels) == n_values >= _LEAST_ROWS:
        warn(
            f"{problem}, and each counts as a category.",
            kind="identifier as covariate",
            remedy="Group its values, or remove it.",
            columns=[name],
            size=len(levels),
        )


def _kind(texts: Sequence[str], many: bool) -> str | None:
    """Whether the texts are mostly "dates" or "quantities". None if they are neither."""
    if sum(bool(_DATE.fullmatch(text)) for text in texts) >= max(_MOSTLY * len(texts), 1):
        return "dates"
    if any(map(_BAND.fullmatch, texts)):
        return None
    matches = [match for match in map(_QUANTITY.fullmatch, texts) if match]
    units = pd.Series([match["unit"] for match in matches if match["unit"]], dtype=object)
    # An unknown ending may be that of a stage or a code, as in 2a, unless many levels share it.
    shared = units.value_counts().index[:1] if many else []
    quantities = [
        match
        for match in matches
        if not match["unit"] or match["unit"] in shared or _KNOWN_UNIT.fullmatch(match["unit"])
    ]
    # Bare numerals are codes, and bounds alone are bands, as in "<65" and ">=65".
    is_marked = any(not re.fullmatch(_NUMBER, match[0]) for match in quantities)
    is_measured = many or any(not match["bound"] for match in quantities)
    if is_marked and is_measured and len(quantities) >= _MOSTLY * len(texts):
        return "quantities"
    return None
