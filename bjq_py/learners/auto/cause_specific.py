"""The cumulative incidence of a cause, from models of the cause-specific hazards."""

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

    The incidence is summed over spans of time, each with its end and a typical time of failure.
    """

    horizon: float
    cause: ArmModels
    others: ArmModels | None
    ends: Floats
    typical: Floats

    @classmethod
    def fit(cls, training: Training) -> "CauseSpecific | None":
        """For the last stage. It is None if some arm has too few failures of either kind."""
        k, objective = len(training.patients) - 1, training.objective
        stage, features = training.trial.timelines[k], training.patients[k].features
        of_cause = stage.died & (objective.gain_of_cause(stage.cause) < 0)
        competing, treated = stage.died & ~of_cause, stage.arm >= 0
        # At a tie the cause comes first, so that the two curves multiply to the whole one.
        nudge = TIED * stage.duration.max()
        kinds = [(of_cause, stage.duration)]
        if competing.any():
            kinds.append((competing, stage.duration - of_cause * nudge))
        fitter, models = ArmFitter(AveragedHazards(), False, k, stage.arms), []
        for failed, time in kinds:
            by_arm = np.bincount(stage.arm[failed & treated], minlength=len(stage.arms))
            if by_arm.min() < LEAST_EVENTS:
                return None
            times = stage.sample.censored(time, failed).take(treated)
            models.append(fitter.fit_times(features[treated], stage.arm[treated], times))
        bins = Bins.of(stage.duration[of_cause & (stage.duration <= objective.cutoff)])
        others = models[1] if competing.any() else None
        return cls(
            objective.cutoff, models[0], others, bins.edges[1:] - nudge, bins.typical - nudge
        )

    def values(self, patients: StageFeatures) -> Floats:
        """Minus each open arm's risk, so that higher is better."""
        X, left = patients.features.to_numpy(), (self.horizon - patients.start) * (1 + TIED)
        risks = np.zeros(patients.available.shape)
        for arm, risk in enumerate(risks.T):
            cause = self.cause.lifetimes(X, arm)
            before: Floats | float = 1.0
            others = self.others and self.others.lifetimes(X, arm)
            for end, typical in zip(self.ends, self.typical, strict=True):
                after = cause.survival(np.minimum(end, left))
                spared = others.survival(np.minimum(typical, left)) if others else 1
                risk += spared * (before - after)
                before = after
        return patients.choose(-risks)[0]

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """Those values, and each patient's best arm."""
        return patients.choose(self.values(patients))
