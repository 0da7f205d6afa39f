"""Any scikit-learn regressor as a learner."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from bjq_py.arrays import Floats
from bjq_py.checks.settings import seeded_clone
from bjq_py.checks.warning import warn


@dataclass(frozen=True)
class ExternalFunction:
    """A fitted scikit-learn regressor. ``spread`` is the covariates' standard deviations."""

    regressor: Any
    spread: Floats

    @property
    def coef(self) -> Floats:
        """The regressor's coefficients, if it has any."""
        return np.ravel(self.regressor.coef_)

    @property
    def intercept(self) -> float:
        """The regressor's intercept, if it has one."""
        return float(np.ravel(self.regressor.intercept_)[0])

    @property
    def importances(self) -> Floats:
        """The regressor's importances, or else the size of its standardised coefficients."""
        if hasattr(self.regressor, "coef_"):
            return abs(self.coef) * self.spread
        return self.regressor.feature_importances_

    def predict(self, X: Floats) -> Floats:
        """Evaluate the function."""
        predicted = np.ravel(self.regressor.predict(X)).astype(float)
        if not np.isfinite(predicted).all():
            raise ValueError(f"{type(self.regressor).__name__} predicted NaN or infinity.")
        return predicted


class External:
    """Fits a fresh copy of the regressor to each response, always from the same seed."""

    def __init__(self, X: Floats, weight: Floats, regressor: Any, seed: int) -> None:
        self._X = X
        self._spread = X.std(axis=0)
        self._regressor = seeded_clone(regressor, seed)
        self._warned: set[type[Warning]] = set()
        self._weights = {_weight_argument(regressor): weight} if (weight != 1).any() else {}

    def fit(self, y: Floats) -> tuple[ExternalFunction, Floats]:
        """Fit one response."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            regressor = clone(self._regressor).fit(self._X, y, **self._weights)
        # Every pass would repeat them.
        messages = {warning.category: warning.message for warning in caught}
        for category, message in messages.items():
            if category not in self._warned:
                self._warned.add(category)
                warn(str(message), category, kind="regressor warning")
        function = ExternalFunction(regressor, self._spread)
        return function, function.predict(self._X)


def _weight_argument(regressor: Any) -> str:
    """The name under which a regressor's ``fit`` takes weights."""
    if isinstance(regressor, Pipeline):
        name, last_step = regressor.steps[-1]
        return f"{name}__{_weight_argument(last_step)}"
    if not has_fit_parameter(regressor, "sample_weight"):
        raise ValueError(
            f"{type(regressor).__name__} takes no sample_weight. "
            "Use a regressor that does, or fit without weights."
        )
    return "sample_weight"
