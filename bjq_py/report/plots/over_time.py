"""The plot of an effect against time."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bjq_py.plot_style import GREY, axes, colour, dashes, plain

# Up to this many times get a marker each.
_FEW_TIMES = 8


def plot_over_time(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Draw each arm's effect against time, with its pointwise interval.

    Parameters
    ----------
    table : DataFrame
        From ``Effects.over_time``.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bjq_py import RestrictedMean, datasets, report, treatment_effects
    >>> trial = datasets.simulate_remission_trial(random_state=0).trial
    >>> effects = treatment_effects(trial, objective=RestrictedMean(24), random_state=0)
    >>> ax = report.plot_over_time(effects.over_time([6, 12, 18, 24]))
    """
    if not (isinstance(table, pd.DataFrame) and "no_effect" in table.attrs):
        raise ValueError("plot_over_time takes the table that effects.over_time() gives.")
    references = table["reference"].groupby("arm", sort=False).first()
    pairs = [f"{arm} against {reference}" for arm, reference in references.items()]
    ax = axes(ax)
    draw_over_time(ax, table, pairs, no_effect=table.attrs["no_effect"])
    level = f"{100 * table.attrs['confidence']:g}% intervals"
    ax.set(xlabel="time", ylabel=plain(f"{table.attrs['measure']} ({level})", 36))
    return ax


def draw_over_time(ax: Any, table: pd.DataFrame, pairs: Sequence[str], no_effect: float) -> None:
    """A line and a band for each arm of a table by time and arm. ``pairs`` has their names."""
    for j, (_, own) in enumerate(table.groupby("arm", sort=False)):
        times = own.index.get_level_values("time")
        # The reference is most often the first arm, and so has the first colour in other plots.
        shade = colour(j + 1)
        style = {"color": shade, "linestyle": dashes(j), "label": plain(pairs[j], 50)}
        ax.plot(times, own["estimate"], marker="o" if len(own) <= _FEW_TIMES else "", **style)
        if len(own) > 1:
            ax.fill_between(times, own["low"], own["high"], color=shade, alpha=0.14, linewidth=0)
        else:
            ax.vlines(times, own["low"], own["high"], color=shade)
    ax.axhline(no_effect, color=GREY, linewidth=0.8)
    ax.set_xlim(left=0)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small")
