"""Box plots of several methods side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bjq_py.plot_style import GREY, colour


def draw_boxes(
    ax: Any, values: Mapping[str, Any], groups: Sequence[str], first_is_truth: bool = False
) -> None:
    """Draw ``values[method][group]``, with the truth in white."""
    width = 0.8 / len(values)
    for j, (method, by_group) in enumerate(values.items()):
        position = j - 1 if first_is_truth else j
        ax.boxplot(
            by_group,
            positions=np.arange(len(groups)) + (j + 0.5) * width - 0.4,
            widths=0.8 * width,
            patch_artist=True,
            label=method,
            manage_ticks=False,
            boxprops={"facecolor": "white" if position < 0 else colour(position)},
            medianprops={"color": "black"},
            flierprops={"markersize": 2, "color": GREY},
        )
    ax.set(xticks=range(len(groups)), xticklabels=groups)


def add_legend(figure: Any) -> None:
    """Name the methods once, beside all the panels."""
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right", frameon=False)
