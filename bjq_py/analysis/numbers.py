"""How a report writes numbers, intervals and lists."""

from dataclasses import dataclass

import numpy as np

_TOO_FEW = "too few patients"


def joined(words: list[str]) -> str:
    """Write "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def capitalised(text: str) -> str:
    """With the first letter in upper case, and the others as they are."""
    return text[:1].upper() + text[1:]


def count_and_share(count: float, total: float) -> str:
    """Write "12 (30%)". Only none is 0%, and only all is 100%."""
    if not total:
        return "0"
    percent = 100 * count / total
    text = "<1" if 0 < percent < 1 else ">99" if 99 < percent < 100 else f"{percent:.0f}"
    return f"{count:.0f} ({text}%)"


def places_for(size: float, figures: int = 3) -> int:
    """The decimal places that give a number of this size so many figures."""
    return min(max(figures - 1 - int(np.floor(np.log10(abs(size) or 1))), 0), 12)


def decimal(value: float, places: int) -> str:
    """With a true minus sign, and never a negative zero."""
    return f"{value:z.{places}f}".replace("-", "\u2212")


@dataclass(frozen=True)
class Scale:
    """One kind of result: its ``unit``, the ``factor`` that puts it in that, and its ``null``.

    It has the same decimal ``places`` throughout, unless an interval needs more.
    """

    unit: str
    confidence: float
    places: int = 2
    factor: float = 1.0
    null: float = 0.0

    @property
    def level(self) -> str:
        """Such as "95% CI"."""
        return f"{100 * self.confidence:g}% CI"

    def cell(self, estimate: float, low: float, high: float) -> str:
        """Such as "1.2 (0.4 to 2.0)", for a table whose heading has the unit."""
        if np.isnan([estimate, low, high]).any():
            return _TOO_FEW
        return "{} ({} to {})".format(*self._rounded(estimate, low, high))

    def phrase(self, estimate: float, low: float, high: float) -> str:
        """Such as "1.2 days (95% CI 0.4 to 2.0)", for a sentence."""
        if np.isnan([estimate, low, high]).any():
            return f"unknown ({_TOO_FEW})"
        shown, lower, upper = self._rounded(estimate, low, high)
        unit = self.unit if self.unit in ("", "%") else f" {self.unit}"
        return f"{shown}{unit} ({self.level} {lower} to {upper})"

    def number(self, value: float) -> str:
        """A number without an interval."""
        return decimal(self.factor * value, self.places)

    def amount(self, value: float) -> str:
        """A number that was given, and so is exact."""
        return f"{self.factor * value:g} {self.unit}".strip()

    def axis(self, name: str) -> str:
        """The name, with the unit."""
        return f"{name} ({self.unit})" if self.unit else name

    def heading(self, name: str) -> str:
        """The name, with the unit and the kind of interval."""
        unit = f", {self.unit}" if self.unit else ""
        return f"{name}{unit} ({self.level})"

    def _rounded(self, *figures: float) -> list[str]:
        estimate, low, high = (self.factor * each for each in figures)
        places = max(self.places, places_for(high - low, figures=1) if high > low else 0)
        # An end that was rounded onto "no effect" would hide which side it is on.
        for _ in range(2):
            places += any(end != self.null == round(end, places) for end in (low, high))
        return [decimal(each, places) for each in (estimate, low, high)]
