"""How the groups that a regime makes differ at baseline."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from bjq_py.arrays import Ints
from bjq_py.trial.covariates.encoding import Variable


def compare_groups(features: pd.DataFrame, group: pd.Series) -> pd.DataFrame:
    """Each feature's ``mean`` and ``sd`` by group, and the ``p`` of a one-way analysis of variance.

    The groups are made from the features, so ``p`` ranks the features and tests nothing.
    """
    by_group = features.groupby(group.to_numpy())
    table = pd.concat({"mean": by_group.mean().T, "sd": by_group.std().T}, axis=1)
    between = by_group.ngroups - 1
    within = len(features) - by_group.ngroups
    explained = (by_group.transform("mean").var() / features.var()).clip(upper=1 - 1e-15)
    ratio = explained / (1 - explained) * within / max(between, 1)
    table["p", ""] = fdtrc(between, within, ratio) if between and within else np.nan
    return table


def telling_variables(
    variables: Sequence[Variable], features: pd.DataFrame, group: Ints
) -> list[int]:
    """The variables' positions, by how far they set the groups apart. -1 is in no group."""
    if len(np.unique(group[group >= 0])) < 2 or features.empty:
        return []
    p_values = compare_groups(features[group >= 0], pd.Series(group[group >= 0]))["p", ""]
    owners = np.repeat(range(len(variables)), [len(each.feature_names) for each in variables])
    return list(dict.fromkeys(owners[np.argsort(p_values.to_numpy(), kind="stable")].tolist()))
