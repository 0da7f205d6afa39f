"""bujar as an outcome model, so that a learner can run on its fits."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

from bjq_py.arrays import Floats
from bjq_py.boosting.base import Regression
from bjq_py.checks.messages import did_you_mean
from bjq_py.checks.phrases import show
from bjq_py.compat.interface import DEFAULTS, bujar
from bjq_py.models.location import SAVED_LOCATION_FIELDS, LocationModel
from bjq_py.schema.kinds import INTEGER, numbers
from bjq_py.schema.records import Field, saved
from bjq_py.survival.censored import LEFT_CENSORED, Censored


class BujarModel(LocationModel):
    """What the two implementations share: R's arguments, as scikit-learn parameters."""

    # bujar's folds and subsamples go by position.
    takes_rows_as_given: ClassVar[bool] = True

    def __init__(
        self, learner: str = "linear.regression", *, scale: str = "log", **arguments: Any
    ) -> None:
        self.learner = learner
        self.scale = scale
        self._arguments: dict[str, Any] = {}
        self.set_params(**arguments)

    @abstractmethod
    def _run(
        self, X: Floats, outcome: Censored, arguments: dict[str, Any]
    ) -> tuple[Regression, int, Floats, int]:
        """The fitted function, ``contype``, ``mselect`` and the number of passes."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """List the learner, the scale and the arguments that were given."""
        return {"learner": self.learner, "scale": self.scale, **self._arguments}

    def set_params(self, **params: Any) -> Self:
        """Set the learner, the scale or any of bujar's arguments."""
        for name, value in params.items():
            if name in ("learner", "scale"):
                setattr(self, name, value)
            elif name in DEFAULTS:
                self._arguments[name] = value
            else:
                raise ValueError(
                    f"bujar has no argument {show(name)}.{did_you_mean(name, DEFAULTS)}"
                )
        return self

    def fit_function(self, X: Floats, outcome: Censored) -> Regression:
        """Run bujar on censored values that are on ``scale`` already."""
        if (outcome.weight != 1).any() or (outcome.status == LEFT_CENSORED).any() or not X.size:
            raise ValueError(
                "bujar needs a covariate, and takes neither weights nor left-censored times. "
                "Use BuckleyJames."
            )
        arguments = {"learner": self.learner, **self._arguments}
        function, self.contype_, self.mselect_, self.n_iter_ = self._run(X, outcome, arguments)
        return function


@saved(
    "bujar",
    "model",
    **SAVED_LOCATION_FIELDS,
    contype=Field(INTEGER, "contype_"),
    mselect=Field(numbers("passes", allows="nan"), "mselect_"),
    n_iter=Field(INTEGER, "n_iter_"),
)
class Bujar(BujarModel):
    """``bujar`` as an outcome model: it gives what ``RBujar`` gives, without R.

    The survival curve and the means come from the residuals of bujar's predictions, as in
    ``BuckleyJames``. The rows are used in the order given.

    Parameters
    ----------
    learner : str, default="linear.regression"
        Any learner of ``bujar``.
    scale : {"log", "time"}, default="log"
        Whether bujar is given log times or times.
    **arguments
        Any other arguments of ``bujar`` but the data.

    Attributes
    ----------
    contype_ : int
    mselect_ : ndarray
    n_iter_ : int
        The number of passes.
    coef_, intercept_, feature_importances_, imputed_times_, tail_share_
        As for ``BuckleyJames``.

    References
    ----------
    Wang Z, Wang CY (2010). Buckley-James boosting for survival analysis with high-dimensional
    biomarker data. *Stat Appl Genet Mol Biol* 9(1), article 24.

    Examples
    --------
    >>> from bjq_py import compat, datasets
    >>> frame = datasets.load_actg175().query("arms == 1")
    >>> X, y = frame[["age", "karnof", "cd40"]], frame[["days", "cens"]]
    >>> compat.Bujar(tuning=False).fit(X, y).predict_restricted_mean(X.head(2), 1000).round()
    array([915., 881.])
    """

    def _run(
        self, X: Floats, outcome: Censored, arguments: dict[str, Any]
    ) -> tuple[Regression, int, Floats, int]:
        fit = bujar(outcome.value, outcome.status, X, **arguments)
        return fit.function, fit.contype, fit.mselect, len(fit.mse_all) + 1
