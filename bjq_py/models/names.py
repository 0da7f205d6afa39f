"""The short names of the outcome models."""

from typing import Any, Literal, TypeAlias

from sklearn.base import BaseEstimator

from bjq_py.checks.settings import DefaultName, check_choice, seeded_clone
from bjq_py.models.adapter import SurvivalEstimator, is_survival_estimator
from bjq_py.models.averaged import AveragedHazards
from bjq_py.models.base import OutcomeModel
from bjq_py.models.buckley_james import LEARNERS, BuckleyJames, LearnerName
from bjq_py.models.cox import Cox
from bjq_py.models.forest import SurvivalForest

ModelName = LearnerName | Literal["cox", "forest", "auto"]
ModelLike: TypeAlias = ModelName | OutcomeModel | BaseEstimator
# Any other name is a learner of BuckleyJames.
_CLASSES: dict[str, Any] = {"cox": Cox, "forest": SurvivalForest, "auto": AveragedHazards}
DEFAULT_MODEL: Any = DefaultName("componentwise")


def outcome_model(model: ModelLike, seed: int) -> OutcomeModel:
    """A fresh outcome model from a name or an example, seeded if it has no seed of its own."""
    if isinstance(model, str):
        check_choice("model", model, (*LEARNERS, *_CLASSES))
        model = _CLASSES[model]() if model in _CLASSES else BuckleyJames(model)
    if not isinstance(model, OutcomeModel | type) and is_survival_estimator(model):
        model = SurvivalEstimator(model)
    if not isinstance(model, OutcomeModel):
        raise ValueError(
            "model must be a name such as 'tree', an outcome model such as Cox(), or an estimator "
            f"with predict_survival_function, not {model!r}. "
            "Wrap a scikit-learn regressor: BuckleyJames(regressor)."
        )
    return seeded_clone(model, seed)
