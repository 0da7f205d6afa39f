"""Who is who: the one route by which ids, clusters, strata and weights reach every estimate."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.survival.censored import Censored


@dataclass(frozen=True)
class SamplingDesign:
    """Some rows' patients, clusters, sampling weights and strata of randomization.

    Patients, clusters and strata are numbered by their contents, so whatever is drawn by number is
    the same for any order of the rows. A resample's copies of a patient share their numbers. Unless
    the trial is ``clustered``, each patient is a cluster. With no strata, ``stratum`` is None.
    """

    patient: Ints
    cluster: Ints
    weight: Floats
    clustered: bool = False
    stratum: Ints | None = None

    @classmethod
    def of(
        cls, patient: Ints, cluster: Ints | None = None, weight: Floats | None = None
    ) -> "SamplingDesign":
        """From the patients' numbers, and clusters under any codes."""
        weight = np.ones(len(patient)) if weight is None else weight
        if cluster is None:
            return cls(patient, patient, weight)
        return cls(patient, pd.factorize(cluster[np.argsort(patient)])[0][patient], weight, True)

    @property
    def order(self) -> Ints:
        """The rows, sorted by patient."""
        return np.argsort(self.patient, kind="stable")

    def take(self, which: Bools | Ints) -> "SamplingDesign":
        """Select rows."""
        return SamplingDesign(
            patient=self.patient[which],
            cluster=self.cluster[which],
            weight=self.weight[which],
            clustered=self.clustered,
            stratum=None if self.stratum is None else self.stratum[which],
        )

    def censored(self, value: Floats, exact: Bools | None = None) -> Censored:
        """These rows' values as a model takes them. By default none is censored."""
        status = np.ones(len(value), dtype=np.int8) if exact is None else exact.astype(np.int8)
        return Censored(value, status, self.weight, self.cluster if self.clustered else None)

    def deal(self, n_folds: int, seed: int, factors: Iterable[np.ndarray] = ()) -> Ints:
        """Random folds of whole clusters, each with its share of the factors and of every stratum.

        A cluster counts as its first patient. The last factor sorts first, and the stratum last.
        """
        if self.stratum is not None:
            factors = [self.stratum, *factors]
        order = self.order
        _, first, cluster = np.unique(self.cluster[order], return_index=True, return_inverse=True)
        chance = np.random.default_rng(seed).permutation(len(first))
        turn = np.argsort(np.lexsort((chance, *(each[order[first]] for each in factors))))
        return turn[cluster][np.argsort(order)] % n_folds

    def draw(self, m: int, rng: np.random.Generator) -> Ints:
        """The rows of whole clusters drawn with replacement, about m patients in all."""
        order = np.lexsort((self.patient, self.cluster))
        _, first, size = np.unique(self.cluster[order], return_index=True, return_counts=True)
        drawn = rng.integers(len(size), size=max(round(m * len(size) / len(order)), 2))
        ends = np.cumsum(size[drawn])
        return order[
            np.repeat(first[drawn] + size[drawn] - ends, size[drawn]) + np.arange(ends[-1])
        ]


def number_rows(n_rows: int, keys: Iterable[Callable[[Ints], np.ndarray]]) -> Ints:
    """Each row's place when sorted by the keys. A key is asked only for the rows that still tie."""
    place, tied = np.zeros(n_rows, dtype=np.int64), np.arange(n_rows)
    for key in keys:
        values = np.nan_to_num(key(tied), nan=-np.inf)
        order = np.lexsort((values, place[tied]))
        tied, values, before = tied[order], values[order], place[tied[order]]
        new_group = np.r_[True, before[1:] != before[:-1]]
        new_run = new_group | np.r_[True, values[1:] != values[:-1]]
        group, run = (np.maximum.accumulate(np.arange(len(tied)) * n) for n in (new_group, new_run))
        place[tied] += run - group
        tied = tied[~(new_run & np.r_[new_run[1:], True])]
        if not len(tied):
            break
    return np.argsort(np.argsort(place, kind="stable"))
