"""The folds and the imputations on which scores are cross-fitted, and the checks around them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.phrases import message_of
from bjq_py.checks.settings import check_count
from bjq_py.checks.warning import located
from bjq_py.exceptions import ImputationWarning, RedundantCovariateWarning
from bjq_py.nuisance.assumptions import check_censoring, check_fitted_propensity, check_propensity
from bjq_py.nuisance.incomplete import count_imputations, needs_outcomes_to_impute
from bjq_py.nuisance.propensity import is_averaged, propensity_source
from bjq_py.nuisance.scores import FoldStage, Nuisances, fit_stages
from bjq_py.parallel import run_tasks
from bjq_py.trial.covariates.history import FarOutWarning, StageFeatures
from bjq_py.trial.follow_up.support import check_events
from bjq_py.trial.sampling.folds import Folds, split
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial

# These are given once for the whole trial.
ABOUT_COVARIATES = (ImputationWarning, RedundantCovariateWarning)
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Fold:
    """One fold of one repeat, both from 0, and the rows that its models learn from."""

    repeat: int
    number: int
    training: Ints

    def training_trial(self, trial: Trial) -> Trial:
        """Those patients, in an order that depends only on their contents."""
        return trial.take(self.training[trial.sample.take(self.training).order])


@dataclass(frozen=True)
class FoldPlan:
    """``fold_of`` is by repeat and patient. ``imputations`` has each stage's patients."""

    training: Training
    nuisances: Nuisances
    imputations: list[list[StageFeatures]]
    fold_of: Ints
    n_jobs: int | None

    @classmethod
    def of(
        cls,
        training: Training,
        nuisances: Nuisances,
        folds: Folds,
        repeats: int,
        n_jobs: int | None,
    ) -> "FoldPlan":
        """Check the weights' assumptions, impute, and deal the folds."""
        check_count("repeats", repeats, least=1)
        if repeats > 1 and not isinstance(folds, Integral):
            raise ValueError("repeats deals new folds each time, so give folds as a number.")
        check_propensity(training, nuisances.propensity)
        if nuisances.censoring == "kaplan-meier":
            check_censoring(training)
        later_seeds = np.random.default_rng(training.seed).integers(2**31 - 1, size=repeats - 1)
        fold_of = np.empty((repeats, len(training.trial)), dtype=int)
        for own, seed in zip(fold_of, [training.seed, *later_seeds.tolist()], strict=True):
            for number, (_, held_out) in enumerate(split(training.trial, folds, seed)):
                own[held_out] = number
        imputations = [training.outcome_blind]
        if needs_outcomes_to_impute(training, nuisances):
            seeds = training.seed + 1 + np.arange(count_imputations(training))
            imputations = [training.imputed_again(seed) for seed in seeds.tolist()]
        return cls(training, nuisances, imputations, fold_of, n_jobs)

    def run(self, task: Callable[["FoldPlan", Fold], _Result]) -> list[list[_Result]]:
        """The task's results, by repeat and fold."""
        n_folds = self.fold_of.max() + 1
        folds = list(np.ndindex(len(self.fold_of), n_folds))
        results = run_tasks(partial(self._run, task), folds, self.n_jobs, "fold")
        return [results[first : first + n_folds] for first in range(0, len(folds), n_folds)]

    def _run(self, task: Callable[["FoldPlan", Fold], _Result], place: tuple[int, ...]) -> _Result:
        repeat, number = place
        fold = Fold(repeat, number, np.flatnonzero(self.fold_of[repeat] != number))
        with _without(fold):
            check_events(self.training.trial.take(fold.training), quiet=True)
            return task(self, fold)

    def fit(self, fold: Fold) -> Iterator[list[FoldStage]]:
        """For each imputation, every stage's models."""
        return (self.fit_one(fold, histories) for histories in self.imputations)

    def fit_one(self, fold: Fold, histories: list[StageFeatures]) -> list[FoldStage]:
        """Every stage's models, on these histories."""
        return fit_stages(self.training, histories, fold.training, self.nuisances)

    def gather(self, by_repeat: list[list[Floats]], k: int = 0) -> Floats:
        """Put together arrays whose first axis is each fold's held-out patients of stage k."""
        fold_of = self.fold_of[:, self.training.trial.timelines[k].rows]
        places = np.argsort(np.argsort(fold_of, axis=1, kind="stable"), axis=1)
        return np.array([np.concatenate(p)[own] for p, own in zip(by_repeat, places, strict=True)])

    def check_fitted_propensity(self, k: int, chances: Floats) -> None:
        """Warn if the held-out chances of stage k, if fitted, leave the arms unlike."""
        if self.is_observational(k):
            averaged = is_averaged(self.nuisances.propensity, self.training.trial, k)
            check_fitted_propensity(self.training, k, self.imputations[0][k], chances, averaged)

    def is_observational(self, k: int) -> bool:
        """Whether the chances of stage k are fitted."""
        return propensity_source(self.nuisances.propensity, self.training.trial, k) == "fitted"

    def settings(self, folds: Folds, outcome_model: Any, **others: Any) -> dict[str, Any]:
        """What is needed to repeat the cross-fitting, with the others that are not None."""
        propensity = self.nuisances.propensity
        return {
            "folds": "as given" if hasattr(folds, "__len__") else folds,
            "repeats": len(self.fold_of),
            "propensity": "sample proportions" if propensity is None else propensity,
            "censoring": self.nuisances.censoring,
            "outcome_model": outcome_model,
            "min_propensity": self.nuisances.min_propensity,
            "max_censoring_weight": self.nuisances.max_censoring_weight,
            **{name: value for name, value in others.items() if value is not None},
            "random_state": self.training.seed,
        }


@contextmanager
def _without(fold: Fold) -> Iterator[None]:
    """Name the fold in errors, but not in warnings, which are counted over the folds."""
    try:
        # Held-out patients share the others' units, however long a covariate's tail.
        with located(ignore=(*ABOUT_COVARIATES, FarOutWarning)):
            yield
    except ValueError as error:
        error.args = (f"Without fold {fold.number + 1}: " + message_of(error),)
        raise
