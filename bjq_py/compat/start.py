"""The response of bujar's first pass, which its ``mimpu`` chooses."""

from collections.abc import Hashable, Sequence

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.boosting.least_squares import LeastSquares
from bjq_py.checks.phrases import show
from bjq_py.checks.redundancy import varies
from bjq_py.models.loop import Pass, iterate
from bjq_py.survival.censored import Censored
from bjq_py.survival.imputation import Imputer, imputable

# The defaults of rms::bj. It has converged once its sum of squares changes by this share.
_RELATIVE_CHANGE = 1e-3
# After this many passes it looks for a cycle,
_PASSES = 21
# for at most this many more,
_CYCLE_PASSES = 30
# and has found one when the sum of squares comes back to within this.
_SAME_SUM = 1e-7


def first_response(
    X: Floats,
    names: Sequence[Hashable],
    outcome: Censored,
    mimpu: bool | None,
    imputer: Imputer,
) -> Floats:
    """The observed values, or those imputed with no covariate or with the best single one."""
    if mimpu is None:
        return outcome.value
    if mimpu:
        return imputer.impute(np.zeros(len(X)))
    fits = [_one_covariate(X[:, [j]], name, outcome) for j, name in enumerate(names)]
    errors = [np.sum((outcome.value - fitted)[outcome.exact] ** 2) for _, fitted in fits]
    best = min(range(len(fits)), key=errors.__getitem__)
    imputed, _ = fits[best]
    return imputed


def _one_covariate(x: Floats, name: Hashable, outcome: Censored) -> tuple[Floats, Floats]:
    """The imputed and the fitted values of rms::bj."""
    if varies(x[outcome.exact]).all():
        rms = _LikeRms(x[:, 0], outcome)
        last = iterate(LeastSquares(x, outcome.weight), (), rms, outcome.value, rms)
        if len(rms.cycle) < _CYCLE_PASSES:
            return last.response, np.mean(rms.cycle or [last.fitted], axis=0)
    raise ValueError(
        f"mimpu=False needs a Buckley-James fit on each covariate alone, and that on {show(name)} "
        "fails, as it does in R. Use mimpu=None or mimpu=True."
    )


class _LikeRms:
    """The imputation and the stopping rule of rms::bj."""

    def __init__(self, x: Floats, outcome: Censored) -> None:
        self._x = x
        self._outcome = imputable(outcome)
        self._response = outcome.value
        self._sums = [0.0]
        self.cycle: list[Floats] = []

    def impute(self, fitted: Floats) -> Floats:
        """Impute censored values. The largest residual keeps whatever it was given before."""
        residual = self._outcome.value - fitted
        imputed = self._outcome.impute(fitted)
        self._response = np.where(residual == residual.max(), self._response, imputed)
        return self._response

    def has_ended(self, current: Pass) -> bool:
        """Whether rms::bj stops here. The residuals that it watches still hold the intercept."""
        centred = self._x - self._x.mean()
        sums = self._sums
        slope = centred @ current.fitted / np.sum(centred**2)
        sums.append(float(np.sum((current.response - slope * self._x) ** 2)))
        if len(sums) - 1 <= _PASSES:
            return abs(sums[-2] / sums[-1] - 1) <= _RELATIVE_CHANGE
        self.cycle.append(current.fitted)
        return len(self.cycle) == _CYCLE_PASSES or abs(sums[-1] - sums[_PASSES]) < _SAME_SUM
