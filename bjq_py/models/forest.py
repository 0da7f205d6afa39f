"""Recursively imputed survival trees (Zhu and Kosorok 2012; docs/methods.md, "The forest")."""

from typing import Any, Self

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import ArrayLike
from sklearn.base import clone

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.phrases import show
from bjq_py.checks.redundancy import varies
from bjq_py.checks.settings import check_count, check_flag, check_positive, draw_seed
from bjq_py.models.base import SAVED_FIELDS, OutcomeModel
from bjq_py.models.forest_curves import Forest, ForestLifetimes
from bjq_py.models.forest_kernels import grow_tree
from bjq_py.models.inputs import one_time_per_row
from bjq_py.schema.kinds import numbers
from bjq_py.schema.records import Field, One, saved
from bjq_py.survival.censored import AT_HORIZON, LEFT_CENSORED, Censored, snap


@saved(
    "survival_forest",
    "model",
    **SAVED_FIELDS,
    forest=Field(One("forest"), "_forest"),
    importances=Field(numbers("features"), "feature_importances_"),
)
class SurvivalForest(OutcomeModel):
    """Zhu and Kosorok's recursively imputed survival trees.

    Unlike Buckley-James, it lets the shape of the survival curve differ between patients.

    Parameters
    ----------
    n_trees : int, default=100
    min_events : int, default=6
        The fewest events in a leaf.
    n_candidates : int, optional
        The random splits among which the log-rank test picks, each on another covariate. By default
        the square root of the number of covariates, rounded down.
    n_imputations : int, default=1
        Rounds of drawing the censored times from the forest and growing it again.
    max_rows : int or None, default=20000
        With more rows than this, each tree grows on a random so many, which bounds its size.
    horizon : float, optional
        Follow-up is cut off here, and nothing is predicted beyond it. By default all of it is used.
    random_state : int or NumPy generator, optional
    n_jobs : int, optional
        Threads for growing trees. The result does not depend on it.

    Attributes
    ----------
    imputed_times_ : ndarray of shape (n_patients,)
        The training times, with each censored one replaced by its conditional mean.
    feature_importances_ : ndarray of shape (n_covariates,)
        Each covariate's share of the log-rank statistics of the splits.
    tail_share_ : float
        The share of the mean that comes from the end of follow-up, or 0 with a horizon.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_covariates,)
        Present when X has text column names.

    References
    ----------
    Zhu R, Kosorok MR (2012). Recursively imputed survival trees. *J Am Stat Assoc*
    107(497):331-340.

    Examples
    --------
    >>> from bjq_py import SurvivalForest, datasets
    >>> frame = datasets.load_actg175().query("arms == 1")
    >>> X, y = frame[["age", "karnof", "cd40"]], frame[["days", "cens"]]
    >>> SurvivalForest(random_state=0).fit(X, y).predict_survival(X, times=[365, 730]).shape
    (522, 2)
    """

    def __init__(
        self,
        *,
        n_trees: int = 100,
        min_events: int = 6,
        n_candidates: int | None = None,
        n_imputations: int = 1,
        max_rows: int | None = 20_000,
        horizon: float | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.n_trees = n_trees
        self.min_events = min_events
        self.n_candidates = n_candidates
        self.n_imputations = n_imputations
        self.max_rows = max_rows
        self.horizon = horizon
        self.random_state = random_state
        self.n_jobs = n_jobs

    def predict_restricted_log_mean(self, X: Any, horizon: ArrayLike) -> Floats:
        """Predict the mean of the log time, with the time cut off at a horizon.

        Parameters
        ----------
        X : DataFrame or array of shape (n_patients, n_covariates)
        horizon : float or array of shape (n_patients,)

        Returns
        -------
        ndarray of shape (n_patients,)
        """
        return self._predict_lifetimes(X).mean_log(one_time_per_row("horizon", horizon, X))

    def predict_conditional_mean(self, X: Any, time: ArrayLike, *, log: bool = False) -> Floats:
        """Predict E(T | T > time), with T cut off at the horizon or at the end of follow-up.

        Parameters
        ----------
        X : DataFrame or array of shape (n_patients, n_covariates)
        time : float or array of shape (n_patients,)
        log : bool, default=False
            Predict the mean of log T instead.

        Returns
        -------
        ndarray of shape (n_patients,)
        """
        check_flag("log", log)
        lifetimes: Any = self._predict_lifetimes(X)
        return lifetimes.mean_given_survival(one_time_per_row("time", time, X), log)

    def learn(self, X: Floats, times: Censored) -> None:
        """Fit on checked arrays."""
        self._check_settings(times)
        rng = np.random.default_rng(draw_seed(self.random_state))
        end = float(times.value.max() if self.horizon is None else self.horizon)
        time = snap(times.value, end)
        event = times.exact & (time <= end)
        outcome = Censored(np.minimum(time, end), event.astype(np.int8), times.weight)
        self._forest = self._grow(X, outcome, end=end, rng=rng)

        is_lost = ~event & (time < end)
        if is_lost.any():
            for _ in range(self.n_imputations):
                uniforms = rng.random((is_lost.sum(), self.n_trees))
                drawn = self.lifetimes(X[is_lost]).draw_beyond(time[is_lost], uniforms)
                self._forest = self._grow(
                    X, outcome, end=end, rng=rng, is_lost=is_lost, drawn=drawn
                )

        importances = self._forest.importances
        self.feature_importances_ = importances / (importances.sum() or 1)
        if self.horizon is not None:
            self.tail_share_ = 0.0

    def _grow(
        self,
        X: Floats,
        outcome: Censored,
        end: float,
        rng: np.random.Generator,
        is_lost: Bools | None = None,
        drawn: Floats | None = None,
    ) -> Forest:
        """Grow a tree on each copy of the data, with follow-up as far as ``end``.

        Patients who were lost before that get the times ``drawn``, by lost patient and copy.
        """
        all_columns = np.ascontiguousarray(X.T)
        n_candidates = int(self.n_candidates or max(np.sqrt(varies(X).sum()), 1))

        def grow(copy: int, seed: int) -> Any:
            time = outcome.value.copy()
            event = outcome.exact.copy()
            if drawn is not None:
                time[is_lost] = np.minimum(drawn[:, copy], end)
                event[is_lost] = drawn[:, copy] <= end
            columns = all_columns
            weight = outcome.weight
            if self.max_rows is not None and len(X) > self.max_rows:
                sample = np.random.default_rng(seed).choice(len(X), self.max_rows, replace=False)
                rows = np.sort(sample)
                columns = X[rows].T.copy()
                time = time[rows]
                event = event[rows]
                weight = weight[rows]
            return grow_tree(
                columns,
                order=np.argsort(time, kind="stable"),
                time=time,
                event=event,
                weight=weight,
                min_events=int(self.min_events),
                n_candidates=n_candidates,
                seed=seed,
            )

        seeds = rng.integers(2**31, size=self.n_trees).tolist()
        tasks = (delayed(grow)(copy, seed) for copy, seed in enumerate(seeds))
        trees = Parallel(self.n_jobs, require="sharedmem")(tasks)
        return Forest.join(trees, end=end, horizon=np.inf if self.horizon is None else end)

    def _check_settings(self, times: Censored) -> None:
        for name, least in [("n_trees", 1), ("min_events", 1), ("n_imputations", 0)]:
            check_count(name, getattr(self, name), least)
        for name in ("n_candidates", "max_rows"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1)
        if (times.status == LEFT_CENSORED).any():
            raise ValueError("The forest cannot use left-censored times. Use BuckleyJames.")
        if self.horizon is not None:
            check_positive("horizon", self.horizon)
            if self.horizon > times.value.max() * (1 + AT_HORIZON) and not times.exact.all():
                raise ValueError(
                    f"No patient is followed as far as the horizon {show(self.horizon)}. "
                    f"The largest horizon supported is {float(times.value.max())!r}."
                )

    def lifetimes(self, X: Floats) -> ForestLifetimes:
        """Predict the distribution for each row of a checked array."""
        return self._forest.lifetimes(X, self.smallest_time_)

    def impute(self, X: Floats, times: Censored) -> Floats:
        """Replace each censored time by its conditional mean."""
        censored = ~times.exact
        imputed = times.value.copy()
        means = self.lifetimes(X[censored]).mean_given_survival(imputed[censored])
        imputed[censored] = np.maximum(means, imputed[censored])
        return imputed

    def for_means(self) -> Self:
        """An unfitted model of like flexibility for the mean of any number."""
        return clone(self).set_params(horizon=None)
