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

# The defaults of rms::bj.
_RELATIVE_CHANGE, _PASSES, _CYCLE_PASSES, _SAME_SUM = 1e-3, 21, 30, 1e-7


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
    return min(fits, key=lambda fit: np.sum((outcome.value - fit[1])[outcome.exact] ** 2))[0]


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
        self._x, self._outcome, self._response = x, imputable(outcome), outcome.value
        self._sums = [0.0]
        self.cycle: list[Floats] = []

    def impute(self, fitted: Floats) -> Floats:
        """The largest residual keeps whatever was imputed for it before."""
        residual, imputed = self._outcome.value - fitted, self._outcome.impute(fitted)
        self._response = np.where(residual == residual.max(), self._response, imputed)
        return self._response

    def has_ended(self, current: Pass) -> bool:
        """It leaves the intercept in the residuals whose sum of squares it watches."""
        centred, sums = self._x - self._x.mean(), self._sums
        slope = centred @ current.fitted / np.sum(centred**2)
        sums.append(float(np.sum((current.response - slope * self._x) ** 2)))
        if len(sums) - 1 <= _PASSES:
            return abs(sums[-2] / sums[-1] - 1) <= _RELATIVE_CHANGE
        self.cycle.append(current.fitted)
        return len(self.cycle) == _CYCLE_PASSES or abs(sums[-1] - sums[_PASSES]) < _SAME_SUM
