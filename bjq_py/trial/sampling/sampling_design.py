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

    If the analysis is ``within_clusters``, a covariate names the cluster. A model must then have
    seen a patient's cluster to adjust for it, so folds split the clusters. Variances never do.
    """

    patient: Ints
    cluster: Ints
    weight: Floats
    clustered: bool = False
    stratum: Ints | None = None
    within_clusters: bool = False

    @classmethod
    def of(
        cls, patient: Ints, cluster: Ints | None = None, weight: Floats | None = None
    ) -> "SamplingDesign":
        """The design of patients with these numbers, in clusters under any codes."""
        if weight is None:
            weight = np.ones(len(patient))
        if cluster is None:
            return cls(patient=patient, cluster=patient, weight=weight)
        # Clusters are numbered in the order of their first patients.
        cluster_by_patient = pd.factorize(cluster[np.argsort(patient)])[0]
        return cls(
            patient=patient, cluster=cluster_by_patient[patient], weight=weight, clustered=True
        )

    @property
    def order(self) -> Ints:
        """The rows, sorted by patient."""
        return np.argsort(self.patient, kind="stable")

    @property
    def cluster_for_models(self) -> Ints | None:
        """The clusters, or None if the patients are independent given their covariates."""
        return self.cluster if self.clustered and not self.within_clusters else None

    @property
    def fold_unit(self) -> Ints:
        """Each row's cluster or patient, whichever a fold must keep whole."""
        return self.patient if self.within_clusters else self.cluster

    def take(self, which: Bools | Ints) -> "SamplingDesign":
        """Select rows."""
        return SamplingDesign(
            patient=self.patient[which],
            cluster=self.cluster[which],
            weight=self.weight[which],
            clustered=self.clustered,
            stratum=None if self.stratum is None else self.stratum[which],
            within_clusters=self.within_clusters,
        )

    def censored(self, value: Floats, exact: Bools | None = None) -> Censored:
        """These rows' values as a model takes them. By default none is censored."""
        status = np.ones(len(value), dtype=np.int8) if exact is None else exact.astype(np.int8)
        return Censored(value, status, self.weight, self.cluster_for_models)

    def deal(self, n_folds: int, seed: int, factors: Iterable[np.ndarray] = ()) -> Ints:
        """Each row's random fold. The folds share out the factors and the strata.

        The units of ``fold_unit`` are sorted, and dealt in turn like cards. A cluster counts as its
        first patient. The last factor sorts first, and the stratum last.
        """
        if self.within_clusters:
            factors = [self.cluster, *factors]
        if self.stratum is not None:
            factors = [self.stratum, *factors]
        order = self.order
        _, first, unit = np.unique(self.fold_unit[order], return_index=True, return_inverse=True)
        tie_breaker = np.random.default_rng(seed).permutation(len(first))
        keys = [factor[order[first]] for factor in factors]
        turn = np.argsort(np.lexsort([tie_breaker, *keys]))
        return turn[unit][np.argsort(order)] % n_folds

    def draw(self, m: int, rng: np.random.Generator) -> Ints:
        """The rows of whole clusters drawn with replacement, about m patients in all."""
        order = np.lexsort((self.patient, self.cluster))
        _, first, size = np.unique(self.cluster[order], return_index=True, return_counts=True)
        n_clusters = len(size)
        # A variance between clusters needs two.
        n_drawn = max(round(m * n_clusters / len(order)), 2)
        drawn = rng.integers(n_clusters, size=n_drawn)
        sizes = size[drawn]
        first_in_resample = np.cumsum(sizes) - sizes
        place_in_cluster = np.arange(sizes.sum()) - np.repeat(first_in_resample, sizes)
        return order[np.repeat(first[drawn], sizes) + place_in_cluster]


def number_rows(n_rows: int, keys: Iterable[Callable[[Ints], np.ndarray]]) -> Ints:
    """Each row's place when sorted by the keys. A key is asked only for the rows that still tie."""
    # Rows that tie so far form a group, and all have the place of its first.
    place = np.zeros(n_rows, dtype=np.int64)
    tied = np.arange(n_rows)
    for key in keys:
        values = np.nan_to_num(key(tied), nan=-np.inf)
        order = np.lexsort((values, place[tied]))
        tied = tied[order]
        # This key splits each group into runs of equal values.
        starts_group = _starts_run(place[tied])
        starts_run = starts_group | _starts_run(values[order])
        position = np.arange(len(tied))
        start_of_group = np.maximum.accumulate(position * starts_group)
        start_of_run = np.maximum.accumulate(position * starts_run)
        place[tied] += start_of_run - start_of_group
        ends_run = np.r_[starts_run[1:], True]
        tied = tied[~(starts_run & ends_run)]
        if not len(tied):
            break
    return np.argsort(np.argsort(place, kind="stable"))


def _starts_run(values: np.ndarray) -> Bools:
    """Mark each value that differs from the one before."""
    return np.r_[True, values[1:] != values[:-1]]
