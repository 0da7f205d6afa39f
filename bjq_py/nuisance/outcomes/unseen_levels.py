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
    """For each ``absent`` indicator, the ``mix`` of the other indicators that replaces it.

    ``absent`` has positions among the features, and ``mix`` is by absent indicator and feature.
    """

    absent: Ints
    mix: Floats

    @classmethod
    def of(cls, names: Sequence[Hashable], X: Floats, weight: Floats) -> "UnseenLevelMap":
        """Find the levels that the patients of one arm lack. The others have a ``weight`` of 0."""
        absent: list[int] = []
        mixes: list[Floats] = []
        for indicators in _categories(tuple(names)):
            shares = weight @ X[:, indicators] / (weight.sum() or 1)
            # A category's indicators add up to 1. Other columns may only be named like them.
            if not np.isclose(shares.sum(), 1):
                continue
            mix = np.zeros(len(names))
            mix[indicators] = shares
            for j in indicators:
                if mix[j] == 0:
                    absent.append(j)
                    mixes.append(mix)
        return cls(np.array(absent, dtype=np.int64), np.reshape(mixes, (len(absent), len(names))))

    def apply(self, X: Floats) -> Floats:
        """The features X, with each absent level replaced by its mix."""
        if not X[:, self.absent].any():
            return X
        replaced = X + X[:, self.absent] @ self.mix
        replaced[:, self.absent] = 0
        return replaced


@lru_cache(maxsize=16)
def _categories(names: tuple[Hashable, ...]) -> list[list[int]]:
    """The positions of each run of three or more features written "covariate=level"."""
    categories = []
    runs = groupby(range(len(names)), key=lambda j: str(names[j]).partition("=")[:2])
    for (_, equals_sign), run in runs:
        positions = list(run)
        if equals_sign and len(positions) > 2:
            categories.append(positions)
    return categories
