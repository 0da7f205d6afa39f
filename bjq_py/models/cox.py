"""The Cox model, with the predictions that Q-learning needs.

S(t | x) = exp(-H0(t) exp(coef'(x - mean of x)))        (docs/methods.md, equation 7)
"""

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import counted, listing
from bjq_py.checks.phrases import either
from bjq_py.checks.redundancy import independent, varies
from bjq_py.checks.settings import check_positive
from bjq_py.checks.warning import warn
from bjq_py.models.base import SAVED_FIELDS, OutcomeModel
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.schema.kinds import NUMBER, numbers
from bjq_py.schema.records import Field, saved
from bjq_py.survival.censored import LEFT_CENSORED, RIGHT_CENSORED, Censored
from bjq_py.survival.lifetimes import LARGEST_EXPONENT, ProportionalLifetimes
from bjq_py.survival.partial_likelihood import RiskSets, maximise

# The ridge penalty where the covariates fit the events' order exactly. Its size is a convention.
_RESCUE_PENALIZER = 0.1
# Near an infinite coefficient a step moves some log hazards by about 1. Less than this is no move.
_NO_MOVE = 0.01
# The information matrix of this many takes 200 MB.
_MOST_COVARIATES = 5000


@saved(
    "cox",
    "model",
    check=lambda _, sizes: None if sizes["knots"] else "has no baseline hazard",
    **SAVED_FIELDS,
    coef=Field(numbers("features"), "coef_"),
    means=Field(numbers("features"), "_means"),
    knots=Field(numbers("knots"), "_knots"),
    baseline=Field(numbers("knots"), "_baseline"),
    importances=Field(numbers("features"), "feature_importances_"),
    penalizer=Field(NUMBER, "penalizer_"),
)
class Cox(OutcomeModel):
    """Cox's proportional hazards model, with Efron's rule for ties.

    Curves use Efron's baseline hazard, as R's ``survfit`` does. If a group has no events, its
    coefficient is infinite. As in R's ``coxph``, it is then given as a large number, with a
    warning, and the other coefficients are not affected.

    Parameters
    ----------
    penalizer : float, default=0.0
        A ridge penalty on standardised coefficients, as in lifelines. Where the covariates are so
        many that they fit the order of the events exactly, 0.1 is used instead, with a warning.

    Attributes
    ----------
    coef_ : ndarray of shape (n_covariates,)
        Log hazard ratios, so higher is worse. It is 0 for a redundant covariate.
    feature_importances_ : ndarray of shape (n_covariates,)
        Shares of the absolute standardised coefficients.
    imputed_times_ : ndarray of shape (n_patients,)
        The training times, with each censored one replaced by its conditional mean.
    penalizer_ : float
        The penalty used.
    tail_share_ : float
        The share of the mean that comes from the end of follow-up, or 0 with no censoring.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_covariates,)
        Present when X has text column names.

    References
    ----------
    Cox DR (1972). Regression models and life-tables. *J R Stat Soc B* 34(2):187-202.

    Efron B (1977). The efficiency of Cox's likelihood function for censored data. *J Am Stat Assoc*
    72(359):557-565.

    Examples
    --------
    >>> from bjq_py import Cox, datasets
    >>> frame = datasets.load_actg175().query("arms == 1")
    >>> X, y = frame[["age", "karnof", "cd40"]], frame[["days", "cens"]]
    >>> Cox().fit(X, y).coef_.round(4)
    array([-0.0165, -0.0384, -0.0032])
    """

    def __init__(self, *, penalizer: float = 0.0) -> None:
        self.penalizer = penalizer

    @property
    def shrinks(self) -> bool:
        """Whether its estimates lean toward no effect, as they do only with a penalty."""
        return self.penalizer != 0

    def learn(self, X: Floats, times: Censored) -> None:
        """Fit on checked arrays."""
        if self.penalizer != 0:
            check_positive("penalizer", self.penalizer)
        if X.shape[1] > _MOST_COVARIATES:
            raise ValueError(
                f"The Cox model takes at most {_MOST_COVARIATES} covariates, as its memory grows "
                f"with their square, and has {X.shape[1]}. Use boosting, such as 'componentwise'."
            )
        if (times.status == LEFT_CENSORED).any():
            raise ValueError("The Cox model cannot use left-censored times. Use BuckleyJames.")
        self._means = np.average(X, axis=0, weights=times.weight) if X.size else np.empty(0)
        latest_first = np.argsort(-times.value, kind="stable")
        X = X[latest_first]
        times = times.take(latest_first)
        risk_sets = RiskSets(times)
        self.coef_ = self._coefficients(X, risk_sets)
        importances = abs(self.coef_) * X.std(axis=0)
        self.feature_importances_ = importances / (importances.sum() or 1.0)

        # The risks here and at prediction must be centred alike.
        self._knots, self._baseline = _baseline(times, risk_sets.hazard_steps(self._risk(X)))
        censored = (times.status == RIGHT_CENSORED).any()
        self.tail_share_ = self.lifetimes(X).tail_share() if censored else 0.0

    def _coefficients(self, X: Floats, risk_sets: RiskSets) -> Floats:
        """Maximise the partial likelihood, less n * penalizer * |standardised coef|^2 / 2."""
        self.penalizer_ = float(self.penalizer)
        is_penalised = self.penalizer != 0
        is_wide = varies(X).sum() >= len(X)
        kept = varies(X) if is_penalised or is_wide else independent(X)
        coef = np.zeros(X.shape[1])
        if not kept.any():
            return coef
        Z = np.asfortranarray(X[:, kept])
        sd = Z.std(axis=0, ddof=1)
        Z -= Z.mean(axis=0)
        Z /= sd

        n_kept = int(kept.sum())
        n_events = len(risk_sets.events)
        fit = None
        if is_penalised or n_kept < n_events:
            fit = maximise(Z, risk_sets, ridge=len(Z) * self.penalizer_)
        if fit is not None and fit.runaway.any():
            is_moved = _moved_rows(Z @ fit.runaway, risk_sets)
            # If most of the events run away from each other, nothing is left to estimate.
            if is_moved[risk_sets.events].mean() > 0.5:
                fit = None
            else:
                is_infinite = abs(fit.runaway) * np.ptp(Z, axis=0) > _NO_MOVE
                self._warn_of_infinite(X, np.flatnonzero(kept)[is_infinite], is_moved)
        if fit is None and not is_penalised:
            self.penalizer_ = _RESCUE_PENALIZER
            warn(
                f"The Cox model has no stable fit with {counted(n_kept, 'covariate')} and "
                f"{counted(n_events, 'event')}, so it used penalizer={self.penalizer_}. "
                "That shrinks every coefficient.",
                kind="monotone likelihood",
                size=n_events,
            )
            fit = maximise(Z, risk_sets, ridge=len(Z) * self.penalizer_)
        if fit is None:
            remedy = either(
                "Raise it, or use boosting, such as 'componentwise'.", "Try --model componentwise."
            )
            raise ValueError(
                f"The Cox model did not converge with penalizer={self.penalizer_}. " + remedy
            )
        coef[kept] = fit.coef / sd
        return coef

    def _warn_of_infinite(self, X: Floats, infinite: Ints, is_moved: Bools) -> None:
        """Name the columns with infinite coefficients, or better the one that marks the group."""
        # The indicator of a category's last level is redundant, and the others run away for it.
        marks_group = (X[is_moved] == 1).all(axis=0) & (X[~is_moved] == 0).all(axis=0)
        positions = np.flatnonzero(marks_group) if marks_group.any() else infinite
        names = [self.columns_[j] if self.columns_ else int(j) for j in positions]
        warn(
            f"The Cox model's hazard ratio for {listing(names)} runs to 0 or to infinity, as for "
            f"a group with no events. Its predictions for {counted(is_moved.sum(), 'patient')} "
            "are extreme, and the other hazard ratios are not affected.",
            kind="infinite coefficient",
            remedy="Merge a rare level with another.",
            columns=names,
            size=is_moved.sum(),
        )

    def _risk(self, X: Floats) -> Floats:
        return np.exp(np.minimum((X - self._means) @ self.coef_, LARGEST_EXPONENT))

    def lifetimes(self, X: Floats) -> ProportionalLifetimes:
        """Predict the distribution for each row of a checked array."""
        return ProportionalLifetimes(
            risk=self._risk(X),
            times=self._knots,
            baseline=self._baseline,
            smallest_time=self.smallest_time_,
        )

    def impute(self, X: Floats, times: Censored) -> Floats:
        """Replace each censored time by its conditional mean."""
        censored = ~times.exact
        imputed = times.value.copy()
        imputed[censored] = self.lifetimes(X[censored]).mean_given_survival(imputed[censored])
        return imputed

    def for_means(self) -> BuckleyJames:
        """An unfitted model of like flexibility for the mean of any number."""
        return BuckleyJames("componentwise" if self.penalizer else "linear", scale="time")


def _moved_rows(change: Floats, risk_sets: RiskSets) -> Bools:
    """Mark the rows whose log hazard changes, against that of the typical patient with an event."""
    typical = np.quantile(change[risk_sets.events], 0.5, method="lower")
    return abs(change - typical) > _NO_MOVE


def _baseline(times: Censored, steps: Floats) -> tuple[Floats, Floats]:
    """The event times and the last time, and the cumulative baseline hazard at each."""
    event_times = times.value[times.exact]
    knots = np.union1d(event_times, times.value.max())
    hazard = np.bincount(np.searchsorted(knots, event_times), steps, len(knots))
    return knots, np.cumsum(hazard)
