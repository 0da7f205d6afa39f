"""Everything that a report is about, checked to belong together."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from bjq_py.arrays import Ints
from bjq_py.checks.findings import Finding
from bjq_py.checks.phrases import Interface
from bjq_py.checks.warning import located
from bjq_py.exceptions import DataWarning
from bjq_py.inference.effects.result import Effects
from bjq_py.inference.effects.treatment_effects import effects_beside
from bjq_py.inference.policies import describe_strategies, read_policy, recommended_codes
from bjq_py.inference.regimes import Regime, is_fitted, is_fitted_on
from bjq_py.inference.value.result import Evaluation
from bjq_py.learners.base import Learner
from bjq_py.learners.policy_tree.learner import PolicyTree
from bjq_py.nuisance.weights.propensity import is_fitted_propensity, propensity_at
from bjq_py.report.text.wording import Wording
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial

# An evaluation may fill these in on its own copy of a learner.
_SHARED = ("random_state", "objective", "propensity", "min_gain")


@dataclass(frozen=True)
class Origin:
    """Where a run's data came from, and how it was asked for.

    ``left_out`` has each reason and its number of rows, of the ``n_rows`` that were read.
    ``changes`` has a sentence for whatever else was done to them. ``reword`` fits a warning's
    remedy to the user's means.
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    n_rows: int | None = None
    left_out: Sequence[tuple[str, int]] = ()
    changes: Sequence[str] = ()
    event: str = ""
    command: str = ""
    config: str = ""
    reword: Callable[[str], str] = str
    interface: Interface = "python"


@dataclass(frozen=True)
class Analysis:
    """The ``regime`` was fitted on the ``trial``, or else is validated on it."""

    regime: Regime
    trial: Trial
    evaluation: Evaluation
    words: Wording
    tree: PolicyTree | None = None
    tree_evaluation: Evaluation | None = None
    modifiers: Sequence[Hashable] | None = None
    notes: Sequence[str | Finding] = ()
    origin: Origin = field(default_factory=Origin)

    def __post_init__(self) -> None:
        check_pair(self.regime, self.evaluation, self.trial)
        if self.tree is None and self.tree_evaluation is None:
            return
        if not (isinstance(self.tree, PolicyTree) and is_fitted(self.tree)):
            raise ValueError(f"tree must be a fitted PolicyTree, not {self.tree!r}.")
        if self.tree_evaluation is None and not self.tree.has_splits:
            return
        theirs = check_pair(self.tree, self.tree_evaluation, self.trial)
        _require_objective(theirs.objective, self.evaluation)
        if not self.evaluation.is_comparable(theirs):
            raise ValueError(
                "The two evaluations need the same min_gain, and the same patients after trim."
            )

    @property
    def training(self) -> Training:
        """The patients who were analysed, which is all but those trimmed."""
        return self.evaluation.held_out.cross_fit.training

    @property
    def stages(self) -> range:
        """The decisions, from 0."""
        return range(len(self.trial.stages))

    @property
    def is_validation(self) -> bool:
        """Whether the regime was learned beforehand, and applied here as it is."""
        return not self.evaluation.held_out.learned

    @property
    def is_observational(self) -> bool:
        """Whether any propensity score was fitted."""
        return any(is_fitted_propensity(self.training, k) for k in self.stages)

    @property
    def has_supplied_scores(self) -> bool:
        """Whether any propensity score came from a column, which may be a design's or a model's."""
        given = self.evaluation.held_out.cross_fit.training.design.propensity
        return any(isinstance(propensity_at(given, self.trial, k), str) for k in self.stages)

    @property
    def has_costs(self) -> bool:
        """Whether the values are net of ``min_gain``."""
        return any(each.any() for each in self.training.costs)

    @cached_property
    def effects(self) -> list[Effects]:
        """The treatment effects of each stage that had a choice."""
        return effects_beside(self.evaluation, self.modifiers)

    @cached_property
    def strategies(self) -> dict[str, str]:
        """The name of each row of the evaluation's table."""
        fixed = describe_strategies(self.training.trial, self.words.arm, self.words.level)
        names = ["The rule", *(f"All on {each}" for each in fixed), "As observed"]
        return dict(zip(self.evaluation.table.index, names, strict=True))

    @cached_property
    def recommended(self) -> list[Ints]:
        """By stage, the regime's arm for each analysed patient who reached it."""
        trial, found = self.training.trial, []
        for k, timeline in enumerate(trial.timelines):
            table = trial.patients_at(k)
            with located(ignore=(DataWarning,)):
                labels = self.regime.recommend(table, stage=k + 1)
            found.append(recommended_codes(labels, table, timeline.arms, k))
        return found

    @cached_property
    def cautions(self) -> dict[str, type[Warning]]:
        """Each warning, and its kind."""
        given: list[str | Finding] = [*self.notes, *self.evaluation.findings]
        notes = [
            note
            if isinstance(note, Finding)
            else Finding(kind="note", problem=note, category=Warning)
            for note in given
        ]
        return {
            self.origin.reword(note.message(self.origin.interface)): note.category for note in notes
        }

    def suffix(self, k: int) -> str:
        """What tells the files of stage k from those of the others."""
        return f"_stage{k + 1}" if len(self.stages) > 1 else ""

    def at(self, k: int) -> str:
        """The same for a caption."""
        return f" at decision {k + 1}" if len(self.stages) > 1 else ""


def has_earned_splits(tree: PolicyTree, evaluation: Evaluation | None) -> bool:
    """Whether it splits, and beat one arm for all: clearly, or at least after tests of its own."""
    if evaluation is None or not tree.has_splits:
        return False
    return evaluation.beats_best_fixed or (tree.max_depth == "auto" and evaluation.gain > 0)


def check_pair(regime: Any, evaluation: object, trial: Trial) -> Evaluation:
    """Require an evaluation on this trial, of the regime's learner or of the regime as it is."""
    if not isinstance(regime, Regime) or (isinstance(regime, Learner) and not is_fitted(regime)):
        raise ValueError("The regime must be a fitted learner.")
    if not isinstance(evaluation, Evaluation) or not _is_of(evaluation, trial):
        raise ValueError("evaluation must be the result of evaluate on this trial.")
    held_out = evaluation.held_out
    if held_out.learner is None:
        with located(ignore=(DataWarning,)):
            policy = read_policy(regime, held_out.cross_fit.training.trial)
        if not all(map(np.array_equal, policy, held_out.predictions[0][0].policy)):
            raise ValueError("evaluation is of a rule that gives other arms than this regime.")
        return evaluation
    if is_fitted_on(regime, trial) is False:
        raise ValueError(
            "evaluation is of a learner, so the regime must be that learner fitted on this trial. "
            "To validate a regime from elsewhere, pass evaluate(regime, trial)."
        )
    _require_objective(getattr(regime, "objective_", evaluation.objective), evaluation)
    if _design(regime) != _design(held_out.learner):
        raise ValueError(f"evaluation is of {held_out.learner!r}, and the regime is {regime!r}.")
    return evaluation


def _require_objective(objective: object, evaluation: Evaluation) -> None:
    if objective != evaluation.objective:
        raise ValueError(
            f"The regime is for the {objective}, so its report cannot hold a result for the "
            f"{evaluation.objective}."
        )


def _design(learner: object) -> tuple[type, dict[str, str]]:
    settings = learner.get_params() if isinstance(learner, BaseEstimator) else {}
    plain = str | int | float | None
    return type(learner), {
        name: str(value) if isinstance(value, plain) else type(value).__name__
        for name, value in settings.items()
        if not any(part in _SHARED for part in name.split("__"))
    }


def _is_of(evaluation: Evaluation, trial: Trial) -> bool:
    if not len(evaluation.trimmed):
        theirs = evaluation.held_out.cross_fit.training.trial
        return theirs.index.equals(trial.index) and theirs.fingerprint() == trial.fingerprint()
    everyone = evaluation.scores.index.append(evaluation.trimmed)
    return len(everyone) == len(trial) and bool(trial.index.isin(everyone).all())
