"""What every learner shares: reading the trial, and answering as a regime."""

import textwrap
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.columns import as_pandas
from bjq_py.checks.phrases import either, setting
from bjq_py.checks.settings import RandomState, draw_seed
from bjq_py.checks.warning import located
from bjq_py.learners.interception import answering_for
from bjq_py.learners.summary import RegimeSummary, StageSummary, summarise_stage
from bjq_py.nuisance.regret import net_choice
from bjq_py.schema.kinds import INTEGER, ListOf, OrNone, Sized, numbers
from bjq_py.schema.records import PLAIN, Field, One, saved
from bjq_py.trial.columns.coding import Coding
from bjq_py.trial.covariates.history import History, StageFeatures, count_features
from bjq_py.trial.design import Design, first_stated
from bjq_py.trial.follow_up.support import check_events, settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.costs import costs_in_words
from bjq_py.trial.sampling.seen import SeenPatients, patient_marks
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial, check_trial, stage_position

Coefficients = dict[tuple[Any, str], float]

# What a saved regime keeps of every learner, beside its settings.
SAVED_FIELDS: dict[str, Any] = {
    "objective": Field(One("objective"), "objective_"),
    "stages": Field(ListOf(One("stage")), "stages_"),
    "seen": Field(OrNone(One("seen")), "seen_"),
    "coding": Field(One("coding"), "coding_", optional=True),
}


class Rule(Protocol):
    """One stage of a regime."""

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """A value for each patient and arm, NaN if the arm is closed, and each one's best arm."""


_Rule = TypeVar("_Rule", bound=Rule, covariant=True)


@saved(
    "stage",
    arms=ListOf(PLAIN, "arms", distinct=True),
    n_patients=INTEGER,
    history=One("history"),
    rule=Sized(One("rule"), lambda fields, _: count_features(fields["history"].variables)),
    summary=OrNone(One("summary")),
    costs=Field(numbers("arms"), optional=True),
)
@dataclass(frozen=True)
class FittedStage(Generic[_Rule]):
    """How to read the patients at one decision, and how to choose among its arms."""

    arms: list[Any]
    n_patients: int
    history: History
    rule: _Rule
    summary: StageSummary | None = None
    costs: Floats | None = None


@dataclass(frozen=True)
class Decisions:
    """For the rows of a table that ``reached`` a stage: the rule's values, and the best arm."""

    index: pd.Index
    arms: pd.Index
    reached: Bools
    values: Floats
    best: Ints

    def recommendations(self) -> pd.Series:
        """The best arms' labels, missing for those who did not reach the stage."""
        chosen = pd.Series(self.arms[self.best], np.flatnonzero(self.reached), name="recommended")
        return chosen.reindex(range(len(self.index))).set_axis(self.index)


class Learner(BaseEstimator):
    """The base of the learners: estimators that are fitted on a Trial and then are a regime.

    A subclass implements ``learn``. It then has ``fit``, ``recommend`` and ``summary``, and serves
    ``evaluate``, ``bootstrap`` and the report. Settings of its own are arguments of its
    ``__init__``, as in scikit-learn.

    Parameters
    ----------
    objective : Objective, optional
        By default a restricted mean.
    random_state : int or NumPy generator, optional

    Attributes
    ----------
    objective_ : Objective
        The objective used, with its horizon.
    n_patients_ : dict
        The number of patients treated at each stage.
    n_imputed_ : dict
        ``n_imputed_[stage][column]`` is the number of training values imputed.

    Examples
    --------
    >>> from bjq_py import Learner, datasets
    >>> class LastArm:
    ...     def decide(self, patients):
    ...         return patients.choose(patients.available.cumsum(axis=1))
    >>> class GivesLastArm(Learner):
    ...     def learn(self, training):
    ...         return [LastArm() for _ in training.patients]
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> GivesLastArm().fit(trial).recommend(trial).unique().tolist()
    [1]
    """

    objective: Objective | None = None
    random_state: RandomState = None
    objective_: Objective
    stages_: Sequence[FittedStage[Rule]]
    seen_: SeenPatients | None
    coding_: Coding | None
    design_: Design
    # Whether its rules read ``training.deciding``, which has only the tailoring variables.
    tailors: ClassVar[bool] = False
    serves_left_censoring: ClassVar[bool] = False

    def __init__(
        self, *, objective: Objective | None = None, random_state: RandomState = None
    ) -> None:
        self.objective = objective
        self.random_state = random_state

    def learn(self, training: Training) -> Sequence[Rule]:
        """Learn one rule for each stage.

        Parameters
        ----------
        training : object
            It has the ``trial``, with its rows in an order that depends only on their contents; the
            ``objective``; the ``design``; an integer ``seed``; and ``patients``, a list by stage.
            Each entry has ``features``, the complete and numeric history of those who reached the
            stage, and ``reached``, which marks them among the trial's rows.

        Returns
        -------
        list
            A rule's ``decide(patients)`` takes such an entry, for any patients. It returns
            ``patients.choose(values)``, where ``values`` has a row for each patient and a column
            for each of ``trial.arms(stage)``, and higher is better.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement learn.")

    def fit(self, trial: Trial) -> Self:
        """Learn the regime.

        Parameters
        ----------
        trial : Trial

        Returns
        -------
        self
        """
        check_trial(trial, f"{type(self).__name__}.fit", self.serves_left_censoring)
        check_events(trial)
        if not self.tailors:
            # Its rules would decide by the strata, which a new patient does not have.
            trial = trial.without_added_strata()
        if any(trial.only_adjusting) and not self.tailors:
            raise ValueError(
                f"{type(self).__name__} lets every covariate decide, so it cannot honour "
                + setting("tailor_on")
                + ". AutoLearner and the library's other learners can."
            )
        # A fit that fails must not leave the rules of an earlier one under new attributes.
        self.__dict__.pop("stages_", None)
        self.objective_ = settle_objective(self.objective, trial)
        seed, min_gain = draw_seed(self.random_state), getattr(self, "min_gain", None)
        self.design_ = first_stated(self.stated_design, trial.design)
        training = Training.of(trial, self.objective_, seed, min_gain, self.design_)
        training = training if self.takes_rows_as_given else training.in_order()
        rules = list(self.learn(training))
        if len(rules) != len(trial.stages) or not all(hasattr(rule, "decide") for rule in rules):
            raise ValueError(
                f"{type(self).__name__}.learn must return a list with one rule for each of the "
                f"{len(trial.stages)} stages, and a rule needs the method decide."
            )
        stages = [
            FittedStage(
                timeline.arms,
                int((timeline.arm >= 0).sum()),
                history,
                rule,
                costs=costs if costs.any() else None,
            )
            for timeline, history, rule, costs in zip(
                trial.timelines, training.tailoring, rules, training.costs, strict=True
            )
        ]
        self.seen_ = self.coding_ = None
        # Nobody reads the warnings or the summary of a fold or a resample.
        if not trial.is_part:
            self.check_assumptions(training)
            self.coding_ = trial.coding
            marks = patient_marks(trial, stages[0].history.variables)
            self.seen_ = SeenPatients.of(trial.fingerprint(), marks)
            stages = [self._summarised(stage, training, k) for k, stage in enumerate(stages)]
        self.stages_ = stages
        return self

    def recommend(self, patients: pd.DataFrame | Trial, stage: int = 1) -> pd.Series:
        """Choose each patient's arm, among those open to them.

        Parameters
        ----------
        patients : DataFrame or Trial
            With the stage's history: the covariates so far, the earlier treatments and the start
            time. Other columns are ignored.
        stage : int, default=1

        Returns
        -------
        Series
            Arm labels, missing for a patient with no start time at this stage.
        """
        result = self.decisions(patients, stage).recommendations()
        result.attrs["objective"] = str(self.objective_)
        return result

    def summary(self) -> RegimeSummary:
        """Describe what the regime recommends for the patients it was learned from.

        Returns
        -------
        RegimeSummary
            It prints as text, and its ``table`` holds the figures by stage and arm.
        """
        check_is_fitted(self)
        stages = range(len(self.stages_))
        rules, sources = list(map(self.worded_rule, stages)), list(map(self.basis_text, stages))
        summaries = [stage.summary for stage in self.stages_ if stage.summary]
        return RegimeSummary(self.objective_, summaries, rules, sources, self.n_imputed_)

    @property
    def n_patients_(self) -> dict[int, int]:
        """The number of patients treated at each stage."""
        return {k + 1: stage.n_patients for k, stage in enumerate(self.stages_)}

    @property
    def n_imputed_(self) -> dict[int, dict[Hashable, int]]:
        """By stage and column, the number of training values imputed."""
        return {k + 1: stage.history.n_imputed for k, stage in enumerate(self.stages_)}

    # What follows is the library's own view of a regime. In it, k counts the stages from 0.

    @property
    def stated_design(self) -> Design:
        """What its own arguments say of the design. ``training.design`` adds the trial's."""
        return Design()

    @property
    def takes_rows_as_given(self) -> bool:
        """Whether the rows must stay in the user's order, instead of one set by their contents."""
        return False

    @property
    def shrinks(self) -> bool:
        """Whether its estimates may lean toward no effect, which a bootstrap cannot see."""
        return True

    def expected_rewards(self, values: Floats) -> Floats | None:
        """Its rules' values as mean rewards, or None if they only rank the arms."""
        return None

    def check_assumptions(self, training: Training) -> None:
        """Warn if the data are at odds with the weights that the learner relies on."""

    def decisions(self, patients: pd.DataFrame | Trial, stage: int) -> Decisions:
        """Read the patients, and apply the rule of a stage (from 1)."""
        check_is_fitted(self)
        substitute = answering_for(self)
        if substitute is not self:
            return substitute.decisions(patients, stage)
        k = stage_position(stage, len(self.stages_))
        fitted = self.stages_[k]
        table = patients.frame if isinstance(patients, Trial) else as_pandas(patients)
        if coding := getattr(self, "coding_", None):
            coding.check_columns(getattr(table, "attrs", {}))
        with located(k=k):
            read = fitted.history.read(table, self.objective_.cutoff)
        arms = pd.Index(fitted.arms, tupleize_cols=False)
        return Decisions(table.index, arms, read.reached, *self._decide(fitted, read))

    def linear_terms(self, k: int) -> Coefficients:
        """The coefficients of a linear rule, by what they belong to and their term."""
        return {}

    def rule_text(self, k: int) -> str:
        """The rule in words, if it has such a form."""
        return ""

    def worded_rule(self, k: int) -> str:
        """That, with its exceptions."""
        stage, text = self.stages_[k], self.rule_text(k)
        exceptions = [
            f"But if {level.condition(stage.history.variables)}, {stage.arms[level.arm]} is closed."
            for level in stage.history.closed_levels or ()
        ]
        return text and "\n".join([text, *exceptions])

    def source_text(self, k: int) -> str:
        """What the rule was made from, if the learner chose that."""
        return ""

    def basis_text(self, k: int) -> str:
        """That, and the costs that its choices allow for."""
        costs = costs_in_words(self.stages_[k].arms, self.stages_[k].costs)
        return f"{self.source_text(k)} {costs and f'Choices are net of min_gain: {costs}.'}".strip()

    def check_time_objective(self) -> None:
        """Refuse an objective that a model of the time to the event cannot serve."""
        if not self.objective_.of_time_alone:
            raise cannot_serve(self.objective_, f"{type(self).__name__} models only the time")

    def _decide(self, stage: FittedStage[Rule], patients: StageFeatures) -> tuple[Floats, Ints]:
        """The rule's answer, or the next best arm where a patient's level closes that one."""
        values, best = stage.rule.decide(patients)
        ratings = values
        # The other learners' rules were learned net of the costs.
        if isinstance(self, QValueLearner):
            ratings = self.objective_.direction * values
            best = net_choice(ratings, best, stage.costs)
            ratings = ratings if stage.costs is None else ratings - stage.costs
        if patients.withheld is None:
            return values, best
        allowed = replace(patients, available=patients.available & ~patients.withheld)
        next_best = allowed.choose(ratings)[1]
        is_closed = patients.withheld[np.arange(len(best)), best]
        return allowed.choose(values)[0], np.where(is_closed, next_best, best)

    def _summarised(
        self, stage: FittedStage[Rule], training: Training, k: int
    ) -> FittedStage[Rule]:
        patients = training.deciding[k]
        values, best = self._decide(stage, patients)
        q_values = values if isinstance(self, QValueLearner) else None
        summary = summarise_stage(training.trial, k, patients.features, q_values, best)
        return replace(stage, summary=summary)

    def __str__(self) -> str:
        stages = range(len(getattr(self, "stages_", ())))
        rules = ["\n".join(filter(None, [self.worded_rule(k), self.basis_text(k)])) for k in stages]
        if not any(rules):
            return repr(self)
        if len(rules) > 1:
            rules = [
                f"Stage {k + 1}:"
                + (f"\n{textwrap.indent(rule, '  ')}" if "\n" in rule else f" {rule}")
                for k, rule in enumerate(rules)
                if rule
            ]
        return "\n".join([f"For the {self.objective_}:", *rules])

    def __sklearn_is_fitted__(self) -> bool:
        if type(self).learn is Learner.learn:
            return has_fitted_attributes(self)
        return hasattr(self, "stages_")


class QValueLearner(Learner):
    """A learner whose rules' values are estimates of the objective."""

    def expected_rewards(self, values: Floats) -> Floats | None:
        """Its rules' values as mean rewards."""
        return self.objective_.mean_reward(values)

    def q_values(self, patients: pd.DataFrame | Trial, stage: int = 1) -> pd.DataFrame:
        """Estimate each patient's outcome under each arm, if the recommended arms follow.

        Parameters
        ----------
        patients : DataFrame or Trial
            As for ``recommend``.
        stage : int, default=1

        Returns
        -------
        DataFrame
            The patients' index, and one column per arm. At a later stage, times are the time still
            to come. NaN marks an arm that the patient could not get, or a patient with no start
            time at this stage.
        """
        made = self.decisions(patients, stage)
        table = np.full((len(made.index), len(made.arms)), np.nan)
        table[made.reached] = made.values
        result = pd.DataFrame(table, made.index, made.arms.rename(str(self.objective_)))
        result.attrs["objective"] = str(self.objective_)
        return result


def cannot_serve(objective: Objective, reason: str) -> ValueError:
    """The error of a learner that cannot serve an objective, which names one that can."""
    remedy = either(f"{objective.served_by} can.", f"Use --learner {objective.served_by}.")
    return ValueError(f"{reason}, so it cannot serve the {objective}. " + remedy)


def has_fitted_attributes(estimator: object) -> bool:
    """Whether it has an attribute that ends in an underscore, which is scikit-learn's sign."""
    names = getattr(estimator, "__dict__", ())
    return any(name.endswith("_") and not name.startswith("__") for name in names)
