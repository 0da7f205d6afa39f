"""One stage of a fitted regime, and the decisions that it makes."""

from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.learners.patient.posterior import QPosterior
from bjq_py.learners.patient.support import Support
from bjq_py.learners.summary import StageSummary
from bjq_py.nuisance.regret import net_choice
from bjq_py.schema.kinds import INTEGER, ListOf, OrNone, Sized, Sizes, numbers
from bjq_py.schema.records import PLAIN, Field, One, saved
from bjq_py.trial.covariates.history import History, StageFeatures, count_features


class Rule(Protocol):
    """How one stage of a regime chooses an arm."""

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """A value for each patient and arm, NaN if the arm is closed, and each one's best arm."""


_Rule = TypeVar("_Rule", bound=Rule, covariant=True)


def _history_sizes(fields: dict[str, Any], _: Sizes) -> Sizes:
    variables = fields["history"].variables
    return count_features(variables) | {"variables": len(variables)}


@saved(
    "stage",
    arms=ListOf(PLAIN, "arms", distinct=True),
    n_patients=INTEGER,
    history=One("history"),
    rule=Sized(One("rule"), lambda fields, _: count_features(fields["history"].variables)),
    summary=OrNone(One("summary")),
    costs=Field(numbers("arms"), optional=True),
    background=Field(Sized(numbers(None, "variables"), _history_sizes), optional=True),
    support=Field(Sized(One("support"), _history_sizes), optional=True),
    posterior=Field(Sized(One("posterior"), _history_sizes), optional=True),
)
@dataclass(frozen=True)
class FittedStage(Generic[_Rule]):
    """How to read the patients at one decision, and how to choose among its arms.

    ``costs`` is each arm's ``min_gain``, or None if no arm has one. The rest serve one patient's
    answer: the made-up ``background`` of an explanation, the ``support`` that marks a patient, and
    the ``posterior`` of the intervals.
    """

    arms: list[Any]
    n_patients: int
    history: History
    rule: _Rule
    summary: StageSummary | None = None
    costs: Floats | None = None
    background: Floats | None = None
    support: Support | None = None
    posterior: QPosterior | None = None

    def decide(self, patients: StageFeatures, q_direction: float | None) -> tuple[Floats, Ints]:
        """The rule's values by patient and arm, and the best arm that each patient may get.

        ``q_direction`` is the objective's direction if the values are Q-values, which come before
        the costs. It is None for any other rule, which was learned net of the costs.
        """
        values, best = self.rule.decide(patients)
        ratings = values
        if q_direction is not None:
            ratings = q_direction * values
            if self.costs is not None:
                best = net_choice(ratings, best, self.costs)
                ratings = ratings - self.costs
        if patients.withheld is None:
            return values, best

        # Where a patient's level of a covariate closes the best arm, they get the next best.
        allowed = replace(patients, available=patients.allowed)
        allowed_values, _ = allowed.choose(values)
        _, next_best = allowed.choose(ratings)
        best_is_closed = patients.withheld[np.arange(len(best)), best]
        return allowed_values, np.where(best_is_closed, next_best, best)


@dataclass(frozen=True, kw_only=True)
class Decisions:
    """What one stage of a regime decides for the rows of a table.

    ``index`` and ``reached`` are by row of the table. ``values`` is by patient who reached the
    stage and by arm, and ``best`` is the position in ``arms`` of each such patient's best arm.
    """

    index: pd.Index
    arms: pd.Index
    reached: Bools
    values: Floats
    best: Ints

    def recommendations(self) -> pd.Series:
        """The best arms' labels, missing for those who did not reach the stage."""
        labels = pd.DataFrame({"recommended": self.arms[self.best]})
        return spread_over_rows(labels, self.reached, self.index)["recommended"]


def spread_over_rows(by_patient: pd.DataFrame, reached: Bools, index: pd.Index) -> pd.DataFrame:
    """A row for each of a table's, which is missing for those who did not reach the stage."""
    # The table's own labels may repeat, so the gaps are made by position.
    by_position = by_patient.set_axis(np.flatnonzero(reached))
    return by_position.reindex(range(len(index))).set_axis(index)
