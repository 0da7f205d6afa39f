"""Values, paired differences and their intervals, from each patient's held-out scores."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bjq_py.inference.scoring.balance import balance_table, overlap_table
from bjq_py.inference.scoring.stability import warn_if_unstable
from bjq_py.inference.value.held_out import HeldOut
from bjq_py.inference.value.result import Evaluation
from bjq_py.nuisance.diagnostics.assumptions import check_fitted_propensity
from bjq_py.nuisance.few_events import ObservedRewards, effective_size, warn_of_few_events
from bjq_py.nuisance.means import estimate_repeated


def summarise(held_out: HeldOut, confidence: float, reference: Hashable | None) -> Evaluation:
    """Build the result. The strategies are the regime, the fixed ones and the arms as observed."""
    training = held_out.cross_fit.training
    objective, sample = training.objective, training.trial.sample
    strategies, tail = pd.Index(held_out.strategies, name="strategy"), (1 - confidence) / 2
    for k, stage in enumerate(held_out.stages):
        check_fitted_propensity(training, k, held_out.cross_fit.imputations[0][k], stage.propensity)
    means, direction = (
        estimate_repeated(held_out.scores, sample).value,
        objective.direction,
    )
    slopes = np.array([objective.q_slope(mean) for mean in means])
    linearised, dependence = held_out.scores * slopes, held_out.dependence * slopes[0] ** 2
    own = estimate_repeated(linearised, sample, dependence * (strategies == strategies[0]))
    paired = estimate_repeated(linearised[..., :1] - linearised, sample, dependence)
    value, weights = objective.q_value(means), held_out.weights * sample.weight[:, None]
    effective_n, seen = pd.Series(effective_size(weights), strategies), ObservedRewards.of(training)
    # Margins come in two rows: toward a worse result, and toward a better one.
    unseen, scarce = seen.unseen_margins(weights, tail)
    unseen *= abs(slopes)
    warn_of_few_events(strategies[scarce], objective)
    margins, same = np.maximum(own.margin(tail), unseen), np.logical_and.reduce(held_out.same_arms)
    # What the standard errors miss adds to a difference's variance, unless the arms are the same.
    missed = margins**2 - own.margin(tail) ** 2
    missed = (missed[:, :1] + missed[::-1]) * ~same
    paired_margins = np.sqrt(paired.margin(tail) ** 2 + missed)
    if unseen.any():
        limits = np.array(seen.limits) - [sum(each.max() for each in training.costs), 0]
        room = abs(objective.q_value(limits)[:, None] - value)
        margins = np.where(unseen.any(axis=0), np.minimum(margins, room), margins)
    (below, above), (paired_below, paired_above) = (
        each[:: int(direction)] for each in (margins, paired_margins)
    )
    difference = value[0] - value
    table = pd.DataFrame(
        {
            "value": value,
            "std_error": own.std_error,
            "low": value - below,
            "high": value + above,
            "difference": difference,
            "difference_std_error": paired.std_error,
            "difference_low": difference - paired_below,
            "difference_high": difference + paired_above,
            "effective_n": effective_n,
        },
        index=strategies,
    )
    # The gain is the least of several. It is above a bound only if all are, so the lower end needs
    # no correction. The upper end gets Bonferroni's.
    gains, fixed = difference * direction, slice(1, -1)
    low = (gains - paired_margins[0])[fixed].min()
    high = (gains + np.sqrt(paired.margin(tail / len(gains[fixed])) ** 2 + missed[1]))[fixed].min()
    stages = pd.RangeIndex(1, len(held_out.stages) + 1, name="stage")
    smallest = pd.DataFrame(
        [stage.smallest_probabilities for stage in held_out.stages],
        stages,
        ["treatment", "follow_up"],
    )
    warn_if_unstable(table["effective_n"], smallest, training.design.censoring)
    recommended = held_out.recommended.rename_axis(columns="stage")
    return Evaluation(
        table=table,
        scores=pd.DataFrame(
            direction * held_out.scores.mean(axis=(0, 1)), recommended.index, strategies
        ),
        best_fixed=strategies[fixed][gains[fixed].argmin()],
        gain=float(gains[fixed].min()),
        gain_interval=(float(low), float(high)),
        same_as=next(iter(strategies[fixed][same[fixed]]), None),
        balance=balance_table(training, held_out.cross_fit.imputations[0], held_out.propensity),
        overlap=overlap_table(training, held_out.propensity),
        smallest_chances=smallest,
        recommendations=recommended,
        objective=objective,
        confidence=confidence,
        _linearised=linearised[..., 0],
        held_out=held_out,
        reference=reference,
        trimmed=held_out.cross_fit.trimmed,
        settings=held_out.cross_fit.settings,
        fixed_in_each_fold=bool(held_out.same_arms[:, fixed].any(axis=1).all()),
    )
