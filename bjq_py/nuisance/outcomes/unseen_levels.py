"""Predict a level that an arm never had as the mix of the levels that it did have.

Left alone, a model takes it for whichever level happens to be its reference.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.schema.kinds import Sizes, integers, numbers
from bjq_py.schema.records import saved


def _names_features(unseen_level_map: "UnseenLevelMap", sizes: Sizes) -> str | None:
    known = np.isin(unseen_level_map.absent, range(sizes["features"])).all()
    return None if known else "names an unknown feature"


@saved(
    "stand_in", check=_names_features, absent=integers("absent"), mix=numbers("absent", "features")
)
@dataclass(frozen=True)
class UnseenLevelMap:
    """For each ``absent`` indicator, the ``mix`` of the other indicators that replaces it."""

    absent: Ints
    mix: Floats

    @classmethod
    def of(cls, names: Sequence[Hashable], X: Floats, weight: Floats) -> "UnseenLevelMap":
        """From the features of one arm's patients."""
        absent, mixes = list[int](), list[Floats]()
        for block in _categories(tuple(names)):
            shares = weight @ X[:, block] / (weight.sum() or 1)
            if np.isclose(shares.sum(), 1) and not shares.all():
                mix = np.zeros(len(names))
                mix[block] = shares
                absent += [j for j in block if not mix[j]]
                mixes += [mix] * (len(absent) - len(mixes))
        return cls(np.array(absent, dtype=np.int64), np.reshape(mixes, (len(absent), len(names))))

    def apply(self, X: Floats) -> Floats:
        """The features with the absent levels replaced."""
        if not X[:, self.absent].any():
            return X
        replaced = X + X[:, self.absent] @ self.mix
        replaced[:, self.absent] = 0
        return replaced


@lru_cache(maxsize=16)
def _categories(names: tuple[Hashable, ...]) -> list[list[int]]:
    """The positions of each run of three or more features written "covariate=level"."""
    runs = groupby(range(len(names)), lambda j: str(names[j]).partition("=")[:2])
    return [block for (_, sign), run in runs if len(block := list(run)) > 2 and sign]
