"""The plots of a bujar fit."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.boosting.base import Regression
from bjq_py.compat.trace import SlopePath
from bjq_py.plot_style import COLOURS, GREY, colour, dashes, plain

# Enough for a curve to look smooth.
_POINTS = 100


def draw_slopes(ax: Any, path: SlopePath, spread: Floats, names: Sequence[Hashable]) -> None:
    """Draw every slope along its path, and name those that are largest in the fit."""
    slopes = path.slopes * spread[path.used]
    in_fit = abs(slopes[np.argmin(abs(path.positions - path.fitted_at))])
    for rank, column in enumerate(np.argsort(-in_fit, kind="stable")):
        style: dict[str, Any] = {"color": "#cccccc", "linewidth": 0.8, "zorder": 1}
        if rank < len(COLOURS) and in_fit[column]:
            label = plain(names[path.used[column]], width=20)
            style = {"color": colour(rank), "linestyle": dashes(rank), "label": label}
        ax.plot(path.positions, slopes[:, column], **style)
    ax.axvline(path.fitted_at, color=GREY, linewidth=0.8, label="the fit")
    ax.set(xlabel=path.axis, ylabel="slope per standard deviation")
    if path.axis == "penalty":
        ax.set_xscale("log" if path.positions.min() > 0 else "linear")
        ax.invert_xaxis()
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def draw_partial_dependence(
    ax: Any, function: Regression, X: Floats, column: int, name: Hashable
) -> None:
    """Draw the mean prediction when every row is given one value of a covariate."""
    distinct = np.unique(X[:, column])
    changed = X.copy()
    is_binary = len(distinct) <= 2
    values = distinct if is_binary else np.linspace(distinct[0], distinct[-1], _POINTS)
    means = []
    for value in values:
        changed[:, column] = value
        means.append(function.predict(changed).mean())
    ax.plot(values, means, "o" if is_binary else "-", color=colour(0))
    ax.plot(distinct, 0 * distinct, "|", color=GREY, transform=ax.get_xaxis_transform(), ms=12)
    ax.set(xlabel=plain(name), ylabel="mean prediction of y")
