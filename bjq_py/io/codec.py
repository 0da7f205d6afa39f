"""Regimes as JSON and arrays (docs/saving.md). Only the classes listed here are ever built."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.boosting.base import LinearFunction
from bjq_py.boosting.spline import SplineFunction
from bjq_py.boosting.tree import TreeSum
from bjq_py.compat import Bujar
from bjq_py.nuisance.arm_models import ArmModels
from bjq_py.learners.contrast import ContrastLearner
from bjq_py.learners.kernel_svm import KernelRule
from bjq_py.learners.outcome_weighted import OutcomeWeightedLearner
from bjq_py.learners.pairwise import PairwiseRule
from bjq_py.learners.q_learning import QLearner
from bjq_py.learners.recursion import QFunction
from bjq_py.learners.summary import StageSummary
from bjq_py.learners.weighted_q import LinearQ, WeightedQLearner
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.models.cox import Cox
from bjq_py.models.forest import SurvivalForest
from bjq_py.models.forest_curves import Forest
from bjq_py.learners.auto import AutoLearner
from bjq_py.learners.policy_tree import PolicyTree, TreeRule
from bjq_py.learners.regressions import Surface
from bjq_py.learners.stacking import Candidates, ScoreRegression, StackedRule
from bjq_py.learners.tree_search import Node
from bjq_py.survival.residuals import ResidualDistribution
from bjq_py.trial.encoding import Variable
from bjq_py.trial.history import History
from bjq_py.trial.imputation import Imputer
from bjq_py.trial.objectives import GeometricMean, Incidence, RestrictedMean, SurvivalAt
from bjq_py.trial.options import ArmOptions
from bjq_py.trial.utilities import QualityAdjusted, TotalOutcome

# These classes' names and attributes are the file format. Changing one needs a migration.
_CLASSES: dict[str, Any] = {
    each.__name__: each
    for each in [
        QLearner, ContrastLearner, OutcomeWeightedLearner, WeightedQLearner,
        AutoLearner, StackedRule, Candidates, ScoreRegression, Surface, PolicyTree, TreeRule, Node,
        RestrictedMean, SurvivalAt, GeometricMean, Incidence, QualityAdjusted, TotalOutcome,
        History, Variable, ArmOptions, Imputer, StageSummary,
        QFunction, PairwiseRule, KernelRule, LinearQ, ArmModels,
        BuckleyJames, Bujar, Cox, SurvivalForest,
        LinearFunction, SplineFunction, TreeSum, Forest, ResidualDistribution,
    ]
}  # fmt: skip


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Turn a value into JSON, and add its numeric arrays to the list."""

    def each(values: Any) -> list[Any]:
        return [encode(item, arrays) for item in values]

    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple):
        return {"tuple": each(value)}
    if isinstance(value, dict):
        return {"dict": [each(pair) for pair in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind not in "biuf":
        return {"objects": each(value)}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, pd.DataFrame):
        columns = {name: column.to_numpy() for name, column in value.items()}
        return {"table": each([columns, value.index.tolist()])}
    if isinstance(value, pd.Interval):
        return {"interval": each([value.left, value.right, value.closed])}
    name = type(value).__name__
    if _CLASSES.get(name) is not type(value):
        remedy = "Use only bjq_py's own models, such as propensity='logistic', or pickle it."
        if not hasattr(value, "fit") and not name.endswith("Function"):
            remedy = "Use text or numbers for labels, and a whole number for random_state."
        raise ValueError(f"The regime holds a {name}, which a saved regime cannot. {remedy}")
    return {"class": name, "state": dict(zip(vars(value), each(vars(value).values()), strict=True))}


def decode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Undo ``encode``."""
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "class" in value:
        kind = _CLASSES[value["class"]]
        state = {name: decode(item, arrays) for name, item in value["state"].items()}
        if dataclasses.is_dataclass(kind) and isinstance(kind, type):
            return kind(**state)
        estimator = kind()
        vars(estimator).update(state)
        return estimator
    ((tag, content),) = value.items()
    builders: dict[str, Any] = {
        "float": float,
        "tuple": tuple,
        "dict": dict,
        "objects": lambda items: np.array(items, dtype=object),
        "array": arrays.__getitem__,
        "table": lambda parts: pd.DataFrame(parts[0], pd.Index(parts[1], tupleize_cols=False)),
        "interval": lambda parts: pd.Interval(*parts),
    }
    return builders[tag](decode(content, arrays))
