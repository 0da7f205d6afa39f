"""The covariates by which a stage's effects are described."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import did_you_mean
from bjq_py.checks.phrases import either, show
from bjq_py.checks.redundancy import redundant
from bjq_py.inference.effects.projection import project
from bjq_py.inference.scoring.stage_scores import ESTIMATES, StageScores
from bjq_py.nuisance.cross_fit import CrossFit
from bjq_py.nuisance.heterogeneity import LEAST_ON_AN_ARM
from bjq_py.nuisance.means import pool_repeats
from bjq_py.trial.covariates.encoding import Variable
from bjq_py.trial.stage import as_names


@dataclass(frozen=True)
class StageCovariates:
    """The history of those who reached a stage in time: as recorded, and as features."""

    variables: Sequence[Variable]
    recorded: Floats
    features: pd.DataFrame

    @classmethod
    def of(cls, cross_fit: CrossFit, k: int) -> "StageCovariates":
        """For stage k."""
        training = cross_fit.training
        before_horizon = training.trial.timelines[k].start < training.objective.cutoff
        features = training.outcome_blind[k].features[before_horizon]
        return cls(training.histories[k].variables, training.recorded[k][before_horizon], features)

    def named(self, names: Sequence[Hashable] | None) -> list[tuple[Variable, Floats]]:
        """Each variable, with its recorded values. By default all."""
        known = {each.name: (each, self.recorded[:, j]) for j, each in enumerate(self.variables)}
        wanted = list(dict.fromkeys(known if names is None else as_names(names)))
        for name in wanted:
            if name not in known:
                raise ValueError(
                    f"{show(name)} is not a covariate at this stage.{did_you_mean(name, known)} If "
                    "it was known before the decision, list it among "
                    + either("the Trial's covariates", "--covariates")
                    + "."
                )
        return [known[name] for name in wanted]

    def project(
        self,
        stage: StageScores,
        arm: int,
        other: int,
        names: Sequence[Hashable] | None,
        confidence: float,
    ) -> pd.DataFrame:
        """The regression of one arm's gain over another, by term."""
        terms = [name for each in self.named(names) for name in _terms(*each)]
        rows: Bools = stage.available[:, arm] & stage.available[:, other]
        for _, column in self.named(names):
            rows &= ~np.isnan(column)
        X = self.features.loc[rows, terms].to_numpy()
        kept = ~np.logical_or(*redundant(X)) if len(X) else np.zeros(len(terms), dtype=bool)
        gains = stage.scores[:, :, rows, arm] - stage.scores[:, :, rows, other]
        if kept.sum() + 1 > rows.sum() / 2:
            raise ValueError(
                f"{len(terms)} terms are too many for the {rows.sum()} patients who have them all. "
                "Name fewer."
            )
        design = np.broadcast_to(X[:, kept], (gains.shape[1], len(X), kept.sum()))
        sample = stage.timeline.sample.take(rows)
        found = pool_repeats([project(each, design, sample) for each in gains])
        value, margin = found.value, found.margin((1 - confidence) / 2)
        table = np.full((len(terms) + 1, len(ESTIMATES)), np.nan)
        table[np.r_[True, kept]] = np.column_stack(
            [value, found.std_error, value - margin, value + margin, found.p_value()]
        )
        table[1:][_too_rare(X, stage.weights[rows][:, [arm, other]] > 0, sample.cluster)] = np.nan
        table[np.isnan(table).any(axis=1)] = np.nan
        return pd.DataFrame(table, ["(intercept)", *terms], ESTIMATES).assign(n=len(X))


def _terms(variable: Variable, column: Floats) -> list[str]:
    names = variable.feature_names
    if len(names) > 1:
        names.pop(np.bincount(column[~np.isnan(column)].astype(int), minlength=1).argmax())
    return names


def _too_rare(X: Floats, seen: Bools, cluster: Ints) -> Bools:
    """By column, whether an arm has outcomes from hardly any clusters on one side of its mean."""
    above = X.mean(axis=0) < X
    counts = [
        [len(np.unique(cluster[own & rows])) for rows in side.T]
        for side in (above, ~above)
        for own in seen.T
    ]
    return np.min(counts, axis=0) < LEAST_ON_AN_ARM
