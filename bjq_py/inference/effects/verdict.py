"""Whether an effect varies, in words, and whether that is prediction or prognosis."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from bjq_py.checks.messages import p_equals
from bjq_py.inference.arms.result import ArmComparison
from bjq_py.inference.effects.directions import Direction
from bjq_py.trial.objectives.survival import Incidence

# The treatment works differently by a covariate. Or the benefit differs because the risk does. Or
# the benefit differs, for a reason that is not shown. Or neither scale shows a difference.
Variation = Literal["relative", "by risk", "unexplained", "none"]


def kind_of_variation(
    p_value: float,
    modifiers: pd.DataFrame,
    directions: Mapping[Hashable, Direction],
    arms: ArmComparison,
) -> Variation:
    """Judge by the tests on the objective's scale, and by those of the hazard ratio."""
    level = significance_level(arms.confidence)
    if arms.modifiers_p_value <= level:
        return "relative"
    if not p_value <= level:
        return "none"

    # One hazard ratio for all gives benefits that differ only if that ratio is not 1.
    p_values = [arms.log_rank_p_value, *arms.adjusted_hazard_ratios["p_value"]]
    has_effect = any(each <= level for each in p_values)
    # An incidence also depends on the other causes, whose hazard ratios were not tested.
    is_partial = isinstance(arms.objective, Incidence) and arms.incidences is not None
    if is_partial or not has_effect or np.isnan(arms.modifiers_p_value):
        return "unexplained"
    clear = modifiers[modifiers["adjusted_p_value"] <= level]
    is_prognostic = all(
        arms.is_prognostic(name, directions[name], [row["arm"], row["reference"]])
        for name, row in (clear if len(clear) else modifiers[:1]).iterrows()
    )
    return "by risk" if is_prognostic else "unexplained"


def significance_level(confidence: float) -> float:
    """Rounded, since 1 - 0.9 is just below 0.1 and a p-value may be exactly that."""
    return round(1 - confidence, 12)


def absolute_verdict(
    p_value: float,
    modifiers: pd.DataFrame,
    directions: Mapping[Hashable, Direction],
    *,
    compared: str,
    confidence: float,
) -> str:
    """A sentence on the objective's scale. ``compared`` names the arms that the test covers."""
    effect = f"effect of {compared}"
    if np.isnan(p_value):
        return f"For want of covariates or events, it is unknown whether the {effect} varies."
    level = significance_level(confidence)
    p = p_equals(p_value)
    if p_value > level:
        return f"There is no evidence that the {effect} varies between patients ({p})."
    patterns = _patterns(modifiers, directions, level)
    if not patterns:
        return f"The {effect} varies between patients ({p}), but no one covariate stands out."
    return f"The effect varies between patients ({p}), with {' and with '.join(patterns)}."


def relative_verdict(kind: Variation, p_value: float, arms: ArmComparison) -> str:
    """A sentence on the hazard ratio's scale, given the ``p_value`` on the objective's."""
    if np.isnan(arms.modifiers_p_value):
        return ""
    p = p_equals(arms.modifiers_p_value)
    level = significance_level(arms.confidence)
    if kind == "relative":
        patterns = _patterns(arms.modifiers, arms.relative.directions, level)
        scale = "The" if p_value <= level else "But on the scale of the hazard ratio, the"
        by = " and by ".join(patterns)
        ending = f": the hazard ratio varies too ({p})" if p_value <= level else f" ({p})"
        return f"{scale} treatment works differently by {by}{ending}."
    not_shown = f"there is no evidence that the hazard ratio varies ({p})"
    if kind == "by risk":
        return f"As far as these data show, the benefit differs because the risk does: {not_shown}."
    if kind == "unexplained":
        return f"It is not shown why: {not_shown}, nor that risk alone explains it."
    return f"There is none that the hazard ratio does ({p})." if p_value > level else ""


def over(arm: Any, reference: Any) -> str:
    """Two arms in a sentence, such as "Drug over Placebo" or "arm 1 over arm 0"."""
    return f"{_arm_in_words(arm)} over {_arm_in_words(reference)}"


def _patterns(
    modifiers: pd.DataFrame, directions: Mapping[Hashable, Direction], level: float
) -> list[str]:
    """Each clear modifier, such as "age (more benefit from A over B when higher)"."""
    patterns = []
    for name, row in modifiers[modifiers["adjusted_p_value"] <= level].iterrows():
        who_benefits, _ = directions[name].in_words(
            f"benefit from {over(row['arm'], row['reference'])}"
        )
        patterns.append(f"{name} ({who_benefits})")
    return patterns


def _arm_in_words(label: Any) -> str:
    """An arm's label, after the word "arm" if it is only a code."""
    is_word = isinstance(label, str) and len(label) > 1 and any(map(str.isalpha, label))
    return label if is_word else f"arm {label}"
