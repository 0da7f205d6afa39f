"""A history as the terms of a linear model, with nothing selected and nothing shrunk.

The linear adjustment and the check of imbalance both regress on these (docs/methods.md, "Many weak
confounders").
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from bjq_py.arrays import Bools, Floats
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.training import Training

# An indicator of half the patients then has a standard deviation of 1, as a number has.
_INDICATOR_SCALE = 2.0
# A number that agrees less than this with its normal scores is skewed, and gets a second term.
_SKEWED_BELOW = 0.97
# That term is cut at these quantiles, so that no outlier is extrapolated to.
_RANGE = (0.005, 0.995)


@dataclass(frozen=True)
class LinearTerms:
    """The centred ``values`` by patient and term, and by term its covariate and its kind."""

    values: Floats
    covariates: list[Hashable]
    is_normal_score: Bools

    @classmethod
    def of(cls, training: Training, k: int, patients: StageFeatures) -> "LinearTerms":
        """An indicator for each level and gap. Normal scores for a number, and itself if skewed."""
        variables = training.histories[k].variables
        names = [variable.name for variable in variables for _ in variable.feature_names]
        columns = list(zip(names, patients.features.to_numpy().T, strict=True))
        columns += training.gap_indicators(k).items()
        sample = training.trial.timelines[k].sample
        numbers = [variable.name for variable in variables if variable.levels is None]
        if sample.within_clusters and training.trial.cluster in numbers:
            # A site's number is only its name.
            sites = np.unique(sample.cluster)
            columns += [(training.trial.cluster, 1.0 * (sample.cluster == j)) for j in sites]

        terms = []
        for name, column in columns:
            is_highest = column == column.max()
            if is_highest.all():
                continue
            if (is_highest | (column == column.min())).all():
                terms.append((_INDICATOR_SCALE * (is_highest - is_highest.mean()), name, False))
                continue
            scores = _standardised(ndtri(rankdata(column) / (len(column) + 1)))
            terms.append((scores, name, True))
            within_range = column.clip(*np.quantile(column, _RANGE))
            if np.ptp(within_range) > 0:
                raw = _standardised(within_range)
                if np.mean(raw * scores) < _SKEWED_BELOW:
                    terms.append((raw, name, False))
        return cls(
            values=np.reshape([term[0] for term in terms], (len(terms), len(sample.weight))).T,
            covariates=[term[1] for term in terms],
            is_normal_score=np.array([term[2] for term in terms], dtype=bool),
        )

    def strongest(self, count: int, responses: Floats, rows: Bools) -> "LinearTerms":
        """At most so many terms: those most correlated with a column of responses in some rows."""
        if len(self.covariates) <= count:
            return self
        X = self.values[rows] - self.values[rows].mean(axis=0)
        Y = responses[rows] - responses[rows].mean(axis=0)
        lengths = np.outer(np.linalg.norm(X, axis=0), np.linalg.norm(Y, axis=0))
        correlation = abs(X.T @ Y) / np.maximum(lengths, 1e-300)
        # Rounded, so that the order of the rows cannot break a tie.
        strength = correlation.max(axis=1).round(10)
        kept = np.sort(np.argsort(-strength, kind="stable")[:count])
        covariates = [self.covariates[j] for j in kept]
        return LinearTerms(self.values[:, kept], covariates, self.is_normal_score[kept])


def _standardised(values: Floats) -> Floats:
    return (values - values.mean()) / values.std()
