"""The real bujar as an outcome model."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.boosting.base import LinearFunction, Regression
from bjq_py.compat.model import BujarModel
from bjq_py.rbridge.session import call_r, require_packages
from bjq_py.survival.censored import Censored

_SCRIPT = Path(__file__).with_name("model.R")


class RBujar(BujarModel):
    """An outcome model that is fitted by R's bujar.

    ``QLearner(RBujar(...))`` runs a whole analysis on R's fits. The survival curve and the means
    come from the residuals of R's predictions, as in ``BuckleyJames``. The rows reach R in the
    order given.

    Parameters
    ----------
    learner : str, default="linear.regression"
        Any learner of the installed bujar.
    scale : {"log", "time"}, default="log"
        Whether bujar is given log times or times.
    **arguments
        Any other arguments of bujar but the data, written as for ``bjq_py.compat.bujar``. Those
        left out take R's defaults.

    Attributes
    ----------
    contype_ : int
    mselect_ : ndarray
    n_iter_ : int
        The number of passes.
    coef_, intercept_, feature_importances_, imputed_times_, tail_share_
        As for ``BuckleyJames``, where R's learner has them.

    References
    ----------
    Wang Z, Wang CY (2010). Buckley-James boosting for survival analysis with high-dimensional
    biomarker data. *Stat Appl Genet Mol Biol* 9(1), article 24.

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, datasets, rbridge
    >>> learner = QLearner(rbridge.RBujar(tuning=False), objective=RestrictedMean(1000))
    >>> regime = learner.fit(datasets.actg175_trial())  # doctest: +SKIP
    """

    def _run(
        self, X: Floats, outcome: Censored, arguments: dict[str, Any]
    ) -> tuple[Regression, int, Floats, int]:
        require_packages("bujar")
        inputs = {
            "y": outcome.value,
            "cens": outcome.status,
            "x": X,
            "arguments": r_arguments(arguments),
        }
        fit = call_r(_SCRIPT, "fit_bujar", inputs, echo=arguments.get("trace", False))
        function: Regression = _RFunction(fit["saved"], fit["vim"])
        if fit["coef"] is not None:
            function = LinearFunction(float(fit["coef"][0]), fit["coef"][1:], X.std(axis=0))
        return function, int(fit["contype"][0]), fit["mselect"], int(fit["passes"][0])


def r_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """Spell the names of bujar's arguments as R does."""
    return {name.rstrip("_").replace("_", "."): value for name, value in arguments.items()}


@dataclass(frozen=True)
class _RFunction:
    """A fit as R serialised it, so that it can be pickled and sent to another process."""

    saved: bytes
    vim: Floats | None

    @property
    def importances(self) -> Floats:
        if self.vim is None:
            raise AttributeError("R gives no importances for this learner.")
        return self.vim

    def predict(self, X: Floats) -> Floats:
        require_packages("bujar")
        predicted = call_r(_SCRIPT, "predict_bujar", {"saved": self.saved, "x": X})
        if predicted.shape != (len(X),) or not np.isfinite(predicted).all():
            raise ValueError("R did not predict one finite number for each row.")
        return predicted
