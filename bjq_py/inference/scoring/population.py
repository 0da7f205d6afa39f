"""Effects for the treated, or for the patients who could have had either arm.

Each population weights a patient by a tilt h of the two propensity scores. With R for the weighted
residual of the AIPW score, and d for the derivative of h by the score of the arm received,

    an arm's mean = sum(d Q + h R) / sum(d)

The mean of d is h, and d in its place allows for the scores having been estimated. See
docs/methods.md, "Populations".
"""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.checks.phrases import setting
from bjq_py.checks.settings import check_choice
from bjq_py.inference.scoring.stage_scores import StageScores

Population = Literal["all", "treated", "overlap"]

# It avoids a division by 0 for a patient who had one of the arms closed.
_LEAST_TILT = 1e-12


def check_population(population: Population) -> None:
    """Require the name of a population."""
    check_choice(setting("population"), population, get_args(Population))


def tilt_of(stage: StageScores, population: Population, arm: int, reference: int) -> Floats:
    """Each patient's weight in the population, with a mean of 1 over those who had both arms."""
    both_open = stage.available[:, [arm, reference]].all(axis=1)
    if population == "all" or not both_open.any():
        return np.ones(len(stage.weights))
    tilts, _ = _tilts_and_derivatives(stage, population, arm, reference)
    tilt = np.maximum(tilts.mean(axis=(0, 1)), _LEAST_TILT)
    return tilt / np.average(tilt, weights=stage.timeline.sample.weight * both_open)


def in_population(
    stage: StageScores, population: Population, arm: int, reference: int
) -> StageScores:
    """The scores of two arms, with weights under which their means are the population's."""
    both_open = stage.available[:, [arm, reference]].all(axis=1)
    if population == "all" or not both_open.any():
        return stage
    sample = stage.timeline.sample
    tilts, derivatives = _tilts_and_derivatives(stage, population, arm, reference)
    tilt = tilt_of(stage, population, arm, reference)

    scores = stage.scores.copy()
    total = derivatives @ sample.weight
    for own in (arm, reference):
        q = stage.expected[..., own]
        numerator = derivatives * q + tilts * np.nan_to_num(stage.scores[..., own] - q)
        mean = (numerator @ sample.weight / total)[..., None]
        # The mean, plus each patient's influence on it, for weights that have the mean 1.
        mean_derivative = total[..., None] / (sample.weight @ both_open)
        influence = (numerator - derivatives * mean) / mean_derivative
        scores[..., own] = np.where(stage.available[:, own], mean + influence / tilt, np.nan)
    return replace(stage.weighted(tilt), scores=scores, tilt=tilt)


def population_in_words(population: Population, arm: str, reference: str = "") -> str:
    """Whom an effect of the arm over a reference is for, as the end of "This is for ..."."""
    if population == "treated":
        return f"the patients who got {arm}"
    if population == "overlap":
        either = f"{arm} or {reference}" if reference else "either arm"
        return f"the overlap population: patients weighted by how likely they were to get {either}"
    return "all the patients"


def _tilts_and_derivatives(
    stage: StageScores, population: Population, arm: int, reference: int
) -> tuple[Floats, Floats]:
    """H and d, by repeat, imputation and patient. They are 0 where either arm is closed.

    treated:  h = p,                 d = 1{A = arm}
    overlap:  h = p r / (p + r),     d = (r^2 1{A = arm} + p^2 1{A = reference}) / (p + r)^2
    """
    both_open = stage.available[:, [arm, reference]].all(axis=1)
    propensity = stage.complete_propensity
    if np.isnan(propensity[..., both_open, :][..., [arm, reference]]).any():
        raise ValueError(
            "With three or more arms, "
            + setting("population", population)
            + " needs the propensity score of each, which a column does not give. Pass "
            + setting("propensity", "auto")
            + "."
        )
    p = np.where(both_open, propensity[..., arm], 1.0)
    r = np.where(both_open, propensity[..., reference], 1.0)
    on_arm = stage.timeline.arm == arm
    on_reference = stage.timeline.arm == reference
    if population == "treated":
        tilts = p
        derivatives = on_arm * np.ones_like(p)
    else:
        tilts = p * r / (p + r)
        derivatives = (r**2 * on_arm + p**2 * on_reference) / (p + r) ** 2
    # A patient who left untreated counts by the arm that they might have got.
    derivatives = np.where(stage.timeline.arm < 0, tilts, derivatives)
    return tilts * both_open, derivatives * both_open
