"""The response of bujar's first pass, which its ``mimpu`` chooses."""

from collections.abc import Hashable, Sequence

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.boosting.least_squares import LeastSquares
from bjq_py.checks.messages import show
from bjq_py.checks.redundancy import varies
from bjq_py.models.loop import Imputation, passes
from bjq_py.survival.censored import Censored
from bjq_py.survival.residuals import impute

# The defaults of rms::bj.
_RELATIVE_CHANGE, _PASSES, _CYCLE_PASSES, _SAME_SUM = 1e-3, 21, 30, 1e-7


def first_response(
    X: Floats,
    names: Sequence[Hashable],
    outcome: Censored,
    mimpu: bool | None,
    imputation: Imputation,
) -> Floats:
    """The observed values, or those imputed with no covariate or with the best single one."""
    if mimpu is None:
        return outcome.value
    if mimpu:
        return imputation(outcome, np.zeros(len(X)))
    fits = [_one_covariate(X[:, [j]], name, outcome) for j, name in enumerate(names)]
    return min(fits, key=lambda fit: np.sum((outcome.value - fit[1])[outcome.exact] ** 2))[0]


def _one_covariate(x: Floats, name: Hashable, outcome: Censored) -> tuple[Floats, Floats]:
    """The imputed and the fitted values of rms::bj."""
    centre, sums, cycle = float(x.mean()), [0.0], []
    response = outcome.value

    def impute_like_rms(outcome: Censored, fitted: Floats) -> Floats:
        """The largest residual keeps whatever was imputed for it before."""
        nonlocal response
        residual = outcome.value - fitted
        response = np.where(residual == residual.max(), response, impute(outcome, fitted))
        return response

    stream = passes(LeastSquares(x, outcome.weight).fit, outcome, response, impute_like_rms)
    for current in stream if varies(x[outcome.exact]).all() else ():
        # rms leaves the intercept in the residuals whose sum of squares it watches.
        slope = (x[:, 0] - centre) @ current.fitted / np.sum((x - centre) ** 2)
        sums.append(float(np.sum((current.response - slope * x[:, 0]) ** 2)))
        if len(sums) - 1 <= _PASSES:
            if abs(sums[-2] / sums[-1] - 1) <= _RELATIVE_CHANGE:
                return current.response, current.fitted
            continue
        cycle.append(current.fitted)
        if len(cycle) == _CYCLE_PASSES:
            break
        if abs(sums[-1] - sums[_PASSES]) < _SAME_SUM:
            return current.response, np.mean(cycle, axis=0)
    raise ValueError(
        f"mimpu=False needs a Buckley-James fit on each covariate alone, and that on {show(name)} "
        "fails, as it does in R. Use mimpu=None or mimpu=True."
    )
