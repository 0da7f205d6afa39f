"""How strong an unmeasured confounder must be to explain an effect away.

See docs/methods.md, "Unmeasured confounding".
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bjq_py.inference.scoring.stage_scores import Comparison, StageScores
from bjq_py.inference.value.held_out import HeldOut
from bjq_py.nuisance.heterogeneity import LEAST_ON_AN_ARM
from bjq_py.nuisance.means import estimate_repeated


def robustness(
    stage: StageScores, compared: Comparison, gain: Mapping[str, float]
) -> dict[str, float]:
    """Robustness values of a ``gain`` in reward among the members, with its low and high ends."""
    sample, arm = stage.timeline.sample, stage.timeline.arm
    members = compared.members[0] & (arm >= 0)
    rows = np.flatnonzero(members & ((arm == compared.arm[0]) | (arm == compared.other[0])))
    chance = stage.propensity[stage.before_horizon][rows, arm[rows]]
    followed = np.nan_to_num(stage.weights[rows, arm[rows]] * chance)
    on_arm = arm[rows] == compared.arm[0, rows]
    if min(np.sum(followed[side] > 0) for side in (on_arm, ~on_arm)) < LEAST_ON_AN_ARM:
        return dict.fromkeys(["robustness_value", "robustness_of_interval"], np.nan)
    residuals = np.where(followed > 0, stage.seen.reward[rows] - stage.expected[rows, arm[rows]], 0)
    shares = sample.weight[rows] / sample.weight[members].sum()
    variance = shares.sum() * np.average(residuals**2, weights=followed)
    scale = max(np.sqrt(variance * np.nansum(shares / chance**2)), 1e-300)
    sizes = np.array([abs(gain["estimate"]), max(gain["low"], -gain["high"], 0)]) / scale
    # The root of share / sqrt(1 - share) = size.
    value, of_interval = 2 * sizes / (sizes + np.sqrt(sizes**2 + 4))
    return {"robustness_value": value, "robustness_of_interval": of_interval}


def robustness_of_regime(held_out: HeldOut, confidence: float) -> pd.DataFrame:
    """That of the regime's difference from each fixed strategy of a single decision."""
    (stage,), advised, rows = held_out.stages, held_out.recommended_arms(0)[None], {}
    sample, scores = stage.timeline.sample, held_out.scores
    gains = estimate_repeated(scores[..., :1] - scores[..., 1:], sample, held_out.dependence)
    ends = gains.value + np.outer([0, -1, 1], gains.margin((1 - confidence) / 2))
    for (name, (arms,)), own in zip(held_out.fixed.items(), ends.T, strict=False):
        # The whole difference comes from the patients to whom the two give different arms.
        compared = Comparison(advised != arms, advised, arms[None])
        share = np.average(compared.members[0], weights=sample.weight)
        gain = dict(zip(["estimate", "low", "high"], own / (share or 1), strict=True))
        rows[name] = robustness(stage, compared, gain)
    return pd.DataFrame(rows.values(), pd.Index(rows, name="strategy"))


def sensitivity_in_words(row: pd.Series, what: str) -> str:
    """One row of a table of robustness values."""
    value, of_interval = row["robustness_value"], row["robustness_of_interval"]
    interval = f", or {of_interval:.1%} to bring its interval to 0" if of_interval > 0 else ""
    return (
        f"Unmeasured confounding would have to explain {value:.1%} of what is unexplained in both "
        f"the outcome and the choice of arm to remove {what}{interval}."
    )
