"""The Buckley-James loop, and the rule that ends it (docs/methods.md, "The loop")."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.boosting.base import Fitter, Regression
from bjq_py.survival.censored import Censored
from bjq_py.survival.residuals import impute

Ending = Literal["converged", "oscillated", "max_iter"]
Imputation = Callable[[Censored, Floats], Floats]

# A multiple of 2 and 3, the usual lengths of a cycle.
_WINDOW = 6


@dataclass(frozen=True)
class Pass:
    """One fit to one completed response."""

    response: Floats
    function: Regression
    fitted: Floats


@dataclass(frozen=True)
class Solution:
    """Where the loop came to rest. ``changes`` has one entry for each pass after the first."""

    last: Pass
    ending: Ending
    changes: Floats


def passes(
    fit: Fitter, outcome: Censored, response: Floats, impute: Imputation = impute
) -> Iterator[Pass]:
    """Fit the response, impute from the fit, and so on without end."""
    while True:
        function, fitted = fit(response)
        yield Pass(response, function, fitted)
        response = impute(outcome, fitted)


def solve(
    fit: Fitter, outcome: Censored, tol: float, max_iter: int, start: Floats | None = None
) -> Solution:
    """Run the loop until it converges, stops making headway, or runs out of passes."""
    stream = passes(fit, outcome, outcome.value if start is None else start)
    recent = deque([next(stream)], maxlen=_WINDOW + 1)
    if outcome.exact.all():
        return Solution(recent[0], "converged", np.empty(0))

    share = outcome.weight / outcome.weight.sum()
    variance = float(share @ (outcome.value - share @ outcome.value) ** 2) or 1.0

    def distance(one: Pass, other: Pass) -> float:
        return float(np.sqrt(share @ (one.fitted - other.fitted) ** 2 / variance))

    changes: list[float] = []
    for current in islice(stream, max_iter - 1):
        changes.append(distance(current, recent[-1]))
        recent.append(current)
        if changes[-1] <= tol:
            return Solution(current, "converged", np.array(changes))
        # A fit that still has somewhere to go ends up about as far away as it has travelled.
        if len(recent) > _WINDOW and distance(current, recent[0]) < sum(changes[-_WINDOW:]) / 4:
            response = np.mean([each.response for each in islice(recent, 1, None)], axis=0)
            return Solution(Pass(response, *fit(response)), "oscillated", np.array(changes))
    return Solution(recent[-1], "max_iter", np.array(changes))
