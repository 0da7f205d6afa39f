"""Read bujar's data, run its loop, and fill in its result."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.boosting.base import LinearFunction, Regression
from bjq_py.boosting.tree import TreeSum
from bjq_py.checks.columns import require_columns
from bjq_py.checks.messages import listing
from bjq_py.checks.redundancy import varies
from bjq_py.checks.warning import warn
from bjq_py.compat.elasticnet import ElasticNetPath, gcv_score
from bjq_py.compat.gbm import TreeBoosting
from bjq_py.compat.interactions import measure_interactions
from bjq_py.compat.mboost import GlmboostFunction, LinearBoosting, SplineBoosting
from bjq_py.compat.mpath import PenalisedPath
from bjq_py.compat.result import BujarFit
from bjq_py.compat.rounding import InROrder
from bjq_py.compat.settings import BOOSTED, LINEAR, PENALTIES, Settings
from bjq_py.compat.start import first_response
from bjq_py.compat.stopping import CONVERGED, ERROR, LARGEST, RELATIVE, new_watch
from bjq_py.compat.trace import PassLearner
from bjq_py.compat.twin import TwinSplines, TwinStumps
from bjq_py.models.inputs import as_frame, is_clean, read_covariates, read_like, read_values
from bjq_py.models.loop import Pass
from bjq_py.survival.imputation import imputable

_LEARNERS: dict[str, Callable[[Floats, Settings], PassLearner]] = {
    LINEAR: LinearBoosting,
    "pspline": SplineBoosting,
    "tree": TreeBoosting,
    "enet": ElasticNetPath,
    **dict.fromkeys(PENALTIES, PenalisedPath),
}
_TWINS = _LEARNERS | {"pspline": TwinSplines, "tree": TwinStumps}
# R's P-splines fail on a covariate with fewer distinct values (docs/from-r.md).
_LEAST_SPLINE_VALUES = 5


def fit_bujar(y: Any, cens: Any, x: Any, valdata: Any, settings: Settings) -> BujarFit:
    """Fit bujar's model, with settings that have been checked."""
    X, names = _read_x(x)
    outcome = read_values(x, y, cens)
    if not outcome.exact.any():
        raise ValueError("cens is 0 in every row. It must be 1 for an event and 0 if censored.")
    if settings.learner == "pspline":
        _require_spline_values(X, names)
    if settings.learner not in BOOSTED and not varies(X).all():
        constant = listing([names[j] for j in np.flatnonzero(~varies(X)).tolist()])
        raise ValueError(f"R's penalised learners need every covariate to vary, unlike {constant}.")
    columns = list(names) if hasattr(x, "columns") else None
    test = None if valdata is None else _read_valdata(valdata, columns, X.shape[1])

    learners = _TWINS if settings.twin else _LEARNERS
    learner = learners[settings.learner](X, settings)
    imputer = InROrder(outcome) if settings.learner == "tree" else imputable(outcome)
    start = first_response(X, names, outcome, mimpu=settings.mimpu, imputer=imputer)
    watch = new_watch(settings, X)
    last, reported, trace = learner.run(imputer, start, watch, trace=settings.trace)
    done, contype = watch.progress.tolist()
    function = _as_bujar_predicts(reported)
    if settings.learner == LINEAR and learner.mselect[-1] == 0:
        warn(
            "Cross-validation chose 0 steps, so the fit is a constant. R stops with an error here.",
            kind="constant fit",
        )

    n_passes = settings.iter_bj + settings.max_cycle
    importances = function.importances
    pred_bj = mse_bj_val = vim = interactions = mse_tr = None
    if isinstance(function, TreeSum) and not settings.twin:
        vim = 100 * importances / (importances.sum() or 1)
        if settings.rel_inf and settings.degree > 1:
            interactions = measure_interactions(function, X, names)
    if isinstance(function, LinearFunction) and settings.learner == "enet":
        mse_tr = gcv_score(function, X, last.response, settings.lamb)
    if test is not None:
        pred_bj = function.predict(test[:, 2:])
        mse_bj_val = _mean_square((test[:, 0] - pred_bj)[test[:, 1] == 1])
    return BujarFit(
        x=X.copy(),
        y=outcome.value,
        cens=outcome.status.astype(int),
        valdata=test,
        learner=settings.learner,
        degree=settings.degree,
        twin=settings.twin,
        yhat=last.fitted,
        ynew=last.response.copy(),
        contype=contype,
        mselect=_padded(learner.mselect, n_passes),
        vim=vim,
        interactions=interactions,
        mse_tr=mse_tr,
        lamb=settings.lamb,
        s=settings.s,
        pred_bj=pred_bj,
        mse_bj=_mean_square((outcome.value - last.fitted)[outcome.exact]),
        mse_bj_val=mse_bj_val,
        mse_all=watch.measures[: done - 1, ERROR].copy(),
        ybstdiff=np.append(np.nan, watch.measures[: done - 1, LARGEST]),
        ybstcon=watch.measures[:, RELATIVE].copy(),
        nonconv=contype != CONVERGED,
        cycleperiod=max(done - settings.iter_bj, 0),
        **_coefficient_fields(
            reported, X, last=last, cycle=watch.lines[settings.iter_bj : done], settings=settings
        ),
        function=function,
        _columns=columns,
        _trace=trace,
    )


def _read_x(x: Any) -> tuple[Floats, Sequence[Hashable]]:
    if is_clean(x, n_axes=2) and x.size:
        return np.ascontiguousarray(x, dtype=float), range(x.shape[1])
    frame = as_frame(x)
    require_columns(frame, frame.columns)
    if frame.empty:
        raise ValueError(
            f"x needs at least one row and one column, but its shape is {frame.shape}."
        )
    return read_covariates(frame), frame.columns


def _as_bujar_predicts(function: Regression) -> Regression:
    if not isinstance(function, GlmboostFunction):
        return function
    if error := function.reported_intercept - function.intercept:
        warn(
            f"The intercept in coef_bj, and so every new prediction, is off by {error:.6g}, "
            "as in R: when no centring happens and no step fits the constant, bujar takes the "
            f"first slope for it. The right intercept is {function.intercept:.10g}, and yhat is "
            "not affected.",
            kind="wrong intercept",
            remedy="center=True avoids this, unless every covariate's mean is exactly 0.",
            size=error,
        )
    return LinearFunction(function.reported_intercept, function.coef, function.spread)


def _coefficient_fields(
    reported: Regression, X: Floats, last: Pass, cycle: Floats, settings: Settings
) -> dict[str, Any]:
    if not isinstance(reported, GlmboostFunction):
        used = (reported.importances > 0).astype(int)
        fields = {"coef_bj": None, "nz_bj": None, "cycle_coef_diff": None, "xselect": used}
        if not isinstance(reported, LinearFunction):
            return fields
        intercept = reported.intercept
        if settings.learner == "enet":
            # R takes the mean from the last pass, even where the slopes are an earlier one's.
            intercept = last.response.mean() - X.mean(axis=0) @ reported.coef
        return fields | {"coef_bj": np.append(intercept, reported.coef), "nz_bj": int(used.sum())}
    coef_bj = np.concatenate([[reported.reported_intercept], reported.coef])
    return {
        "coef_bj": coef_bj,
        "nz_bj": reported.reported_size,
        "cycle_coef_diff": abs(cycle - coef_bj).max() if len(cycle) and not settings.twin else None,
        "xselect": (reported.coef != 0).astype(int),
    }


def _require_spline_values(X: Floats, names: Sequence[Hashable]) -> None:
    coarse = [names[j] for j, x in enumerate(X.T) if len(np.unique(x)) < _LEAST_SPLINE_VALUES]
    if coarse:
        raise ValueError(
            f"R's P-splines fail on a covariate with fewer than {_LEAST_SPLINE_VALUES} distinct "
            f"values, as {listing(coarse)} has. BuckleyJames('spline') can use it."
        )


def _read_valdata(valdata: Any, columns: list[Hashable] | None, n_covariates: int) -> Floats:
    frame = as_frame(valdata)
    if frame.shape[1] != n_covariates + 2:
        raise ValueError(
            f"valdata has {frame.shape[1]} columns, but needs {n_covariates + 2}: "
            "y, cens, and then the covariates."
        )
    outcome = read_values(frame, frame.iloc[:, 0], frame.iloc[:, 1])
    covariates = read_like(frame.iloc[:, 2:], columns if frame is valdata else None, n_covariates)
    return np.column_stack([outcome.value, outcome.status, covariates])


def _padded(values: Sequence[float], length: int) -> Floats:
    return np.array([*values, *[np.nan] * (length - len(values))])


def _mean_square(errors: Floats) -> float:
    return float(errors @ errors / len(errors)) if len(errors) else np.nan
