"""The table of effect modifiers, and the test of whether the effect varies at all."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.inference.scoring.stage_scores import ESTIMATES, StageScores, as_effects
from bjq_py.nuisance.heterogeneity import (
    Modification,
    Multipliers,
    PairScores,
    adjusted_p_values,
    overall_p_value,
)
from bjq_py.nuisance.shapes import shapes_of
from bjq_py.trial.covariates.encoding import Variable

_N_DRAWS = 3999
_COLUMNS = ["direction", "contrast", *ESTIMATES, "adjusted_p_value", "arm", "reference", "n"]


@dataclass(frozen=True)
class Direction:
    """The ``kind`` of a ``Shape``, the values or the level that it is ``at``, and its sign."""

    kind: str
    at: tuple[Any, ...]
    rises: bool

    @classmethod
    def of(cls, found: Modification, variable: Variable) -> "Direction":
        """With a category's level in place of its position."""
        at = found.shape.at if variable.levels is None else (variable.levels[int(*found.shape.at)],)
        return cls(found.shape.kind, at, found.slope > 0)

    def in_words(self) -> tuple[str, str]:
        """Where the arm does better against the reference, and whom the estimate compares."""
        at, rises = list(map(_short, self.at)), self.rises
        if self.kind == "trend":
            return f"more benefit when {'higher' if rises else 'lower'}", f"{at[1]} against {at[0]}"
        if self.kind == "curve":
            where = "at both ends" if rises else "in the middle"
            return f"more benefit {where}", f"{at[0]} and {at[2]} against {at[1]}"
        if self.kind == "step":
            return f"more benefit {'above' if rises else 'up to'} {at[0]}", "above against the rest"
        return (
            f"{'more' if rises else 'less'} benefit if {at[0]}",
            "those against the rest",
        )


def _short(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:z.4g}" if abs(value) < 1e4 else f"{value:.0f}"


def find_modifiers(
    stage: StageScores,
    covariates: Sequence[tuple[Variable, Floats]],
    reference: int,
    confidence: float,
    seed: int,
) -> tuple[pd.DataFrame, dict[Hashable, Direction], float]:
    """One row for each covariate, the strongest first; their directions; the overall p-value."""
    pairs = list(_pairs(stage, reference))
    n_deviations = len(pairs[0].deviations) if pairs else 0
    multipliers = Multipliers(stage.timeline.sample, n_deviations, _N_DRAWS, seed)
    # Weights give the overall test more power. They would tie a covariate to those that they
    # depend on, so each covariate's own row has none.
    weighted = [replace(pair, precision=_precision(stage, pair)) for pair in pairs]
    rows, tested, directions, overall = [], {}, {}, []
    for j, (variable, column) in enumerate(covariates):
        recorded = ~np.isnan(column)
        shapes = shapes_of(column[recorded], variable.levels is not None)
        rows.append({"direction": "cannot be tested", "contrast": "", "n": recorded.sum()})
        if found := multipliers.modification(shapes, recorded, pairs):
            directions[variable.name] = direction = Direction.of(found, variable)
            tested[j], rows[j] = found, _row(found, direction, stage.timeline.arms, confidence)
        if found := multipliers.modification(shapes, recorded, weighted):
            overall.append(found)
    for j, adjusted in zip(tested, adjusted_p_values(list(tested.values())), strict=True):
        rows[j]["adjusted_p_value"] = adjusted
    names = pd.Index(
        [variable.name for variable, _ in covariates], name="covariate", tupleize_cols=False
    )
    table = pd.DataFrame(rows, names, _COLUMNS, dtype=object)
    table = table.astype(dict.fromkeys([*ESTIMATES, "adjusted_p_value"], float) | {"n": int})
    order = np.argsort(
        [-tested[j].statistic if j in tested else np.inf for j in range(len(rows))], kind="stable"
    )
    p_value = overall_p_value(overall) if overall else np.nan
    return as_effects(table.iloc[order], stage.objective), directions, p_value


def _pairs(stage: StageScores, reference: int) -> Iterator[PairScores]:
    """Every two arms that were open together, so that the reference changes no test."""
    n_repeats, n_imputations = stage.scores.shape[:2]
    by_repeat, by_imputation = stage.scores.mean(axis=1), stage.scores.mean(axis=0)
    mean, deviations = by_repeat.mean(axis=0), [by_repeat[:0]]
    # Their squares add up to the variance between repeats, and to Rubin's between imputations.
    if n_repeats > 1:
        deviations.append((by_repeat - mean) / np.sqrt(n_repeats))
    if n_imputations > 1:
        deviations.append(
            (by_imputation - mean) * np.sqrt((1 + 1 / n_imputations) / (n_imputations - 1))
        )
    spread = np.concatenate(deviations)
    for first, second in combinations(range(mean.shape[1]), 2):
        arm, other = (first, second) if second == reference else (second, first)
        both = stage.available[:, [arm, other]].all(axis=1)
        seen, gains = stage.weights[:, [arm, other]].T > 0, mean[:, arm] - mean[:, other]
        if stage.seen.take(both & (seen[0] | seen[1])).vary:
            yield PairScores((arm, other), gains, seen, spread[..., arm] - spread[..., other])


def _precision(stage: StageScores, pair: PairScores) -> Floats:
    """More for patients in whom an effect would show plainly, and who could well get either arm."""
    chances = stage.propensity[stage.before_horizon][:, pair.arms]
    overlap = 1 / (1 / chances).sum(axis=1)
    # A column of propensities gives only that of the arm received, which must not count.
    known = not np.isnan(overlap[~np.isnan(pair.scores)]).any()
    sensitivity = stage.objective.sensitivity(stage.prognostic_score[..., 0].mean(axis=0))
    return sensitivity * np.nan_to_num(overlap) if known else sensitivity


def _row(
    found: Modification, direction: Direction, arms: list[Any], confidence: float
) -> dict[str, Any]:
    gainers, contrast = direction.in_words()
    margin = found.margin(confidence)
    figures = (
        found.slope,
        found.std_error,
        found.slope - margin,
        found.slope + margin,
        found.p_value,
    )
    return dict(zip(ESTIMATES, figures, strict=True)) | {
        "direction": gainers, "contrast": contrast, "n": found.n,
        "arm": arms[found.arms[0]], "reference": arms[found.arms[1]],
    }  # fmt: skip
