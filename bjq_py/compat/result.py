"""What ``bujar`` returns."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import Regression
from bjq_py.models.inputs import read_like

_ENDINGS = ("converged", "found a cycle", "neither converged nor found a cycle")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BujarFit:
    """A fit of ``bujar``, under R's field names with ``_`` for ``.``.

    A field that R leaves empty for the learner is None. With ``contype`` 2, ``yhat`` and ``ynew``
    come from the last pass, but the coefficients and ``predict(newx)`` from pass ``iter_bj``.

    Attributes
    ----------
    yhat, ynew : ndarray of shape (n_rows,)
        The fitted values, and the imputed response that they were fitted to.
    coef_bj : ndarray of shape (1 + n_covariates,)
        The intercept, then the slopes.
    contype : {0, 1, 2}
        Converged, found a cycle, or neither.
    mselect : ndarray of shape (iter_bj + max_cycle,)
        The step count of each pass, then NaN.
    xselect : ndarray of shape (n_covariates,)
        1 for a covariate that the fit uses.
    nz_bj : int
        The number of slopes that are not 0.
    vim : ndarray of shape (n_covariates,)
        For trees, each covariate's percentage of the gain.
    pred_bj : ndarray
        Predictions for ``valdata``.
    mse_bj, mse_bj_val : float
        Mean squared errors over the events, in training and in ``valdata``.
    mse_all, ybstdiff, ybstcon : ndarray
        By pass: the mean squared error against ``ynew``, the largest change in a fitted value, and
        the relative squared change. They are padded and cut as in R.
    nonconv : bool
        Whether the loop went past pass ``iter_bj``.
    cycleperiod : int
        The number of passes after that one.
    cycle_coef_diff : float
        How far any coefficient was from ``coef_bj`` in those passes.
    x, y, cens, valdata, learner, degree, twin
        As given, with the data as arrays.
    """

    x: Floats
    y: Floats
    cens: Ints
    valdata: Floats | None
    learner: str
    degree: int
    twin: bool
    yhat: Floats
    ynew: Floats
    coef_bj: Floats | None
    contype: int
    mselect: Floats
    xselect: Ints
    nz_bj: int | None
    vim: Floats | None
    pred_bj: Floats | None
    mse_bj: float
    mse_bj_val: float | None
    mse_all: Floats
    ybstdiff: Floats
    ybstcon: Floats
    nonconv: bool
    cycleperiod: int
    cycle_coef_diff: float | None
    function: Regression
    _columns: list[Hashable] | None

    def predict(self, newx: Any = None) -> Floats:
        """Predict on the scale of ``y``.

        Parameters
        ----------
        newx : DataFrame or array of shape (n_patients, n_covariates), optional
            A DataFrame is matched by name if ``x`` was one. By default, ``yhat`` is returned.

        Returns
        -------
        ndarray of shape (n_patients,)
        """
        if newx is None:
            return self.yhat.copy()
        return self.function.predict(read_like(newx, self._columns, self.x.shape[1]))

    def __repr__(self) -> str:
        steps = self.mselect[~np.isnan(self.mselect)]
        lines = [
            f"bujar fit with learner {self.learner!r}{' and twin boosting' * self.twin}",
            f"It {_ENDINGS[self.contype]} in {len(steps)} passes, the last of {steps[-1]:g} steps.",
        ]
        if self.coef_bj is not None:
            names = ["(Intercept)", *(self._columns or range(self.x.shape[1]))]
            coefficients = pd.Series(self.coef_bj, names)
            lines += ["Coefficients that are not 0:", coefficients[coefficients != 0].to_string()]
        return "\n".join(lines)
