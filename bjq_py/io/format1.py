"""Rewrite a regime of format 1 as one of format 2 (docs/saving.md).

Format 1 was a dump of each object's attributes. This works on the JSON alone, so its names are
those of that dump and of the schema, and no renaming in the code can break it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bjq_py.schema.kinds import Json, SchemaError
from bjq_py.schema.records import PLAIN, One
from bjq_py.trial.sampling.seen import SeenPatients

State = dict[str, Json]

_LEARNERS = {
    "QLearner": "q_learner",
    "ContrastLearner": "contrast_learner",
    "OutcomeWeightedLearner": "outcome_weighted_learner",
    "WeightedQLearner": "weighted_q_learner",
    "AutoLearner": "auto_learner",
    "PolicyTree": "policy_tree",
}
_MODELS = {
    "BuckleyJames": "buckley_james",
    "Bujar": "bujar",
    "Cox": "cox",
    "SurvivalForest": "survival_forest",
}
_OTHERS = {
    "RestrictedMean": "restricted_mean",
    "SurvivalAt": "survival_at",
    "GeometricMean": "geometric_mean",
    "Incidence": "incidence",
    "QualityAdjusted": "quality_adjusted",
    "TotalOutcome": "total_outcome",
    "History": "history",
    "Variable": "variable",
    "ArmOptions": "open_arms",
    "Imputer": "donors",
    "StageSummary": "summary",
    "QFunction": "q_function",
    "ArmModels": "arm_models",
    "PairwiseRule": "pairwise",
    "KernelRule": "kernel",
    "LinearQ": "linear_q",
    "TreeRule": "trees",
    "Node": "node",
    "StackedRule": "stack",
    "Candidates": "candidates",
    "ScoreRegression": "score_regression",
    "Surface": "surface",
    "LinearFunction": "linear",
    "SplineFunction": "splines",
    "TreeSum": "boosted_trees",
    "Forest": "forest",
    "ResidualDistribution": "residuals",
}
# Other keys only lose their underscores.
_RENAMED = {
    "paces": "time_weights",
    "n_features_in_": "n_features",
    "feature_importances_": "importances",
}


def upgrade(regime: Json, arrays: list[np.ndarray]) -> Json:
    """Rewrite a regime's JSON in format 2. Arrays that it needs are added to the list."""
    if not (isinstance(regime, dict) and "class" in regime):
        raise SchemaError("it holds no fitted learner")
    return _Upgrade(arrays).value(regime)


class _Upgrade:
    def __init__(self, arrays: list[np.ndarray]) -> None:
        self._arrays = arrays

    def value(self, old: Json) -> Json:
        if isinstance(old, list):
            return [self.value(item) for item in old]
        if not isinstance(old, dict):
            return old
        if "table" in old:
            return self._plain(old["table"])
        if "class" not in old:
            return old
        name = old["class"]
        state = dict(old["state"])
        if name in _LEARNERS:
            return {"type": _LEARNERS[name], **self._learner(state)}
        if name in _MODELS:
            state.pop("feature_names_in_", None)
            return {"type": _MODELS[name], **self._estimator(state)}
        if name not in _OTHERS:
            raise SchemaError(f"it holds the unknown class {name!r}")
        reshape: Callable[[State], None] = getattr(self, f"_{_OTHERS[name]}", lambda _: None)
        reshape(state)
        return {"type": _OTHERS[name], **self._fields(state)}

    def _fields(self, state: State) -> State:
        return {_RENAMED.get(key, key.strip("_")): self.value(each) for key, each in state.items()}

    def _estimator(self, state: State) -> State:
        fitted = {k: v for k, v in state.items() if k != k.strip("_") and k != "_arguments"}
        return {"settings": self._settings(state), **self._fields(fitted)}

    def _settings(self, state: State) -> State:
        given = {key: value for key, value in state.items() if key == key.strip("_")}
        given |= dict(state.get("_arguments", {"dict": []})["dict"])
        return {key: self._plain(value) for key, value in given.items()}

    def _plain(self, old: Any) -> Json:
        if isinstance(old, list):
            return [self._plain(item) for item in old]
        if not isinstance(old, dict):
            return old
        if old.get("class") in _MODELS:
            return {"unfitted": _MODELS[old["class"]], "settings": self._settings(old["state"])}
        if "class" in old:
            return self.value(old)
        if "array" in old:
            return PLAIN.write(self._arrays[old["array"]].tolist(), self._arrays)
        ((tag, content),) = old.items()
        return self._plain(content) if tag == "objects" else {tag: self._plain(content)}

    def _learner(self, state: State) -> State:
        arms, histories, rules, summaries = (
            self.value(state.pop(key)) for key in ("_arms", "_histories", "_rules", "_summaries")
        )
        counts = [count for _, count in state.pop("n_patients_")["dict"]]
        if "weights_" in state:
            rules = [rule | {"names": state["weights_"]["table"][1]} for rule in rules]
        columns = arms, counts, histories, rules, summaries or [None] * len(arms)
        keys = "arms", "n_patients", "history", "rule", "summary"
        stages = [
            {"type": "stage", **dict(zip(keys, stage, strict=True))}
            for stage in zip(*columns, strict=True)
        ]
        fingerprint = state.pop("_fingerprint")
        marks = state.pop("_marks")
        seen = None
        if marks is not None:
            patients = SeenPatients.of(fingerprint, self._arrays[marks["array"]])
            seen = One("seen").write(patients, self._arrays)
        state = {k: v for k, v in state.items() if k not in ("weights_", "n_imputed_")}
        return {**self._estimator(state), "stages": stages, "seen": seen}

    # Each method below is named after the record whose state it reshapes.

    def _variable(self, state: State) -> None:
        if state["levels"]:
            state["levels"] = state["levels"]["tuple"]

    def _node(self, state: State) -> None:
        state["children"] = state["children"]["tuple"]

    def _donors(self, state: State) -> None:
        del state["variables"]

    def _arm_models(self, state: State) -> None:
        state["n_arms"] = len(state["models"])
        if state["centre"] is not None:
            state["models"] = state["models"][:1]

    def _open_arms(self, state: State) -> None:
        del state["n_arms"]
        pairs = state.pop("open_arms")["dict"]
        state["groups"] = {"array": len(self._arrays)}
        self._arrays.append(np.array([group["tuple"] for group, _ in pairs], dtype=np.int64))
        state["is_open"] = {"array": len(self._arrays)}
        self._arrays.append(np.array([self._arrays[is_open["array"]] for _, is_open in pairs]))
