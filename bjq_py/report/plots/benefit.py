"""Plots of a regime on held-out patients: calibration, targeting and survival."""

from typing import Any

import numpy as np

from bjq_py.checks.messages import with_range
from bjq_py.inference.policies import REGIME
from bjq_py.inference.scoring.survival_curves import SurvivalCurves
from bjq_py.inference.strategies.result import StrategyComparison
from bjq_py.inference.value.result import Evaluation
from bjq_py.plot_style import GREY, axes, colour, dashes, plain, scale_axis

# More bands than this hide each other, so only the regime's is drawn.
_MOST_BANDS = 3
_ABOVE = {
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1),
    "ncols": 2,
    "frameon": False,
    "fontsize": "small",
}


def plot_calibration(evaluation: Evaluation, stage: int = 1, *, ax: Any = None) -> Any:
    """Draw the held-out benefit against the predicted one, in quarters of the patients.

    Parameters
    ----------
    evaluation : Evaluation
    stage : int, default=1
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, datasets, evaluate, report
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> result = evaluate(QLearner(objective=RestrictedMean(9)), trial, random_state=0)
    >>> ax = report.plot_calibration(result)
    """
    if (found := _checked(evaluation).at_stage(stage).calibration) is None:
        raise ValueError(
            "This regime predicts no outcome under this objective, so it has no calibration. "
            "plot_ranking serves it."
        )
    ax = axes(ax)
    table = found.table
    ax.axhline(0, color=GREY, linewidth=0.5)
    ax.vlines(table["predicted"], table["low"], table["high"], color=colour(0))
    label = f"held out ({100 * found.confidence:g}% intervals)"
    ax.plot(table["predicted"], table["estimate"], "o", color=colour(0), label=label)
    middle = table["predicted"].mean()
    ax.axline((middle, middle), slope=1, color=GREY, linestyle="--", label="as predicted")
    ax.set(xlabel=plain(f"predicted {found.benefit}", 50), ylabel="held-out benefit")
    slope = f"slope {with_range(found.slope, *found.interval)}" if not np.isnan(found.slope) else ""
    ax.set_title(slope, fontsize="medium", pad=22)
    ax.legend(**_ABOVE)
    return ax


def plot_ranking(evaluation: Evaluation, stage: int = 1, *, ax: Any = None) -> Any:
    """Draw the targeting curve (TOC): how far the first-ranked patients' benefit exceeds the mean.

    Parameters
    ----------
    evaluation : Evaluation
    stage : int, default=1
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    References
    ----------
    Yadlowsky S, Fleming S, Shah N, Brunskill E, Wager S (2025). Evaluating treatment prioritization
    rules via rank-weighted average treatment effects. *J Am Stat Assoc* 120(549):38-51.

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, datasets, evaluate, report
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> result = evaluate(QLearner(objective=RestrictedMean(9)), trial, random_state=0)
    >>> ax = report.plot_ranking(result)
    """
    found = _checked(evaluation).at_stage(stage).ranking
    ax = axes(ax)
    table = found.table
    percent = 100 * found.table.index
    label = f"pointwise {100 * found.confidence:g}% intervals"
    ax.fill_between(
        percent, table["low"], table["high"], color=colour(0), alpha=0.2, lw=0, label=label
    )
    ax.plot(percent, table["estimate"], "o-", color=colour(0), markersize=4)
    ax.axhline(0, color=GREY, linestyle="--", label="ranking by chance")
    ax.set(xlabel="% of patients, from the first ranked", xlim=(0, 101))
    ax.set_ylabel(plain(f"{found.benefit}, above its average", 36))
    ax.set_title(
        f"area (RATE) {with_range(found.area, *found.interval)}", fontsize="medium", pad=22
    )
    ax.legend(**_ABOVE)
    return ax


def plot_survival_curves(
    curves: Evaluation | StrategyComparison | SurvivalCurves, *, ax: Any = None
) -> Any:
    """Draw the doubly robust curves under each strategy, with bands.

    With more than three curves, only the regime of an evaluation has its band.

    Parameters
    ----------
    curves : Evaluation or StrategyComparison, or the result of its ``survival_curves``
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, datasets, evaluate, report
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> result = evaluate(QLearner(objective=RestrictedMean(9)), trial, random_state=0)
    >>> ax = report.plot_survival_curves(result.survival_curves())
    """
    if isinstance(curves, StrategyComparison):
        curves = curves.survival_curves()
    elif not isinstance(curves, SurvivalCurves):
        curves = _checked(curves).survival_curves()
    ax = axes(ax)
    strategies = curves.table.groupby(level="strategy", sort=False)
    has_regime = curves.table.index[0][0] == REGIME
    for j, (name, table) in enumerate(strategies, start=0 if has_regime else 1):
        times = np.r_[0, table.index.get_level_values("time")]
        estimate, low, high = (
            np.r_[curves.at_start, table[c]] for c in ("estimate", "low", "high")
        )
        # The fixed strategies follow the regime in the arms' order, and so take the arms' colours.
        shade = colour(j - 1) if j else GREY
        if j == 0 or len(strategies) <= _MOST_BANDS:
            ax.fill_between(times, low, high, color=shade, alpha=0.15, lw=0)
        style = {"color": shade, "linestyle": dashes(j), "lw": 1.2 + (j == 0)}
        ax.plot(times, estimate, label=plain(name), **style)
    label = f"{curves.quantity} (%), with pointwise {100 * curves.confidence:g}% bands"
    if not ax.collections:
        label = f"{curves.quantity} (%)"
    ax.set(xlabel="time since the first decision", ylabel=plain(label, 32), xlim=(0, times[-1]))
    ax.set_ylim(0, 1.02 if curves.at_start else None)
    scale_axis(ax, "y", 100)
    ax.legend(frameon=False, fontsize="small")
    return ax


def _checked(evaluation: object) -> Evaluation:
    if not isinstance(evaluation, Evaluation):
        raise ValueError(
            f"This plot takes the result of evaluate, not {type(evaluation).__name__}."
        )
    return evaluation
