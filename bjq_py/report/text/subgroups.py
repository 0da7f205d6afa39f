"""How a report names pairs of arms, patterns and subgroups, on either scale."""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from bjq_py.analysis.result import Analysis
from bjq_py.checks.messages import p_equals, p_text
from bjq_py.inference.effects.directions import Direction

# Unless they were prespecified, so many covariates are plotted. Both limits keep a plot on a page.
_PLOTTED = 3
_MOST_SUBGROUPS = 10


def p_in_a_cell(p_value: float) -> str:
    """A p-value that no line break can split."""
    return "" if np.isnan(p_value) else p_text(p_value).replace(" ", "\u00a0")


def pair_in_words(analysis: Analysis, k: int, arm: Hashable, reference: Hashable) -> str:
    """Such as "drug against placebo"."""
    return f"{analysis.words.arm(k, arm)} against {analysis.words.arm(k, reference)}"


def pattern(analysis: Analysis, name: Hashable, found: Direction) -> str:
    """Such as "age: more benefit when higher"."""
    words = analysis.words
    if found.kind == "level":
        more = "more" if found.rises else "less"
        return f"{words.level(name, found.at[0])}: {more} benefit than the rest"
    return f"{words.column(name)}: {found.in_words()[0]}"


def labelled_subgroups(
    analysis: Analysis, modifiers: pd.DataFrame, by: Callable[[Hashable], pd.DataFrame]
) -> tuple[dict[str, pd.DataFrame], str]:
    """By heading, the subgroups of the covariates to plot, and a caution if those were picked."""
    words = analysis.words
    groups: dict[str, pd.DataFrame] = {}
    p_values = modifiers["adjusted_p_value"].dropna()
    for name, p_value in p_values.items():
        if analysis.modifiers is None and len(groups) == _PLOTTED:
            break
        table = by(name)
        if len(levels := table.index.unique(0)) <= _MOST_SUBGROUPS:
            texts = {each: words.value(name, each).replace("<=", "\u2264") for each in levels}
            heading = f"{words.column(name)} (adjusted {p_equals(p_value)})"
            groups[heading] = table.rename(texts, level=0)
    if analysis.modifiers is not None or len(groups) == len(p_values):
        return groups, ""
    return groups, (
        "These covariates have the strongest patterns. They were picked from the same data, and "
        "the intervals do not allow for that. "
    )
