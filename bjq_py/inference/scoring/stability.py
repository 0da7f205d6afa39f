"""The warnings of weights that leave a result to a few patients."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import setting
from bjq_py.checks.warning import located, warn
from bjq_py.exceptions import WeightWarning
from bjq_py.inference.scoring.stage_scores import StageScores
from bjq_py.nuisance.weights.caps import POOR_PROBABILITY
from bjq_py.nuisance.weights.censoring import warn_if_rarely_followed
from bjq_py.trial.design import CensoringName

# The conventional least sample for a mean to be taken as normal.
_LEAST_EFFECTIVE_SIZE = 30

_REMEDY_AT_FIRST_STAGE = (
    setting("trim", 0.1) + ", or more, leaves out the patients for whom an arm was hardly a choice."
)
# Leaving patients out by what happened after the first decision would bias its comparison.
_REMEDY_AT_LATER_STAGE = (
    "If a covariate all but rules the arm out, name it in "
    + setting("arms_depend_on")
    + ". Or pass "
    + setting("min_propensity", POOR_PROBABILITY)
    + ", which leans on the outcome model for those patients."
)


def smallest_probabilities(stages: Sequence[StageScores], first: int = 0) -> pd.DataFrame:
    """By stage, the least propensity score and the least probability of remaining uncensored.

    The stages are those from the position ``first`` on.
    """
    return pd.DataFrame(
        [stage.smallest_probabilities for stage in stages],
        index=pd.RangeIndex(first + 1, first + len(stages) + 1, name="stage"),
        columns=["treatment", "follow_up"],
    )


def warn_if_unstable(
    effective_n: pd.Series, smallest: pd.DataFrame, censoring: CensoringName
) -> None:
    """Warn of very large inverse probability weights, and of small effective samples.

    ``effective_n`` is by strategy. ``smallest`` comes from ``smallest_probabilities``.
    """
    for stage, (propensity, uncensored) in smallest.iterrows():
        with located(k=stage - 1):
            warn_if_rarely_followed(np.array([1 / uncensored]), censoring)
            if propensity < POOR_PROBABILITY:
                warn(
                    f"A patient's propensity score is only {propensity:.2g}, so the values are "
                    "unstable.",
                    WeightWarning,
                    kind="poor overlap",
                    remedy=_REMEDY_AT_FIRST_STAGE if stage == 1 else _REMEDY_AT_LATER_STAGE,
                    size=propensity,
                )

    too_small = effective_n[effective_n < _LEAST_EFFECTIVE_SIZE]
    if len(too_small):
        warn(
            f"The effective sample is as small as {too_small.min():.0f} patients for "
            f"{listing(too_small.index)}, so those intervals may be too narrow.",
            WeightWarning,
            kind="small effective sample",
            size=too_small.min(),
        )
