"""The value of each strategy, and whether the rule's predictions are borne out."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from bjq_py.analysis.numbers import Scale, capitalised
from bjq_py.analysis.result import Analysis
from bjq_py.inference.benefit.result import Benefit
from bjq_py.inference.policies import REGIME
from bjq_py.plot_style import plain, scale_axis
from bjq_py.report.blocks import (
    Block,
    Figure,
    Heading,
    Paragraph,
    Section,
    Table,
    figures_first,
    text_table,
)
from bjq_py.report.plots.benefit import plot_calibration, plot_ranking
from bjq_py.report.plots.decisions import plot_values

_FIGURES = ["estimate", "low", "high"]


def measure(analysis: Analysis) -> str:
    """What the strategies' values are."""
    return analysis.words.short_outcome + (" net of costs" if analysis.has_costs else "")


def gain_in_words(analysis: Analysis) -> str:
    """The rule against the best fixed strategy."""
    result = analysis.evaluation
    words = analysis.words
    best = f"a{analysis.strategies[result.best_fixed][1:]}"
    if result.same_as == result.best_fixed:
        return f"That was the best single choice, {best}. Another rule may still do better."
    size = words.differences.phrase(result.gain, *result.gain_interval)
    gain = f"{words.gain} in {measure(analysis)}"
    return f"Against the best single choice, {best}, the rule's {gain} is {size}."


def value_section(analysis: Analysis) -> Section:
    """The third question."""
    result = analysis.evaluation
    words = analysis.words
    names = analysis.strategies
    rows = {}
    gains = result.gains
    for strategy, row in result.table.iterrows():
        gain = words.differences.cell(*gains.loc[strategy]) + (
            "*" if strategy == result.best_fixed else ""
        )
        gain = "the same treatments" if strategy == result.same_as else gain
        value = words.values.cell(*row[["value", "low", "high"]])
        rows[names[strategy]] = [value, gain * (strategy != REGIME), f"{row['effective_n']:.0f}"]
    name = capitalised(measure(analysis))
    columns = [
        words.values.heading(name),
        words.differences.heading(f"{capitalised(words.gain)} under the rule"),
        "Effective patients",
    ]
    note = "Effective patients are those who followed the strategy, discounted for unequal weights."
    if result.same_as != result.best_fixed:
        note = (
            "* The best single choice. It was picked from the same data, so this interval is "
            f"widened to allow for that, and the others are not. {note}"
        )
    unrounded = result.table[["value", "std_error", "low", "high", "effective_n"]].join(
        gains.add_prefix("gain_").rename(columns={"gain_gain": "gain"})
    )

    def draw(ax: Any) -> None:
        plot_values(result, ax=ax)
        ax.set_yticks(range(len(names)), [plain(each, 22) for each in names.values()])
        ax.set_xlabel(plain(words.values.heading(name), 32))
        scale_axis(ax, "x", words.values.factor)

    judged = (
        "The rule was learned beforehand, and is applied to these patients as it is."
        if analysis.is_validation
        else "Each patient is judged by a rule that was learned without them, so the rule's value "
        "is that of the way of learning it."
    )
    lines = max(plain(each, 22).count("\n") + 1 for each in names.values())
    caption = "What the patients would get under each strategy."
    shown = text_table(rows, columns, "Strategy")
    overlap = "Two intervals can overlap though the strategies clearly differ."
    blocks: list[Block] = [
        Paragraph(f"{judged} \u201cAs observed\u201d is the treatments as they were given."),
        Table("values", caption, shown, unrounded.rename(names), note),
        Figure("values", f"{caption} {overlap}", draw, 0.9 + len(names) * (0.15 + 0.17 * lines)),
    ]
    return Section("value", "The value of each strategy", blocks)


def benefit_section(analysis: Analysis) -> Section:
    """Calibration and targeting, at each stage that had a choice."""
    blocks: list[Block] = []
    for k in (effects.stage - 1 for effects in analysis.effects_by_stage):
        if len(analysis.stages) > 1:
            blocks.append(Heading(analysis.words.decision(k)))
        benefit = analysis.evaluation.at_stage(k + 1)
        own = [*_calibration(analysis, k, benefit), *_targeting(analysis, k, benefit)]
        blocks += [_findings(analysis, k, benefit), *figures_first(own)]
    return Section("benefit", "Calibration and targeting", blocks)


def _findings(analysis: Analysis, k: int, benefit: Benefit) -> Paragraph:
    words = analysis.words
    calibration = benefit.calibration
    ranking = benefit.ranking
    compared = benefit.comparison(partial(words.arm, k))
    sentences = [f"Benefit is the {words.gain} in {words.short_outcome} {compared}."]
    if calibration is None:
        sentences.append("The rule does not predict its size, so it has no calibration.")
    elif np.isnan(calibration.slope):
        sentences.append("The rule predicts the same benefit for everyone.")
    else:
        slope = Scale("", words.confidence).phrase(calibration.slope, *calibration.interval)
        sentences.append(
            f"{calibration.finding}: the calibration slope is {slope}, and 1 is ideal."
        )
    if ranking.std_error:
        area = words.benefits.phrase(ranking.area, *ranking.interval)
        sentences.append(f"{ranking.finding}: the area under the targeting curve (RATE) is {area}.")
    return Paragraph(" ".join(sentences))


def _calibration(analysis: Analysis, k: int, benefit: Benefit) -> Iterator[Figure | Table]:
    found = benefit.calibration
    scale = analysis.words.benefits
    if found is None or np.isnan(found.slope):
        return

    def draw(ax: Any) -> None:
        plot_calibration(analysis.evaluation, k + 1, ax=ax)
        ax.set(title="", xlabel=plain(scale.axis("Predicted benefit")))
        ax.set_ylabel(plain(scale.axis("Observed benefit"), 30))
        for axis in "xy":
            scale_axis(ax, axis, scale.factor)

    name = f"calibration{analysis.words.suffix(k)}"
    caption = (
        f"Observed against predicted benefit{analysis.words.at(k)}, in quarters of the prediction."
    )
    rows = {
        str(quarter): [
            f"{row['n']:.0f}",
            scale.number(row["predicted"]),
            scale.cell(*row[_FIGURES]),
        ]
        for quarter, row in found.table.iterrows()
    }
    columns = ["Patients", scale.axis("Predicted"), scale.heading("Observed")]
    yield Figure(name, caption, draw)
    shown = text_table(rows, columns, "Quarter")
    yield Table(
        name, f"The calibration{analysis.words.at(k)}, as a table", shown, found.table, folded=True
    )


def _targeting(analysis: Analysis, k: int, benefit: Benefit) -> Iterator[Figure | Table]:
    found = benefit.ranking
    scale = analysis.words.benefits
    if not found.std_error:
        return

    def draw(ax: Any) -> None:
        plot_ranking(analysis.evaluation, k + 1, ax=ax)
        ax.set(title="", xlabel="Patients, from the first ranked (%)")
        ax.set_ylabel(plain(scale.axis("Benefit above the average"), 30))
        scale_axis(ax, "y", scale.factor)

    name = f"targeting{analysis.words.suffix(k)}"
    caption = (
        f"The targeting curve{analysis.words.at(k)}: how far the benefit of the patients whom "
        "the rule ranks first exceeds that of all."
    )
    rows = {
        f"{share:.0%}": [scale.cell(*row[_FIGURES])]
        for share, row in found.table.loc[:0.9].iterrows()
    }
    shown = text_table(rows, [scale.heading("Benefit above the average")], "First ranked")
    yield Figure(name, caption, draw)
    yield Table(
        name,
        f"The targeting curve{analysis.words.at(k)}, as a table",
        shown,
        found.table,
        folded=True,
    )
