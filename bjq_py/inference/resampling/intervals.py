"""Percentile intervals (docs/methods.md, "The bootstrap")."""

import numpy as np
import pandas as pd
from scipy import stats

from bjq_py.arrays import Floats
from bjq_py.trial.follow_up.timeline import StageTimeline


def percentile_intervals(
    values: Floats, index: pd.Index, *, confidence: float, widening: Floats | float
) -> pd.DataFrame:
    """A table of estimates and intervals, each widened about its middle by a factor.

    ``values`` is by fit and quantity. The whole trial's fit is first, and then each resample's.
    """
    resampled = pd.DataFrame(values[1:], columns=index)
    n_resamples = len(resampled)
    # The (B + 1) p-th of B values, as in R's boot.ci. The usual (B - 1) p-th covers too little.
    rank = (n_resamples + 1) * (1 - confidence) / 2
    tail = max((rank - 1) / max(n_resamples - 1, 1), 0)
    low, high = resampled.quantile([tail, 1 - tail]).to_numpy()
    extra = (widening - 1) * (high - low) / 2
    columns = {
        "estimate": values[0],
        "std_error": resampled.std().to_numpy(),
        "low": low - extra,
        "high": high + extra,
    }
    return pd.DataFrame(columns, index=index)


def cluster_widening(timeline: StageTimeline, confidence: float) -> Floats:
    """By arm, the factor that makes up for percentiles from a few clusters.

    Percentiles divide the variance by g, not g - 1, and take it as known, unlike Student's t.
    So for an arm with g clusters the factor is

        sqrt(g / (g - 1)) t(g - 1) / z
    """
    n_arms = len(timeline.arms)
    if not timeline.sample.clustered:
        return np.ones(n_arms)
    cluster = timeline.sample.cluster
    n_clusters = [len(np.unique(cluster[timeline.arm == arm])) for arm in range(n_arms)]
    # Fewer than two would leave no degree of freedom.
    g = np.maximum(n_clusters, 2)
    level = (1 + confidence) / 2
    return np.sqrt(g / (g - 1)) * stats.t.ppf(level, g - 1) / stats.norm.ppf(level)
