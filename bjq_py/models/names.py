"""The short names of the outcome models."""

from typing import Any

from sklearn.base import clone

from bjq_py.checks.settings import check_choice
from bjq_py.models.base import OutcomeModel
from bjq_py.models.buckley_james import LEARNERS, BuckleyJames
from bjq_py.models.cox import Cox


def outcome_model(model: Any, seed: int) -> OutcomeModel:
    """A fresh outcome model from a name or an example, seeded if it has no seed of its own."""
    if isinstance(model, str):
        check_choice("model", model, (*LEARNERS, "cox"))
        model = Cox() if model == "cox" else BuckleyJames(model)
    if not isinstance(model, OutcomeModel):
        raise ValueError(
            "model must be a name such as 'tree', or an outcome model such as BuckleyJames() or "
            f"Cox(), not {model!r}. Wrap a scikit-learn regressor: BuckleyJames(regressor)."
        )
    fresh = clone(model)
    if fresh.get_params().get("random_state", seed) is None:
        fresh.set_params(random_state=seed)
    return fresh
