"""What ``bujar`` returns."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import Regression
from bjq_py.checks.messages import did_you_mean
from bjq_py.checks.phrases import show
from bjq_py.compat.interactions import Interactions
from bjq_py.compat.plots import draw_partial_dependence, draw_slopes
from bjq_py.compat.settings import BOOSTED
from bjq_py.compat.trace import Trace
from bjq_py.models.inputs import read_like
from bjq_py.plot_style import axes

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
        Each pass's step count, or the position of its penalty from 1, and then NaN.
    xselect : ndarray of shape (n_covariates,)
        1 for a covariate that the fit uses.
    nz_bj : int
        The number of slopes that are not 0.
    vim : ndarray of shape (n_covariates,)
        For trees, each covariate's percentage of the gain.
    interactions : named tuple of DataFrames
        With ``rel_inf``: ``rank_list`` has the strongest pairs of covariates, and ``interactions``
        every pair's percentage of the total.
    mse_tr : float
        For the elastic net, the score that ``gcv_enet`` minimises.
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
    x, y, cens, valdata, learner, degree, twin, lamb, s
        As given, with the data as arrays.

    Examples
    --------
    >>> import numpy as np
    >>> from bjq_py import compat, datasets
    >>> frame = datasets.load_actg175().query("arms == 1")
    >>> fit = compat.bujar(np.log(frame["days"]), frame["cens"], frame[["age", "cd40"]])
    >>> fit.predict(frame[["age", "cd40"]].head(2)).round(2)
    array([7.21, 7.11])
    """

    x: Floats
    y: Floats
    cens: Ints
    valdata: Floats | None
    learner: str
    degree: int
    twin: bool
    lamb: float
    s: float
    yhat: Floats
    ynew: Floats
    coef_bj: Floats | None
    contype: int
    mselect: Floats
    xselect: Ints
    nz_bj: int | None
    vim: Floats | None
    interactions: Interactions | None
    mse_tr: float | None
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
    _trace: Trace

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

    def coef(self) -> pd.Series:
        """Give ``coef_bj`` under the covariates' names.

        Returns
        -------
        Series of length 1 + n_covariates
        """
        if self.coef_bj is None:
            raise ValueError(
                f"A fit with learner {self.learner!r} has no coefficients. Try summary() or plot()."
            )
        return pd.Series(self.coef_bj, ["(Intercept)", *self._names], name="coef")

    def summary(self) -> pd.DataFrame:
        """List the covariates in the fit, the most important first.

        Returns
        -------
        DataFrame
            With those of these columns that the learner has: ``coef``, ``rel_inf`` (the same as
            ``vim``) and ``selection_frequency``, the share of the boosting steps.
        """
        table = pd.DataFrame(index=pd.Index(self._names, name="var"))
        if self.coef_bj is not None:
            table["coef"] = self.coef_bj[1:]
        if self.vim is not None:
            table["rel_inf"] = self.vim
        if (chosen := self._trace.chosen) is not None:
            counts = np.bincount(chosen[chosen >= 0], minlength=len(table))
            table["selection_frequency"] = counts / max(len(chosen), 1)
        order = np.argsort(-self.function.importances, kind="stable")
        return table.iloc[order[: self.xselect.sum()]]

    def plot(self, covariate: Hashable | None = None, *, ax: Any = None) -> Any:
        """Draw the paths of a linear fit's slopes, or how the prediction depends on a covariate.

        Parameters
        ----------
        covariate : column name, optional
            Its position from 0, if ``x`` had no names. For trees and splines, the default is the
            most important one.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        if covariate is not None and covariate not in self._names:
            raise ValueError(
                f"x has no column {show(covariate)}.{did_you_mean(covariate, self._names)}"
            )
        ax = axes(ax)
        names = self._names
        if covariate is None and self._trace.path is not None:
            draw_slopes(ax, self._trace.path, self.x.std(axis=0), names)
            return ax
        first = int(np.argmax(self.function.importances))
        column = first if covariate is None else names.index(covariate)
        draw_partial_dependence(ax, self.function, self.x, column, names[column])
        return ax

    @property
    def _names(self) -> list[Hashable]:
        return self._columns or list(range(self.x.shape[1]))

    def __repr__(self) -> str:
        tuned = self.mselect[~np.isnan(self.mselect)]
        if self.learner == "enet":
            last = f"with lamb={self.lamb:g} and s={self.s:g}"
        elif self.learner in BOOSTED:
            last = f"the last of {tuned[-1]:g} steps"
        else:
            last = f"the last at penalty number {tuned[-1]:g}"
        twin = " and twin boosting" if self.twin else ""
        lines = [
            f"bujar fit with learner {self.learner!r}{twin}",
            f"It {_ENDINGS[self.contype]} in {len(self.mse_all) + 1} passes, {last}.",
        ]
        if self.coef_bj is not None:
            lines += ["Coefficients that are not 0:", self.coef()[self.coef_bj != 0].to_string()]
        return "\n".join(lines)
