"""The forest plot of treatment effects."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.checks.messages import p_equals, with_range
from bjq_py.inference.effects.result import Effects
from bjq_py.plot_style import GREY, axes, colour, marker, plain
from bjq_py.trial.stage import as_names

_MODIFIERS_SHOWN = 3
_INCHES_PER_ROW = 0.2
_WIDTH = 24
# From the finest to the coarsest. The first with few enough ticks in view is used.
_ROUND_RATIOS = [(1.25, 2, 4, 10), (2, 4, 10, 100), (4, 20, 100), (10, 100)]
_MOST_TICKS = 4
RISK_QUARTERS = {1: "1, the lowest", 2: "2", 3: "3", 4: "4, the highest"}


def plot_effects(
    effects: Effects,
    by: Sequence[Hashable] | Mapping[Hashable, Any] | None = None,
    *,
    risk: bool = True,
    ax: Any = None,
) -> Any:
    """Draw a forest plot of the average effects and of those in subgroups.

    Parameters
    ----------
    effects : Effects
    by : list of column names, or dict from column name to cuts, optional
        By default the three strongest modifiers. A heading has the covariate's adjusted p-value.
    risk : bool, default=True
        Whether to add the quarters of predicted risk.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bjq_py import RestrictedMean, datasets, report, treatment_effects
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> effects = treatment_effects(trial, objective=RestrictedMean(9), random_state=0)
    >>> ax = report.plot_effects(effects, by=["tumor_1"])
    """
    if not isinstance(effects, Effects):
        raise ValueError(
            f"plot_effects takes the result of treatment_effects, not {type(effects).__name__}."
        )
    average = effects.average
    p_values = effects.modifiers["adjusted_p_value"].dropna()
    if not isinstance(by, Mapping):
        by = dict.fromkeys(p_values.index[:_MODIFIERS_SHOWN] if by is None else as_names(by))
    blocks = {}
    for name, cuts in by.items():
        tested = f" (adjusted {p_equals(p_values[name])})" if name in p_values else ""
        blocks[f"{name}{tested}"] = effects.by(name, cuts)
    if risk:
        blocks["quarter of predicted risk"] = effects.by_risk().rename(RISK_QUARTERS, level=0)
    pairs = [f"{arm} against {other}" for arm, other in average["reference"].items()]
    no_effect = float(effects.objective.q_value(np.array(0.0)))
    forest = Forest(average, blocks, pairs, list(effects.scores), no_effect)
    is_ours = ax is None
    ax = axes(ax)
    if is_ours:
        ax.figure.set_size_inches(7.5, forest.height)
    better = "higher" if effects.objective.higher_is_better else "lower"
    level = f"{100 * effects.confidence:g}% intervals"
    favoured = average.index[0] if len(average) == 1 else "the arm that is named first"
    forest.draw(ax, f"{effects.objective.effect_name} ({level}; {better} favours {favoured})")
    return ax


@dataclass(frozen=True)
class Forest:
    """The ``average`` effects, and under each heading of ``blocks`` those by subgroup and arm.

    An effect has the colour that its arm has in other plots, by its place among all the ``arms``.
    """

    average: pd.DataFrame
    blocks: Mapping[str, pd.DataFrame]
    pairs: Sequence[str]
    arms: Sequence[Any]
    no_effect: float
    in_words: Callable[[float, float, float], str] = with_range

    @cached_property
    def _rows(self) -> list[tuple[str, pd.DataFrame | None]]:
        """Each label, and its effects by arm. A heading has none."""
        rows = [(f"all (n = {self.average['n'].max()})", self.average)]
        for heading, table in self.blocks.items():
            rows.append((plain(heading.replace("p < ", "p\u00a0<\u00a0"), _WIDTH), None))
            for label, own in table.groupby(level=0, sort=False):
                text = f"{label} (n = {own['n'].max()})".replace("<=", "\u2264")
                if own["estimate"].isna().all():
                    own = own[:1]
                rows.append((plain(text, _WIDTH), own))
        return rows

    @cached_property
    def _edges(self) -> Floats:
        """Where each row begins, and where the last one ends."""
        gap = 0.5 * (len(self.pairs) > 1)
        sizes = [
            max(0.3 + 0.7 * (label.count("\n") + 1), 0 if table is None else len(table) + gap)
            for label, table in self._rows
        ]
        return np.cumsum([0, *sizes])

    @property
    def height(self) -> float:
        """In inches."""
        return 1.1 + 0.18 * len(self.pairs) + _INCHES_PER_ROW * float(self._edges[-1])

    def draw(self, ax: Any, label: str, log: bool = False) -> None:
        """With this label on the axis of the effects, which for ratios is on a ``log`` scale."""
        middles = (self._edges[:-1] + self._edges[1:]) / 2
        figures = {}
        shades = [colour(self.arms.index(arm)) for arm in self.average.index]
        for middle, (_, table) in zip(middles, self._rows, strict=True):
            ends = () if table is None else table[["estimate", "low", "high"]].to_numpy(float)
            for j, (estimate, low, high) in enumerate(ends):
                place = middle + j - (len(ends) - 1) / 2
                name = plain(self.pairs[j], 50) if table is self.average else None
                ax.plot([low, high], [place] * 2, color=shades[j])
                ax.plot(estimate, place, marker(j), color=shades[j], ms=5, label=name)
                figures[place] = self.in_words(estimate, low, high)
        ax.axvline(self.no_effect, color=GREY, linewidth=0.8)
        for j, estimate in enumerate(self.average["estimate"]):
            ax.axvline(estimate, color=shades[j], linewidth=0.7, linestyle=":")
        ax.set_yticks(middles, [text for text, _ in self._rows], fontsize="small")
        for text, (_, table) in zip(ax.get_yticklabels(), self._rows, strict=True):
            text.set_fontweight("bold" if table is None else "normal")
        right = ax.secondary_yaxis("right")
        right.set_yticks(list(figures), list(figures.values()), fontsize="small")
        right.spines["right"].set_visible(False)
        ax.spines["left"].set_visible(False)
        for each in (ax, right):
            each.tick_params(axis="y", length=0)
        ax.set(ylim=(self._edges[-1] + 0.2, -0.2), xlabel=plain(label, 44))
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="small")
        if log:
            _with_log_scale(ax)
        else:
            ax.locator_params(axis="x", nbins=5, min_n_ticks=3)


def _with_log_scale(ax: Any) -> None:
    """Tick a few round ratios, each with its inverse, and write them as plain numbers."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    for ratios in _ROUND_RATIOS:
        ticks = sorted(
            tick for tick in {1.0, *ratios, *(1 / each for each in ratios)} if low <= tick <= high
        )
        if len(ticks) <= _MOST_TICKS:
            break
    ax.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    ax.set_xticks([], minor=True)
