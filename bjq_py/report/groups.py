"""How the groups that a regime makes differ at baseline."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc


def compare_groups(features: pd.DataFrame, group: pd.Series) -> pd.DataFrame:
    """Each feature's ``mean`` and ``sd`` by group, and the ``p`` of a one-way analysis of variance.

    The groups are made from the features, so ``p`` ranks the features and tests nothing.
    """
    by_group = features.groupby(group.to_numpy())
    table = pd.concat({"mean": by_group.mean().T, "sd": by_group.std().T}, axis=1)
    between, within = by_group.ngroups - 1, len(features) - by_group.ngroups
    explained = (by_group.transform("mean").var() / features.var()).clip(upper=1 - 1e-15)
    ratio = explained / (1 - explained) * within / max(between, 1)
    table["p", ""] = fdtrc(between, within, ratio) if between and within else np.nan
    return table
