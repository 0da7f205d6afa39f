"""The short names of the outcome models."""

from typing import Any

from bjq_py.checks.settings import check_choice, seeded_clone
from bjq_py.models.base import OutcomeModel
from bjq_py.models.buckley_james import LEARNERS, BuckleyJames
from bjq_py.models.cox import Cox
from bjq_py.models.forest import SurvivalForest

_OTHERS: dict[str, Any] = {"cox": Cox, "forest": SurvivalForest}


def outcome_model(model: Any, seed: int) -> OutcomeModel:
    """A fresh outcome model from a name or an example, seeded if it has no seed of its own."""
    if isinstance(model, str):
        check_choice("model", model, (*LEARNERS, *_OTHERS))
        model = _OTHERS[model]() if model in _OTHERS else BuckleyJames(model)
    if not isinstance(model, OutcomeModel):
        raise ValueError(
            "model must be a name such as 'tree', or an outcome model such as BuckleyJames() or "
            f"Cox(), not {model!r}. Wrap a scikit-learn regressor: BuckleyJames(regressor)."
        )
    return seeded_clone(model, seed)
