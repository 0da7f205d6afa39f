"""The map of a threshold utility analysis."""

from typing import Any

import numpy as np
import pandas as pd

from bjq_py.checks.columns import require_columns
from bjq_py.plot_style import axes, plain

# Dark, white and light, so that the regions stay apart in greyscale.
_OTHER = "#F2C879"
_NEITHER = "#FFFFFF"
_FIRST = "#3E7CB1"


def plot_thresholds(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Draw which arm is favoured at each pair of weights, and the line of indifference.

    Parameters
    ----------
    table : DataFrame
        From ``threshold_analysis``.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bjq_py import QualityAdjusted, datasets, report, threshold_analysis
    >>> trial = datasets.simulate_remission_trial(random_state=0).trial
    >>> utilities = [{"standard": 0.7, "intensive": 0.5}, {"chemotherapy": 0.8, "targeted": 0.9}]
    >>> objective = QualityAdjusted(36, utilities)
    >>> patient = {"age": 55, "wbc": 12}
    >>> table = threshold_analysis(
    ...     trial, objective, patient, grid=3, n_resamples=40, m=None, random_state=0
    ... )
    >>> ax = report.plot_thresholds(table)
    """
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    require_columns(
        table, ["arm", "other_arm", "weight", "other_weight", "low", "high", "indifferent_at"]
    )
    ax = axes(ax)
    first = plain(table["arm"].iloc[0])
    other = plain(table["other_arm"].iloc[0])
    side = table.assign(side=1.0 * (table["low"] > 0) - (table["high"] < 0))
    plane = side.pivot(index="other_weight", columns="weight", values="side")
    shades = ListedColormap([_OTHER, _NEITHER, _FIRST])
    ax.pcolormesh(
        plane.columns, plane.index, plane, cmap=shades, vmin=-1, vmax=1, shading="nearest"
    )
    line = table.groupby("weight")["indifferent_at"].first()
    (drawn,) = ax.plot(line, color="black", label="indifference")
    regions = {f"favours {first}": _FIRST, "favours neither": _NEITHER, f"favours {other}": _OTHER}
    patches = [
        Patch(facecolor=c, edgecolor="black", linewidth=0.5, label=n) for n, c in regions.items()
    ]
    ax.legend(
        handles=[*patches, drawn],
        ncols=2,
        frameon=False,
        fontsize="small",
        loc="upper center",
        bbox_to_anchor=(0.5, -0.16),
    )
    limits = np.array([plane.index.min(), plane.index.max()])
    ax.set(xlabel=f"weight of {first}", ylabel=f"weight of {other}", xlim=limits, ylim=limits)
    ax.set_aspect("equal")
    return ax
