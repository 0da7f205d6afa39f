"""A SMART's primary question, which is whether the strategies that it embeds differ."""

import numpy as np

from bjq_py.analysis.numbers import capitalised
from bjq_py.analysis.result import Analysis
from bjq_py.checks.messages import counted, p_equals
from bjq_py.inference.strategies.result import StrategyComparison
from bjq_py.report.blocks import Answer, Block, Paragraph, Section, Table, text_table

_SIMULTANEOUS = ["estimate", "simultaneous_low", "simultaneous_high"]


def answer(analysis: Analysis, compared: StrategyComparison) -> Answer:
    """For the first screen."""
    table = compared.table
    outcome = analysis.words.short_outcome
    differ = f"the {len(table)} strategies differ in {outcome} ({p_equals(compared.p_value)})"
    question = "Do the trial's strategies differ?"
    if not compared.differ:
        return Answer("embedded", question, f"There is no evidence that {differ}.", "")

    best = analysis.strategies[compared.best].removeprefix("All on ")
    size = analysis.words.values.phrase(*table.loc[compared.best, ["value", "low", "high"]])
    detail = f"The best estimate is {size}, for {best}."
    if n_others := table["may_be_best"].sum() - 1:
        detail += f" {counted(n_others, 'other')} could also be the best."
    return Answer("embedded", question, f"{capitalised(differ)}.", detail)


def section(analysis: Analysis) -> Section:
    """It is empty unless the trial is a SMART."""
    compared = analysis.embedded_regimes
    blocks: list[Block] = []
    if compared is not None:
        blocks = [_tests(analysis, compared), _values(analysis, compared)]
        blocks.append(_contrasts(analysis, compared))
    return Section("embedded", "The trial's strategies compared", blocks)


def _tests(analysis: Analysis, compared: StrategyComparison) -> Paragraph:
    text = (
        "A patient counts for every strategy that their treatments agree with. The test that all "
        f"have the same {analysis.words.short_outcome} gives {p_equals(compared.p_value)}."
    )
    if not np.isnan(compared.log_rank_p_value):
        p = p_equals(compared.log_rank_p_value)
        text += f" Over the whole follow-up, the weighted log-rank test gives {p}."
    return Paragraph(text)


def _values(analysis: Analysis, compared: StrategyComparison) -> Table:
    scale = analysis.words.values
    names = analysis.strategies
    rows = {
        names[strategy]: [
            scale.cell(*row[["value", "low", "high"]]),
            f"{row['n_followed']} ({row['effective_n']:.0f})",
            "yes" if row["may_be_best"] else "no",
        ]
        for strategy, row in compared.table.iterrows()
    }
    outcome = scale.heading(capitalised(analysis.words.short_outcome))
    shown = text_table(rows, [outcome, "Followed it (effective)", "May be the best"], "Strategy")
    note = (
        "Those who followed a strategy kept to it until their event or the horizon. The strategies "
        f"that may be the best include the true best with {100 * compared.confidence:g}% "
        "confidence."
    )
    caption = "The strategies that the trial embeds."
    return Table("embedded", caption, shown, compared.table.rename(names), note)


def _contrasts(analysis: Analysis, compared: StrategyComparison) -> Table:
    scale = analysis.words.differences
    names = analysis.strategies
    against_best = compared.contrasts.xs(compared.best, level="reference")
    rows = {
        names[strategy]: [scale.cell(*row[_SIMULTANEOUS]), p_equals(row["adjusted_p_value"])]
        for strategy, row in against_best.iterrows()
    }
    shown = text_table(rows, [scale.heading("Difference"), "Adjusted test"], "Strategy")
    best = names[compared.best].removeprefix("All on ")
    caption = f"Each strategy less the one with the best estimate: {best}."
    note = "The intervals and p-values allow for every contrast of two strategies."
    return Table("embedded_contrasts", caption, shown, compared.contrasts.rename(names), note)
