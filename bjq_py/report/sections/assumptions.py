"""Balance and overlap, the warnings, and what the results assume."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bjq_py.analysis.numbers import capitalised, decimal, places_for
from bjq_py.analysis.result import Analysis
from bjq_py.checks.findings import Finding
from bjq_py.checks.phrases import show
from bjq_py.exceptions import ImputationWarning
from bjq_py.inference.effects.result import Effects
from bjq_py.nuisance.weights.propensity import is_fitted_propensity, propensity_source
from bjq_py.report.blocks import (
    Block,
    Figure,
    Heading,
    Items,
    Paragraph,
    Section,
    Table,
    figures_first,
    text_table,
)
from bjq_py.report.plots.weights import draw_balance, draw_overlap

_MOST_PLOTTED = 20
_MOST_CROSSED_ARMS = 3


def balance_section(analysis: Analysis) -> Section:
    """For each stage whose arms are weighted by anything but their sample proportions."""
    cross_fit = analysis.evaluation.held_out.cross_fit
    blocks: list[Block] = []
    for effects in analysis.effects_by_stage:
        k = effects.stage - 1
        if (
            propensity_source(cross_fit.training.design.propensity, analysis.trial, k)
            == "proportions"
        ):
            continue
        own = [*_balance(analysis, k), *_overlap(analysis, k)]
        blocks += figures_first(own)
        if is_fitted_propensity(cross_fit.training, k):
            blocks.append(_sensitivity(analysis, k, effects.sensitivity, effects.average))
    return Section("balance", "Balance and overlap", blocks)


def section(analysis: Analysis) -> Section:
    """The fourth question."""
    least = analysis.evaluation.smallest_chances.min()
    blocks: list[Block] = []
    # The missing values have a table of their own.
    findings = [each for each in analysis.findings if each.category is not ImputationWarning]
    if findings:
        listed = Items([finding_in_words(analysis, finding) for finding in findings])
        blocks += [Heading("Warnings"), listed, Heading("Assumptions")]
    treatment = "Treatment was randomized, with the probabilities that the methods state."
    if analysis.is_observational:
        treatment = "Treatment depended only on the covariates, so no confounder is unmeasured."
    elif analysis.has_supplied_scores:
        treatment = (
            "The supplied scores are the true probabilities of treatment, and miss no confounder."
        )
    by_covariates = analysis.evaluation.settings["censoring"] != "kaplan-meier"
    alike = "with the same treatment" + (" and covariates" if by_covariates else "")
    assumed = [
        f"{treatment} The smallest propensity score was {least['treatment']:.2g}.",
        f"Patients lost to follow-up fared like those who stayed {alike}. The smallest "
        f"probability of remaining uncensored was {least['follow_up']:.2g}.",
        "Every covariate was known before its decision"
        + (
            ", and any missing one is missing at random"
            if analysis.training.share_incomplete
            else ""
        )
        + ".",
        "This analysis was not picked from several for its result, and future patients resemble "
        "these.",
    ]
    blocks += [Paragraph("The results hold if:"), Items(assumed)]
    blocks += [_imbalance(analysis, effects) for effects in analysis.effects_by_stage]
    return Section("assumptions", "Warnings and assumptions", blocks)


def finding_in_words(analysis: Analysis, finding: Finding) -> str:
    """A finding with its columns' labels beside their names, and no stage if there is only one."""
    if len(analysis.stages) == 1:
        finding = replace(finding, stage=None)
    text = finding.message(analysis.origin.interface)
    for name in finding.columns:
        if name in analysis.words.labels:
            text = text.replace(show(name), f"{analysis.words.column(name)} ({name})")
    return capitalised(text)


def _imbalance(analysis: Analysis, effects: Effects) -> Table:
    words = analysis.words
    k = effects.stage - 1
    table = effects.imbalance
    scaled = table * (1.0 if words.is_ratio else words.effects.factor)
    places = places_for(np.nan_to_num(scaled["std_error"].min()), figures=2)
    references = effects.average["reference"]
    rows = {
        f"{words.arm(k, arm)} against {words.arm(k, references[arm])}": [
            "" if np.isnan(each) else decimal(each, places) for each in row
        ]
        for arm, row in scaled.iterrows()
    }
    name = f"Imbalance in the predicted {words.short_outcome}{words.at(k)}"
    caption = f"{name} (log ratio)" if words.is_ratio else words.effects.axis(name)
    note = (
        "Each is how far the weights alone would shift the effect, by a held-out prediction of the "
        "outcome. The outcome model removes an imbalance that is due to chance."
    )
    if analysis.is_observational or analysis.training.design.censoring != "kaplan-meier":
        note += " Where weights come from a model, it is what the linear adjustment leaves."
    columns = ["For treatment", "For censoring", "Standard error of the effect"]
    shown = text_table(rows, columns, "Comparison")
    return Table(f"imbalance{words.suffix(k)}", f"{caption}.", shown, table, note)


def _balance(analysis: Analysis, k: int) -> Iterator[Figure | Table]:
    if k + 1 not in analysis.evaluation.balance.index.unique(0):
        return
    table = analysis.evaluation.balance.loc[k + 1].rename(analysis.words.features(k))
    table = table.sort_values("before", ascending=False, kind="stable")
    name = f"balance{analysis.words.suffix(k)}"
    plotted = table.head(_MOST_PLOTTED)
    caption = (
        f"Balance{analysis.words.at(k)}: the largest standardised mean difference between two "
        "arms, before and after weighting by the propensity score."
    )
    part = (
        f" These are the {len(plotted)} largest of {len(table)}."
        if len(table) > len(plotted)
        else ""
    )
    draw = partial(draw_balance, table=plotted)
    yield Figure(
        name, f"{caption}{part} The dotted line is at 0.1.", draw, 1.3 + 0.26 * len(plotted)
    )
    shown = table.map("{:.2f}".format).rename(columns=str.capitalize).rename_axis("Covariate")
    yield Table(name, f"The balance{analysis.words.at(k)}, as a table", shown, table, folded=True)


def _overlap(analysis: Analysis, k: int) -> Iterator[Figure | Table]:
    table = analysis.evaluation.overlap.loc[k + 1]
    arm = partial(analysis.words.arm, k)
    scored_arm, received = (table.index.get_level_values(level) for level in (0, 1))
    arms = analysis.trial.arms(k + 1)
    plotted = table
    if len(table) == len(arms) ** 2 == 4:
        plotted = table[scored_arm == arms[1]]
    elif len(arms) > _MOST_CROSSED_ARMS:
        plotted = table[scored_arm == received]
    labels = [
        f"Probability of {arm(first)}, among those on {arm(second)}"
        for first, second in plotted.index
    ]
    name = f"overlap{analysis.words.suffix(k)}"
    caption = f"Overlap{analysis.words.at(k)}: the propensity scores."
    key = " The marks are the median, the middle half, the middle 90% and the range."
    draw = partial(draw_overlap, table=plotted.set_axis(labels))
    yield Figure(name, caption + key, draw, 0.9 + 0.6 * len(plotted))
    columns = {"least": "Least", "q25": "Lower quartile", "median": "Median"}
    columns |= {"q75": "Upper quartile", "greatest": "Greatest"}
    shown = plotted[list(columns)].map("{:.3f}".format).rename(columns=columns).set_axis(labels)
    yield Table(name, f"The overlap{analysis.words.at(k)}, as a table", shown, table, folded=True)


def _sensitivity(analysis: Analysis, k: int, table: pd.DataFrame, average: pd.DataFrame) -> Table:
    arm = partial(analysis.words.arm, k)
    rows = {
        f"{arm(own)} against {arm(average.loc[own, 'reference'])}": [
            "" if pd.isna(share) else f"{share:.1%}" for share in row
        ]
        for own, row in table.iterrows()
    }
    columns = ["To remove the effect", "To bring its interval to no effect"]
    return Table(
        f"sensitivity{analysis.words.suffix(k)}",
        f"Robustness to unmeasured confounding{analysis.words.at(k)}.",
        text_table(rows, columns, "Comparison"),
        table,
        "The share of what the covariates leave unexplained, in both the outcome and the choice of "
        "treatment, that an unmeasured confounder would have to explain.",
    )
