"""Doubly robust survival curves under a regime and under the fixed strategies."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.isotonic import isotonic_regression

from bjq_py.arrays import Floats
from bjq_py.checks.phrases import show
from bjq_py.checks.warning import located
from bjq_py.inference.policies import Policy
from bjq_py.inference.value.held_out import HeldOut
from bjq_py.inference.value.policy_predictions import PolicyPredictions
from bjq_py.nuisance.cross_fit import Fold
from bjq_py.nuisance.few_events import effective_size
from bjq_py.nuisance.means import Estimate, estimate_mean, estimate_repeated, pool_repeats
from bjq_py.nuisance.policy_scorer import PolicyScorer
from bjq_py.survival.censored import AT_HORIZON
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.survival import Incidence, SurvivalAt
from bjq_py.trial.trial import Trial

_N_TIMES, _TIMES_SHOWN = 20, 4


@dataclass(frozen=True, repr=False, eq=False)
class SurvivalCurves:
    """The curve under the regime and under each fixed strategy. It prints as text.

    Attributes
    ----------
    table : DataFrame
        Indexed by strategy and time, with the ``estimate``, its ``std_error``, and a pointwise band
        from ``low`` to ``high``.
    quantity : str
        What the curves show.
    at_start : float
        Their value at time 0.
    confidence : float
    """

    table: pd.DataFrame
    quantity: str
    at_start: float
    confidence: float

    def __repr__(self) -> str:
        times = self.table.index.unique("time")
        text = self.table.map("{:.2f}".format)
        cells = text["estimate"] + " (" + text["low"] + " to " + text["high"] + ")"
        shown = pd.DataFrame(
            {
                f"at {time:.4g}": cells.xs(time, level="time")
                for time in times[:: -len(times) // _TIMES_SHOWN][::-1]
            }
        ).rename_axis(None)
        heading = f"Held-out {self.quantity}, with {100 * self.confidence:g}% intervals:"
        return f"{heading}\n{textwrap.indent(shown.to_string(), '  ')}"


def survival_curves(
    held_out: HeldOut, times: ArrayLike | None, confidence: float
) -> SurvivalCurves:
    """Fit each fold's models again, and score its regime and the fixed strategies at each time."""
    cross_fit, objective, trial = (
        held_out.cross_fit,
        held_out.cross_fit.training.objective,
        held_out.cross_fit.training.trial,
    )
    grid, quantity, at_start = (
        _read_times(times, objective.cutoff),
        "chance of being event-free",
        1.0,
    )
    at_time: Callable[[float], Objective] = SurvivalAt
    if isinstance(objective, Incidence):
        at_time, at_start = partial(Incidence, cause=objective.cause), 0.0
        quantity = f"cumulative incidence of cause {show(objective.cause)}"
    moments = _past_decisions(grid, trial, objective.cutoff)
    objectives = list(map(at_time, _on_recorded(moments, trial.follow_up.end)))
    # The evaluation gave these folds' warnings already.
    with located(ignore=(Warning,)):
        task = partial(_score_fold, held_out.predictions, list(held_out.fixed.values()), objectives)
        results = cross_fit.run(task)
    # The regime's variance is raised in the same proportion as that of its value.
    variance = estimate_repeated(held_out.scores[..., :1], trial.sample).std_error[0] ** 2
    inflation, tables = held_out.dependence / variance if variance else 0.0, {}
    for j, strategy in enumerate(held_out.strategies[:-1]):
        scores, weights = (
            cross_fit.gather([[fold[part][..., j] for fold in folds] for folds in results])
            for part in (0, 1)
        )
        repeats = [estimate_mean(each.swapaxes(0, 1), trial.sample) for each in scores]
        found = pool_repeats(repeats, (j == 0) * inflation * repeats[0].std_error ** 2)
        found = replace(found, value=objectives[0].q_value(found.value))
        sizes = effective_size(weights.mean(axis=0) * trial.sample.weight[:, None])
        tables[strategy] = _curve(found, sizes, not at_start, confidence).set_axis(grid)
    table = pd.concat(tables, names=["strategy", "time"])
    return SurvivalCurves(table, quantity, at_start, confidence)


def _read_times(times: ArrayLike | None, horizon: float) -> Floats:
    if times is None:
        return horizon * np.arange(1, _N_TIMES + 1) / _N_TIMES
    given = np.ravel(times)
    if not (len(given) and given.dtype.kind in "iuf" and ((given > 0) & (given <= horizon)).all()):
        raise ValueError(
            f"times must be numbers above 0 and at most the horizon, {show(horizon)}. For later "
            "ones, evaluate with a later horizon."
        )
    return np.unique(given.astype(float))


def _past_decisions(times: Floats, trial: Trial, horizon: float) -> Floats:
    """Just after a decision, the models know that reaching it was not the event."""
    starts = np.concatenate([timeline.start for timeline in trial.timelines])
    on_one = [(abs(starts - t) <= AT_HORIZON * t).any() for t in times]
    return np.minimum(times * (1 + 4 * AT_HORIZON * np.array(on_one)), horizon)


def _on_recorded(times: Floats, recorded: Floats) -> list[float]:
    """A time that differs from some patients' only by rounding is put just on them."""
    return [float(recorded[abs(recorded - t) <= AT_HORIZON * t].max(initial=0) or t) for t in times]


def _score_fold(
    advice: list[list[PolicyPredictions]],
    fixed: list[Policy],
    objectives: Sequence[Objective],
    fold: Fold,
) -> tuple[Floats, Floats]:
    """Scores by held-out patient, imputation, time and strategy, and the first's weights."""
    policies, by_imputation = [advice[fold.repeat][fold.number].policy, *fixed], []
    for stages in (scorer.stages for scorer in fold.scorers):
        out, by_time = stages[0].held_out, []
        for objective in objectives:
            scorer = PolicyScorer([stage.until(objective) for stage in stages])
            values = map(scorer.value, policies)
            by_time.append([(value.score[out], value.weight[out]) for value in values])
        by_imputation.append(by_time)
    scores, weights = np.transpose(by_imputation, (3, 4, 0, 1, 2))
    return scores, weights[:, 0]


def _curve(found: Estimate, sizes: Floats, rising: bool, confidence: float) -> pd.DataFrame:
    """The nearest monotone curve from 0 to 1, with Wilson's interval at each time."""
    share = isotonic_regression(found.value, y_min=0, y_max=1, increasing=rising)
    spread = share * (1 - share)
    # With hardly any events a standard error says little, and the number followed takes over.
    telling = (sizes * spread >= 5) & (found.std_error > 0)
    n = np.divide(spread, found.std_error**2, out=np.maximum(sizes, 1e-9), where=telling)
    room = found.critical((1 - confidence) / 2) ** 2 / n
    centre, margin = share + room / 2, np.sqrt(room * spread + room**2 / 4)
    low, high = np.clip((centre + np.array([[-1], [1]]) * margin) / (1 + room), 0, 1)
    return pd.DataFrame({"estimate": share, "std_error": found.std_error, "low": low, "high": high})
