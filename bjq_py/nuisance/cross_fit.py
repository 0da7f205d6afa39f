"""Cross-fitting: each patient is scored by nuisance models that were fitted without them.

This is the sample splitting of Chernozhukov et al. (2018), and docs/methods.md, "Evaluation".
Estimates and learners both get their folds and their models here.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.phrases import message_of
from bjq_py.checks.settings import check_count
from bjq_py.checks.warning import collecting, give, located
from bjq_py.exceptions import ImputationWarning, RedundantCovariateWarning
from bjq_py.nuisance.choices import Nuisances
from bjq_py.nuisance.diagnostics.assumptions import check_supplied_scores
from bjq_py.nuisance.outcomes.rewards import Rewards
from bjq_py.nuisance.policy_scorer import PolicyScorer
from bjq_py.nuisance.scores import FoldStage
from bjq_py.nuisance.visits.fold_visit import fit_fold_visits
from bjq_py.nuisance.weights.censoring import averaged_risk
from bjq_py.nuisance.weights.trimming import trim_trial
from bjq_py.parallel import run_tasks, unlocked_property
from bjq_py.trial.arms.closures import bears_on_estimates
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.covariates.oddities import FarOutWarning
from bjq_py.trial.design import Design
from bjq_py.trial.follow_up.support import check_events, settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.costs import MinGain
from bjq_py.trial.sampling.folds import Folds, split
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial

# These warnings are given once for the whole trial, and not again for each fold.
ABOUT_COVARIATES = (ImputationWarning, RedundantCovariateWarning)

# A learner is itself fitted in every fold of an evaluation, so it makes do with fewer folds.
_LEARNER_FOLDS = 4
# Beyond so many patients, a better outcome model would hardly steady a learner's scores.
_ENOUGH_PATIENTS = 50_000
# But that model needs events, so every arm keeps at least so many.
_ENOUGH_EVENTS = 2000
# Rubin's rules need two imputations for the variance between them.
_FEWEST_IMPUTATIONS = 2
# Each imputation fits every fold's models again, so their number is bounded.
_MOST_IMPUTATIONS = 10
# One imputation for each 4% of the patients who are incomplete. It is a convention.
_IMPUTATIONS_IF_ALL_INCOMPLETE = 25


@dataclass(frozen=True)
class CrossFit:
    """How a trial is split into folds, and how the nuisance models of each fold are fitted.

    ``fold_of`` is by repeat and patient. ``imputations`` is by imputation and stage. The outcome
    models learn only from the ``modelled`` patients. ``training`` lacks those of the
    ``whole_trial`` who were trimmed.
    """

    training: Training
    nuisances: Nuisances
    imputations: list[list[StageFeatures]]
    folds: Folds
    fold_of: Ints
    modelled: Bools
    whole_trial: Trial
    is_trimmed: Bools
    is_for_estimates: bool
    n_jobs: int | None = None

    @classmethod
    def for_estimates(
        cls,
        trial: Trial,
        *,
        objective: Objective,
        design: Design,
        nuisances: Nuisances,
        folds: Folds,
        repeats: int,
        seed: int,
        n_jobs: int | None,
        min_gain: MinGain = None,
    ) -> "CrossFit":
        """Trim, refuse impossible propensity scores, deal the folds, and impute."""
        check_count("repeats", repeats, least=1)
        if repeats > 1 and not isinstance(folds, Integral | float):
            raise ValueError("repeats deals new folds each time, so give folds as a number.")
        remaining, is_trimmed = trim_trial(
            trial, nuisances.trim, objective=objective, design=design, folds=folds, seed=seed
        )
        training = training_for_estimates(remaining, objective, seed, min_gain, design)
        check_supplied_scores(training)

        return cls(
            training=training,
            nuisances=nuisances,
            imputations=_impute(training),
            folds=folds,
            fold_of=_deal(training, folds, repeats),
            modelled=np.ones(len(remaining), dtype=bool),
            whole_trial=trial,
            is_trimmed=is_trimmed,
            is_for_estimates=True,
            n_jobs=n_jobs,
        )

    @classmethod
    def for_learning(cls, training: Training, nuisances: Nuisances) -> "CrossFit":
        """Deal one set of folds on one imputation, since a choice of arm needs no variance."""
        return cls(
            training=training,
            nuisances=nuisances,
            imputations=[training.for_scores()],
            folds=_LEARNER_FOLDS,
            fold_of=_deal(training, _LEARNER_FOLDS, repeats=1),
            modelled=enough_patients(training.trial, training.seed),
            whole_trial=training.trial,
            is_trimmed=np.zeros(len(training.trial), dtype=bool),
            is_for_estimates=False,
        )

    def until(self, objective: Objective) -> "CrossFit":
        """A copy with these folds, for an objective with an earlier horizon and no costs."""
        costs = [0 * of_stage for of_stage in self.training.costs]
        return replace(self, training=replace(self.training, objective=objective, costs=costs))

    def extended(self, objective: Objective) -> "CrossFit":
        """A copy with these folds, for an objective with a later horizon, if the data bear it."""
        trial = self.training.trial
        settle_objective(objective, trial)
        training = replace(
            self.training, trial=trial.aligned(objective.cutoff), objective=objective
        )
        return replace(self, training=training)

    @unlocked_property
    def censoring_risks(self) -> list[Floats | None]:
        """By stage, the relative risks of censoring that all the folds share, if any.

        A learner's folds share those of "auto", since its choices need no valid variance.
        """
        training = self.training
        if self.is_for_estimates or training.design.censoring != "auto":
            return [None] * len(training.patients)
        risks: list[Floats | None] = []
        for k, patients in enumerate(self.imputations[0]):
            in_time = training.trial.timelines[k].start < training.objective.cutoff
            rewards = Rewards.total(training.objective, training.trial, k, origin=k).take(in_time)
            X = training.with_gaps(k, patients).features.to_numpy()[in_time]
            risks.append(averaged_risk(rewards, X, among=rewards.timeline.arm >= 0))
        return risks

    @property
    def n_folds(self) -> int:
        """The number of folds in each repeat."""
        return int(self.fold_of.max()) + 1

    @property
    def trimmed(self) -> pd.Index:
        """The labels of the rows that were trimmed."""
        return self.whole_trial.index[self.is_trimmed]

    def run(self, task: Callable[["Fold"], Any]) -> list[list[Any]]:
        """Call a task on every fold, in parallel. The results are by repeat and fold."""
        places = list(np.ndindex(len(self.fold_of), self.n_folds))
        results = run_tasks(partial(self._run_one, task), places, self.n_jobs, "fold")
        firsts = range(0, len(results), self.n_folds)
        return [results[first : first + self.n_folds] for first in firsts]

    def gather(self, arrays: Sequence[Sequence[Floats]], k: int = 0) -> Floats:
        """Put the folds' arrays back in the trial's order, as one array by repeat and patient.

        ``arrays`` is by repeat and fold, and their rows are the held-out patients of stage k.
        """
        reached = self.training.trial.timelines[k].rows
        by_repeat = []
        for fold_of, by_fold in zip(self.fold_of[:, reached], arrays, strict=True):
            stacked = np.concatenate(by_fold)
            position = np.argsort(np.argsort(fold_of, kind="stable"))
            by_repeat.append(stacked[position])
        return np.array(by_repeat)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that repeat this cross-fitting."""
        design = self.training.design
        settings = {
            "folds": "as given" if hasattr(self.folds, "__len__") else self.folds,
            "repeats": len(self.fold_of),
            "propensity": "sample proportions" if design.propensity is None else design.propensity,
            "censoring": str(design.censoring),
            "outcome_model": self.nuisances.outcome_model_for(self.training),
            "min_propensity": float(design.min_propensity),
            "max_censoring_weight": self.nuisances.max_censoring_weight,
        }
        if self.nuisances.trim is not None:
            settings["trim"] = self.nuisances.trim
        if self.training.min_gain is not None:
            settings["min_gain"] = self.training.min_gain
        return settings | {"random_state": self.training.seed}

    def _run_one(self, task: Callable[["Fold"], Any], place: tuple[int, ...]) -> Any:
        repeat, number = place
        fold = Fold(self, repeat, number)
        with fold.named_in_errors():
            fold.check_events()
            return task(fold)


class Fold:
    """One fold of one repeat. Its models are fitted once, and score whatever is asked of it."""

    def __init__(self, cross_fit: CrossFit, repeat: int, number: int) -> None:
        self.cross_fit = cross_fit
        self.repeat = repeat
        self.number = number
        self.training_rows = np.flatnonzero(cross_fit.fold_of[repeat] != number)

    @unlocked_property
    def scorers(self) -> list[PolicyScorer]:
        """The fold's nuisance models, for each imputation."""
        return [self._fit(patients) for patients in self.cross_fit.imputations]

    @unlocked_property
    def outcome_blind_scorer(self) -> PolicyScorer:
        """Models for predicted risk, which an imputation must not tell the patient's outcome."""
        if len(self.cross_fit.imputations) == 1:
            return self.scorers[0]
        # The other fits give the same warnings.
        with located(ignore=(Warning,)):
            return self._fit(self.cross_fit.training.before_outcome)

    def until(self, objective: Objective) -> "Fold":
        """A fold with the same models, for an objective with an earlier horizon and no costs."""
        other = Fold(self.cross_fit.until(objective), self.repeat, self.number)
        scorers = [scorer.until(objective) for scorer in self.scorers]
        # Nobody reads its predicted risk, so that needs no models of its own.
        vars(other).update(scorers=scorers, outcome_blind_scorer=scorers[0])
        return other

    def training_trial(self) -> Trial:
        """The patients who are not held out, in an order that depends only on their contents."""
        trial = self.cross_fit.training.trial
        order = trial.sample.take(self.training_rows).order
        return trial.take(self.training_rows[order])

    def check_events(self) -> None:
        """Require enough events on every arm among the patients who are not held out."""
        check_events(self.cross_fit.training.trial.take(self.training_rows), quiet=True)

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Name the fold in errors, but not in warnings, which are counted over the folds."""
        try:
            # Held-out patients share the others' units, however long a covariate's tail.
            with located(ignore=(*ABOUT_COVARIATES, FarOutWarning)):
                yield
        except ValueError as error:
            error.args = (f"Without fold {self.number + 1}: " + message_of(error),)
            raise

    def _fit(self, by_stage: list[StageFeatures]) -> PolicyScorer:
        if self.cross_fit.training.has_visits:
            visits = fit_fold_visits(
                self.cross_fit.training,
                by_stage,
                training_rows=self.training_rows,
                modelled=self.cross_fit.modelled,
                nuisances=self.cross_fit.nuisances,
            )
            return PolicyScorer(visits)
        stages = [
            FoldStage(
                training=self.cross_fit.training,
                k=k,
                patients=patients,
                training_rows=self.training_rows,
                modelled=self.cross_fit.modelled,
                nuisances=self.cross_fit.nuisances,
                for_estimates=self.cross_fit.is_for_estimates,
                censoring_risk=self.cross_fit.censoring_risks[k],
            )
            for k, patients in enumerate(by_stage)
        ]
        return PolicyScorer(stages)


def training_for_estimates(
    trial: Trial,
    objective: Objective,
    seed: int,
    min_gain: MinGain = None,
    design: Design | None = None,
) -> Training:
    """Read a trial, without the findings that matter only to a regime."""
    with collecting() as findings:
        training = Training.of(trial, objective, seed, min_gain, design)
    give(*(each for each in findings if bears_on_estimates(each, trial, training.recorded)))
    return training


def enough_patients(trial: Trial, seed: int) -> Bools:
    """Mark everyone, or of a very large trial a random share that leaves every arm many events.

    The weights alone keep the scores unbiased, so the outcome model may learn from a part.
    """
    fewest_events = len(trial)
    for timeline in trial.timelines:
        ended = timeline.ended & (timeline.arm >= 0)
        by_arm = np.bincount(timeline.arm[ended], minlength=len(timeline.arms))
        fewest_events = min(fewest_events, by_arm.min())
    share = max(_ENOUGH_PATIENTS / len(trial), _ENOUGH_EVENTS / max(fewest_events, 1))
    if share >= 1:
        return np.ones(len(trial), dtype=bool)
    patient = trial.sample.patient
    uniform = np.random.default_rng([seed, 1]).random(patient.max() + 1)
    return uniform[patient] < share


def _impute(training: Training) -> list[list[StageFeatures]]:
    """The patients by imputation and stage. A missing confounder needs several imputations."""
    if not training.share_drawn:
        return [training.for_scores()]
    wanted = math.ceil(_IMPUTATIONS_IF_ALL_INCOMPLETE * training.share_drawn)
    count = min(max(wanted, _FEWEST_IMPUTATIONS), _MOST_IMPUTATIONS)
    return [training.for_scores(training.seed + number) for number in range(1, count + 1)]


def _deal(training: Training, folds: Folds, repeats: int) -> Ints:
    """Each patient's fold, by repeat and patient."""
    later_seeds = np.random.default_rng(training.seed).integers(2**31 - 1, size=repeats - 1)
    fold_of = np.empty((repeats, len(training.trial)), dtype=int)
    for repeat, seed in enumerate([training.seed, *later_seeds.tolist()]):
        for number, (_, held_out) in enumerate(split(training.trial, folds, seed)):
            fold_of[repeat, held_out] = number
    return fold_of
