"""Numbers that are no measurements, but codes for "unknown" or the traces of such codes."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.messages import counted, rows
from bjq_py.checks.phrases import either, show, spelled
from bjq_py.checks.warning import warn

# Codebooks use runs of nines, eights or sevens, and small negative numbers.
_HIGH_CODE = re.compile(r"9+(\.9+)?|9+[678]|8{2,}(\.8+)?|7{2,}|6{3,}")
_LOW_CODE = re.compile(rf"-({_HIGH_CODE.pattern}|[1-8])")
# A code is far if the gap to the other values is this many times their range. Age 99 beside ages
# of 40 to 85 is not, and a body mass index of 99 beside 15 to 60 is.
_GAP_FOR_REPEATED = 0.75
# A single value may be the top of a skewed distribution, so it must be farther.
_GAP_FOR_SINGLE = 5.0
# With this many different values, and none negative, a quantity plainly cannot be negative.
_MANY_VALUES = 20
# At either end of a column, as for refused, not asked and unknown.
_MOST_CODES = 3
# Further codes are only counted, so that wide data do not give pages of warnings.
_MOST_NAMED = 10

# A start in 1970 gives times about five times the longest of a ten-year study.
_PLACEHOLDER_RATIO = 4.0
# Times that are censored at one far horizon are common, so these must be farther.
_PLACEHOLDER_RATIO_IF_CENSORED = 50.0
# The last three are conventions. Fewer odd times than this make no pattern.
_LEAST_ALIKE = 3
# With fewer positive times, the data are too few to call the zeros odd.
_LEAST_FOLLOWED = 10
# Fewer distinct times may be a schedule of visits, which has wide gaps of its own.
_LEAST_ORDINARY = 20


def warn_of_codes(names: Sequence[Hashable], values: Floats) -> None:
    """Warn of values such as 999 or -99 that lie far from the rest of their column."""
    if not values.size:
        return
    lowest = np.fmin.reduce(values)
    highest = np.fmax.reduce(values)
    suspects = []
    for j, name in enumerate(names):
        if _looks_like_code(lowest[j]) or _looks_like_code(highest[j]):
            column = values[:, j]
            codes = _far_codes(column)
            others = column[~np.isin(column, codes) & ~np.isnan(column)]
            suspects += [(name, code, int(np.sum(column == code)), others) for code in codes]
    n_unnamed = len(suspects) - _MOST_NAMED
    for number, (name, code, n_rows, others) in enumerate(suspects[:_MOST_NAMED], start=1):
        remedy = either(
            "Make those values missing.", f'Give --missing "{spelled(name)} == {show(code)}".'
        )
        if number == _MOST_NAMED and n_unnamed > 0:
            remedy += f" The data have {counted(n_unnamed, 'more such code')}."
        warn(
            f"Column {show(name)} is {show(code)} in {counted(n_rows, 'row')}, far from its other "
            f"values ({others.min():.6g} to {others.max():.6g}). It looks like a code for unknown, "
            "but counts as a number.",
            kind="missing value code",
            remedy=remedy,
            columns=[name],
            size=n_rows,
        )


def warn_of_odd_follow_up(column: pd.Series, times: Floats, censored: Bools) -> None:
    """Warn of times that come from blanks filled with 0, or from placeholder dates.

    A time of NaN is passed over.
    """
    name = show(column.name)
    at_zero = censored & (times == 0)
    is_usual = at_zero.sum() >= _LEAST_ALIKE and at_zero.sum() > censored.sum() / 2
    if is_usual and np.sum(times > 0) >= _LEAST_FOLLOWED:
        warn(
            f"Column {name} is 0 for {at_zero.sum()} of the {censored.sum()} censored patients, so "
            "they count as never followed, and survival seems too short. Is it only the time of "
            "the event?",
            kind="zero follow-up",
            remedy="A censored patient needs the time of their last contact.",
            columns=[column.name],
            size=at_zero.sum(),
        )
    far = _far_group(times, censored)
    if far.any() and not (np.ptp(times[far]) == 0 and _looks_like_code(times[far][0])):
        warn(
            f"Column {name} is at least {times[far].min():.6g} in {rows(column.index, far)}, and "
            f"at most {np.nanmax(times[~far]):.6g} in all others. Such times come from placeholder "
            "dates, such as 1900-01-01 or 9999-12-31.",
            kind="placeholder dates",
            remedy="Correct them.",
            columns=[column.name],
            size=far.sum(),
        )


def _looks_like_code(value: float) -> bool:
    text = f"{value:.10g}"
    return bool(_HIGH_CODE.fullmatch(text) or _LOW_CODE.fullmatch(text))


def _far_codes(column: Floats) -> list[float]:
    """The values at either end of a column that look like codes and stand apart."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    low = _count_leading_codes(values, _LOW_CODE)
    high = _count_leading_codes(values[::-1], _HIGH_CODE)
    # Not all of them need be codes: a scale that runs to 9 may have the code 99.
    for n_low, n_high in sorted(np.ndindex(low + 1, high + 1), key=sum, reverse=True):
        end = len(values) - n_high
        others = values[n_low:end]
        if len(others) < 2 or not n_low + n_high:
            continue
        low_is_far = not n_low or _is_far(values[n_low - 1], counts[:n_low].sum(), others)
        high_is_far = not n_high or _is_far(values[end], counts[end:].sum(), others)
        if low_is_far and high_is_far:
            return [*values[:n_low], *values[end:]]
    return []


def _count_leading_codes(values: Floats, form: re.Pattern[str]) -> int:
    is_code = [bool(form.fullmatch(f"{value:.10g}")) for value in values[:_MOST_CODES]]
    return [*is_code, False].index(False)


def _is_far(code: float, count: int, others: Floats) -> bool:
    """Whether a code, held by ``count`` rows, stands apart from the sorted ``others``."""
    gap = max(code - others[-1], others[0] - code) / (others[-1] - others[0])
    if count == 1:
        return bool(abs(code) >= 99 and gap > _GAP_FOR_SINGLE)
    # Counts and changes may well run down to -1, but then they pass through 0.
    is_impossible = others[0] > 0 or (others[0] == 0 and code <= -7)
    if code < 0 and is_impossible and len(others) >= _MANY_VALUES:
        return True
    if abs(code) < 10:
        # One digit is a code only beside the consecutive codes of a scale, and not beside doses.
        is_scale = bool((np.diff(others) == 1).all())
        return is_scale and gap > 1
    return bool(gap > _GAP_FOR_REPEATED)


def _far_group(times: Floats, censored: Bools) -> Bools:
    """Mark a group of times far above all others, and no more spread out than entry dates are."""
    ordered = np.sort(times[times > 0])
    ratios = ordered[1:] / ordered[:-1]
    for last in np.flatnonzero(ratios > _PLACEHOLDER_RATIO)[::-1]:
        longest = ordered[last]
        above = ordered[last + 1 :]
        far = times > longest
        is_tight = np.ptp(above) <= 2 * longest
        is_below_usual = len(np.unique(ordered[: last + 1])) >= _LEAST_ORDINARY
        is_very_far = ratios[last] > _PLACEHOLDER_RATIO_IF_CENSORED
        has_events = len(above) >= _LEAST_ALIKE and not censored[far].all()
        is_minority = len(above) <= last
        if is_tight and is_below_usual and (is_very_far or (has_events and is_minority)):
            return far
    return np.zeros(len(times), dtype=bool)
