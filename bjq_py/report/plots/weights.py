"""Plots of balance and overlap."""

from typing import Any

import pandas as pd

from bjq_py.plot_style import GREY, colour, plain

_USUAL_LIMIT = 0.1


def draw_balance(ax: Any, table: pd.DataFrame) -> None:
    """Each feature's standardised mean difference, ``before`` and ``after`` weighting."""
    places = range(len(table))
    ax.plot(table["before"], places, "o", color=GREY, markerfacecolor="white", label="before")
    ax.plot(table["after"], places, "o", color=colour(0), label="after", clip_on=False)
    ax.axvline(_USUAL_LIMIT, color=GREY, linewidth=0.8, linestyle=":")
    ax.set_yticks(places, [plain(name, 30) for name in table.index], fontsize="small")
    ax.set(xlabel="Standardised mean difference", xlim=0, ylim=(len(table) - 0.5, -0.5))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def draw_overlap(ax: Any, table: pd.DataFrame) -> None:
    """Each row's quantiles of the propensity score."""
    places = range(len(table))
    for low, high, width in [("least", "greatest", 0.7), ("q05", "q95", 2.5), ("q25", "q75", 9)]:
        ax.hlines(places, table[low], table[high], color=colour(0), linewidth=width)
    ax.plot(table["median"], places, "o", color="black", markerfacecolor="white", markersize=5)
    ax.set_yticks(places, [plain(name, 24) for name in table.index], fontsize="small")
    ax.set(xlabel="Propensity score", xlim=(0, 1), ylim=(len(table) - 0.5, -0.5))
