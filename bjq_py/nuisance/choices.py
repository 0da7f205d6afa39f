"""What the analyst chooses about the nuisance models, and the defaults that suit a design."""

from dataclasses import dataclass

from bjq_py.checks.settings import check_positive, is_stated
from bjq_py.models.names import DEFAULT_MODEL, ModelLike, outcome_model
from bjq_py.nuisance.weights.caps import CAP_FOR_ESTIMATES, check_caps
from bjq_py.nuisance.weights.propensity import is_averaged
from bjq_py.trial.training import Training

# From about so many features on, model averaging is the quicker outcome model.
_WIDE = 2000


@dataclass(frozen=True, kw_only=True)
class Nuisances:
    """The analyst's choices about the nuisance models. The facts of the study are in ``Design``."""

    outcome_model: ModelLike = DEFAULT_MODEL
    max_censoring_weight: float = CAP_FOR_ESTIMATES
    trim: float | None = None

    def __post_init__(self) -> None:
        outcome_model(self.outcome_model, seed=0)
        check_caps(self.max_censoring_weight)
        if self.trim is not None:
            check_positive("trim", self.trim, most=0.5)

    def outcome_model_for(self, training: Training) -> ModelLike:
        """The outcome model that was asked for, or else the one that suits the design.

        The errors of a flexible weight cancel only against an outcome model that is as flexible.
        """
        if is_stated(self.outcome_model):
            return self.outcome_model
        design = training.design
        stages = range(len(training.trial.stages))
        has_flexible_propensity = any(
            is_averaged(design.propensity, training.trial, k) for k in stages
        )
        # "auto" screens very many features, where boosting would pass over them at every step.
        is_wide = max(patients.features.shape[1] for patients in training.patients) > _WIDE
        # Between two visits nearly every time is censored, which leaves Buckley-James little.
        if has_flexible_propensity or design.censoring == "auto" or training.has_visits or is_wide:
            return "auto"
        return "componentwise"
