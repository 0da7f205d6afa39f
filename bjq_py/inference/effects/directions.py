"""How a benefit changes along a covariate, in words."""

from dataclasses import dataclass, field
from typing import Any

from bjq_py.nuisance.heterogeneity import Modification
from bjq_py.nuisance.shapes import Shape
from bjq_py.trial.covariates.encoding import Variable


@dataclass(frozen=True)
class Direction:
    """How an arm's benefit over its reference changes along a covariate.

    ``kind`` is that of the ``Shape``, ``at`` its values or its level, and ``rises`` whether the
    benefit rises with it.
    """

    kind: str
    at: tuple[Any, ...]
    rises: bool
    shape: Shape = field(repr=False, compare=False)

    @classmethod
    def of(cls, modification: Modification, variable: Variable) -> "Direction":
        """Describe a covariate's strongest shape, with a category's level in place of its code."""
        at = modification.shape.at
        if variable.levels is not None:
            at = (variable.levels[int(at[0])],)
        return cls(
            kind=modification.shape.kind,
            at=at,
            rises=modification.slope > 0,
            shape=modification.shape,
        )

    def in_words(self, benefit: str = "benefit") -> tuple[str, str]:
        """Who has more of the ``benefit``, and which patients the estimate compares."""
        at = [_short(value) for value in self.at]
        if self.kind == "trend":
            where = "higher" if self.rises else "lower"
            return f"more {benefit} when {where}", f"from {at[1]} against up to {at[0]}"
        if self.kind == "curve":
            where = "at both ends" if self.rises else "in the middle"
            return f"more {benefit} {where}", f"up to {at[0]} or from {at[2]} against the rest"
        if self.kind == "step":
            where = "above" if self.rises else "up to"
            return f"more {benefit} {where} {at[0]}", "above against the rest"
        amount = "more" if self.rises else "less"
        return f"{amount} {benefit} if {at[0]}", "those against the rest"


def _short(value: Any) -> str:
    """A covariate's value, to four significant figures, or whole if it has more."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:z.4g}" if abs(value) < 1e4 else f"{value:.0f}"
