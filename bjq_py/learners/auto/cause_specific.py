"""The cumulative incidence of a cause, from models of the cause-specific hazards.

With S for the survival function of the cause's hazard alone, and O for that of the other causes,

    incidence = integral of O(t) * -dS(t) up to the horizon

which is summed over spans of time (docs/methods.md, "Stacking").
"""

from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.models.averaged import AveragedHazards
from bjq_py.models.base import LEAST_EVENTS
from bjq_py.nuisance.outcomes.arm_models import ArmFitter, ArmModels
from bjq_py.nuisance.outcomes.stage_model import Bins
from bjq_py.schema.kinds import NUMBER, OrNone, numbers
from bjq_py.schema.records import One, saved
from bjq_py.survival.censored import TIED
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.training import Training


@saved(
    "cause_specific",
    "rule",
    horizon=NUMBER,
    cause=One("arm_models"),
    others=OrNone(One("arm_models")),
    ends=numbers("spans", allows="infinity"),
    typical=numbers("spans"),
)
@dataclass(frozen=True)
class CauseSpecific:
    """Models of the time to the ``cause`` and to the ``others``, if there are any.

    ``ends`` has each span's end, and ``typical`` a typical time of failure within it.
    """

    horizon: float
    cause: ArmModels
    others: ArmModels | None
    ends: Floats
    typical: Floats

    @classmethod
    def fit(cls, training: Training) -> "CauseSpecific | None":
        """Fit the last stage. The result is None if an arm has too few failures of either kind."""
        k = len(training.patients) - 1
        objective = training.objective
        timeline = training.trial.timelines[k]
        treated = timeline.arm >= 0
        features = training.patients[k].features[treated]
        of_cause = timeline.died & (objective.gain_of_cause(timeline.cause) < 0)
        competing = timeline.died & ~of_cause

        # At a tie the cause comes first, so that the two curves multiply to the whole one.
        nudge = TIED * timeline.duration.max()
        failures = [(of_cause, timeline.duration)]
        if competing.any():
            failures.append((competing, timeline.duration - of_cause * nudge))

        fitter = ArmFitter(AveragedHazards(), pooled=False, k=k, arms=timeline.arms)
        models = []
        for failed, time in failures:
            by_arm = np.bincount(timeline.arm[failed & treated], minlength=len(timeline.arms))
            if by_arm.min() < LEAST_EVENTS:
                return None
            times = timeline.sample.censored(time, failed).take(treated)
            models.append(fitter.fit_times(features, timeline.arm[treated], times))

        spans = Bins.of(timeline.duration[of_cause & (timeline.duration <= objective.cutoff)])
        return cls(
            horizon=objective.cutoff,
            cause=models[0],
            others=models[1] if competing.any() else None,
            ends=spans.edges[1:] - nudge,
            typical=spans.typical - nudge,
        )

    def values(self, patients: StageFeatures) -> Floats:
        """Minus the risk, so that higher is better, by patient and arm. It is NaN if closed."""
        X = patients.features.to_numpy()
        # A failure exactly at the horizon counts.
        time_left = (self.horizon - patients.start) * (1 + TIED)
        risks = np.zeros(patients.available.shape)
        for arm in range(self.cause.n_arms):
            cause = self.cause.lifetimes(X, arm)
            others = None if self.others is None else self.others.lifetimes(X, arm)
            survival_before: Floats | float = 1.0
            for end, typical in zip(self.ends, self.typical, strict=True):
                survival_after = cause.survival(np.minimum(end, time_left))
                spared = 1 if others is None else others.survival(np.minimum(typical, time_left))
                risks[:, arm] += spared * (survival_before - survival_after)
                survival_before = survival_after
        values, _ = patients.choose(-risks)
        return values

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """Minus the risk by patient and arm, and each patient's best arm."""
        return patients.choose(self.values(patients))
