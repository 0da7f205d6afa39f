"""The hazard of the event between one visit and the next, pooled over the visits."""

from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats
from bjq_py.models.base import LEAST_EVENTS
from bjq_py.nuisance.outcomes.arm_models import ArmFitter, ArmModels
from bjq_py.nuisance.visits.person_visits import PersonVisits
from bjq_py.schema.kinds import ListOf, numbers
from bjq_py.schema.records import One, saved
from bjq_py.survival.censored import LEFT_CENSORED, TIED, TINY
from bjq_py.trial.objectives.base import Objective

# Competing kinds of event share out a span in so many steps. The first kind's excess risk, which
# is about half the product of their risks in a step, falls in proportion.
_STEPS_IN_A_SPAN = 16


@saved("visit_hazards", models=ListOf(One("arm_models"), "kinds"), gains=numbers("kinds"))
@dataclass(frozen=True)
class VisitHazards:
    """A model of the time from a visit to each kind of event, and what that kind adds to a reward.

    There is one kind, unless the objective is about one of several causes. A kind with too few
    events has no model.
    """

    models: list[ArmModels]
    gains: Floats

    @classmethod
    def by_visit(
        cls, visits: PersonVisits, among: Bools, objective: Objective, fitter: ArmFitter
    ) -> dict[int, "VisitHazards"]:
        """Fit each visit's models ``among`` some rows of the trial. The next visit censors."""
        timeline = visits.timeline
        rows = among[timeline.rows] & (timeline.arm >= 0) & (timeline.start < objective.cutoff)
        gain = objective.gain_of_cause(timeline.cause)

        models: dict[int, list[ArmModels]] = {k: [] for k in range(len(visits.summaries))}
        gains = []
        came_first = np.zeros(len(rows), dtype=bool)
        for kind in np.unique(gain[timeline.died]):
            failed = timeline.died & (gain == kind)
            # At a tie the worse kind comes first, so that the curves multiply to the whole one.
            times = timeline.sample.censored(timeline.duration * (1 - TIED * came_first), failed)
            times.status[timeline.left_censored] = LEFT_CENSORED
            came_first |= failed
            if (rows & failed).sum() < LEAST_EVENTS:
                continue
            gains.append(kind)
            blocks = list(visits.blocks(rows, failed))
            fits = [
                fitter.fit_times(
                    visits.patients.features[block], timeline.arm[block], times.take(block)
                )
                for block in blocks
            ]
            first_visits = [visits.k[block][0] for block in blocks[1:]]
            for k, of_visit in models.items():
                of_visit.append(fits[np.searchsorted(first_visits, k, side="right")])
        return {k: cls(of_visit, np.array(gains)) for k, of_visit in models.items()}

    def risks(self, summaries: Floats, arm: int, times: Floats) -> Floats:
        """The risk of each kind of event by each time, given no event by the time before.

        ``times`` rise, and are by span and patient. The result is by kind, span and patient.

        Within a step, a kind of event takes only those whom the kinds before it have spared. That
        is exact for tied times, and for others it needs short steps.
        """
        by_kind = [models.lifetimes(summaries, arm) for models in self.models]
        n_steps = _STEPS_IN_A_SPAN if len(by_kind) > 1 else 1
        shares_left = np.arange(n_steps)[::-1] / n_steps

        risks = np.zeros((len(by_kind), *times.shape))
        survival_before = np.ones((len(by_kind), times.shape[1]))
        for span, length in enumerate(np.diff(times, axis=0, prepend=0)):
            spared = np.ones(times.shape[1])
            for share_left in shares_left:
                time = times[span] - share_left * length
                for kind, lifetimes in enumerate(by_kind):
                    survival = lifetimes.survival(time * (1 + TIED))
                    lasting = np.minimum(survival / np.maximum(survival_before[kind], TINY), 1)
                    risks[kind, span] += spared * (1 - lasting)
                    spared *= lasting
                    survival_before[kind] = survival
        return risks
