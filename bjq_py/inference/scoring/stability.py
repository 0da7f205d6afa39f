"""The warnings of weights that leave a result to a few patients."""

import numpy as np
import pandas as pd

from bjq_py.checks.messages import listing
from bjq_py.checks.warning import located, warn
from bjq_py.exceptions import WeightWarning
from bjq_py.nuisance.weights.caps import POOR_PROBABILITY
from bjq_py.nuisance.weights.censoring import warn_if_rarely_followed
from bjq_py.trial.design import CensoringName

_POOR_SAMPLE = 30
_AT_FIRST = "trim=0.1, or more, leaves out the patients for whom an arm was hardly a choice."
# Leaving patients out by what happened after the first decision would bias its comparison.
_LATER = (
    "If a covariate all but rules the arm out, name it in arms_depend_on. Or pass "
    "min_propensity=0.05, which leans on the outcome model for those patients."
)


def warn_if_unstable(
    effective_n: pd.Series, smallest_chances: pd.DataFrame, censoring: CensoringName
) -> None:
    """From the effective samples by strategy, and the least chances by stage."""
    for stage, (treatment, follow_up) in smallest_chances.iterrows():
        with located(f"Stage {stage}"):
            warn_if_rarely_followed(np.array([1 / follow_up]), censoring)
            if treatment < POOR_PROBABILITY:
                warn(
                    f"A patient's chance of an arm is only {treatment:.2g}, so the values are "
                    f"unstable. {_AT_FIRST if stage == 1 else _LATER}",
                    WeightWarning,
                )
    if len(few := effective_n[effective_n < _POOR_SAMPLE]):
        warn(
            f"The effective sample is as small as {few.min():.0f} patients for "
            f"{listing(few.index)}, so those intervals may be too narrow.",
            WeightWarning,
        )
