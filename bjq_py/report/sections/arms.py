"""The results that every trial paper has, and the hazard ratio's subgroups."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.analysis.numbers import Scale, capitalised, count_and_share, joined
from bjq_py.analysis.result import Analysis
from bjq_py.checks.messages import counted, figure, p_equals
from bjq_py.inference.arms.result import ArmComparison, medians_in_words, two_figures
from bjq_py.plot_style import plain, scale_axis
from bjq_py.report.blocks import Block, Figure, Heading, Paragraph, Section, Table, text_table
from bjq_py.report.plots.effects import Forest
from bjq_py.report.plots.over_time import draw_over_time
from bjq_py.report.text.subgroups import labelled_subgroups, p_in_a_cell, pair_in_words, pattern
from bjq_py.trial.objectives.survival import Incidence

_FIGURES = ["estimate", "low", "high"]
_VALUE = ["value", "low", "high"]
_DIFFERENCE = ["difference", "difference_low", "difference_high"]
_REFERENCE = "reference"


def section(analysis: Analysis) -> Section:
    """The arms side by side. It is empty if the first decision had no choice."""
    arms = analysis.arms
    blocks: list[Block] = []
    if arms is not None:
        blocks = [_results(analysis, arms), *_causes(analysis, arms), *_over_time(analysis, arms)]
    return Section("results", "The arms compared", blocks)


def ratio_scale(analysis: Analysis) -> Scale:
    """How a hazard ratio is written."""
    return Scale("", analysis.words.confidence, null=1)


def ratio_name(analysis: Analysis) -> str:
    """Such as "hazard ratio"."""
    is_of_cause = isinstance(analysis.words.objective, Incidence) and len(analysis.trial.causes) > 1
    return "cause-specific hazard ratio" if is_of_cause else "hazard ratio"


def proportionality_in_words(analysis: Analysis, arms: ArmComparison) -> str:
    """A sentence on non-proportional hazards and any crossing, or nothing if none is shown."""
    if not arms.is_not_proportional:
        return ""
    words = analysis.words
    crossings = arms.crossings.dropna()
    places = [f"near {words.time(two_figures(time))}" for time in crossings]
    if len(arms.crossings) > 1:
        named = zip(crossings.index, places, strict=True)
        places = [f"{place} for {words.arm(0, arm)}" for arm, place in named]
    cross = f" and the curves cross {joined(places)}" if places else ""
    return (
        f"The hazards are not proportional ({p_equals(arms.proportional_hazards_p_value)}){cross}, "
        "so the answer depends on the horizon."
    )


def _results(analysis: Analysis, arms: ArmComparison) -> Table:
    words = analysis.words
    follow_up = arms.follow_up
    unit = words.time_unit and f", {words.time_unit}"
    rows = {
        "Patients": [str(count) for count in follow_up["n"]],
        "Events": list(map(count_and_share, follow_up["events"], follow_up["n"])),
        f"Median time to an event{unit} ({words.values.level})": medians_in_words(follow_up),
        f"Median follow-up{unit}": [
            "not reached" if np.isnan(time) else figure(time)
            for time in follow_up["median_follow_up"]
        ],
    }

    def add(name: str, scale: Scale, table: pd.DataFrame, columns: list[str]) -> None:
        rows[scale.heading(name)] = _cells(arms, scale, table, columns)

    estimator = "Aalen-Johansen" if isinstance(arms.objective, Incidence) else "Kaplan-Meier"
    outcome = words.short_outcome if arms.objective == words.objective else "RMST"
    change = "Ratio" if words.is_ratio else "Difference"
    rows[words.values.heading(f"{capitalised(outcome)} by {estimator}")] = [
        words.values.cell(*row) for row in arms.unadjusted[_VALUE].to_numpy()
    ]
    add(f"{change}, unadjusted", words.effects, arms.unadjusted, _DIFFERENCE)
    average = analysis.effects.average
    if arms.objective == words.objective and analysis.effects.population == "all":
        add(
            f"{change}{', adjusted' * bool(analysis.trial.variables(0))} by AIPW",
            words.effects,
            average,
            _FIGURES,
        )
    add(capitalised(ratio_name(analysis)), ratio_scale(analysis), arms.hazard_ratios, _FIGURES)
    if arms.hazards.features.shape[1]:
        add("The same, adjusted", ratio_scale(analysis), arms.adjusted_hazard_ratios, _FIGURES)

    ratios = {
        "hazard_ratio": arms.hazard_ratios,
        "adjusted_hazard_ratio": arms.adjusted_hazard_ratios,
    }
    parts = [each[[*_FIGURES, "p_value"]].add_prefix(f"{name}_") for name, each in ratios.items()]
    unrounded = pd.concat([follow_up, arms.unadjusted, *parts], axis=1)
    first = " first" if len(analysis.stages) > 1 else ""
    caption = f"Results by{first} treatment. The horizon is {words.time(words.objective.cutoff)}."
    shown = text_table(rows, words.arms(0))
    return Table("results", caption, shown, unrounded, _note(analysis, arms))


def _cells(arms: ArmComparison, scale: Scale, table: pd.DataFrame, columns: list[str]) -> list[str]:
    """For each arm, its estimate, interval and p-value against the reference."""
    references = arms.hazards.references
    cells = []
    for code, arm in enumerate(arms.follow_up.index):
        if code not in references:
            cells.append(_REFERENCE if code in references.values() else "")
        elif arm not in table.index or np.isnan(table.loc[arm, "p_value"]):
            cells.append("not estimable")
        else:
            row = table.loc[arm]
            p = p_equals(row["p_value"]).replace(" ", "\u00a0")
            cells.append(f"{scale.cell(*row[columns])}, {p}")
    return cells


def _note(analysis: Analysis, arms: ArmComparison) -> str:
    sentences = []
    tests = {
        f"The {log_rank_name(arms)}": arms.log_rank_p_value,
        "The test of proportional hazards": arms.proportional_hazards_p_value,
    }
    sentences += [f"{name} gives {p_equals(p)}." for name, p in tests.items() if not np.isnan(p)]
    sentences.append("Hazard ratios and tests take the whole follow-up.")
    if isinstance(arms.objective, Incidence) and len(analysis.trial.causes) > 1:
        sentences.append(f"They are for {analysis.words.cause}, and the medians for any cause.")
    if arms.hazards.inverse_propensity is not None:
        sentences.append("They are weighted by the inverse propensity score, for all the patients.")
    elif len(np.unique(arms.hazards.stratum)) > 1:
        sentences.append("They are stratified, and the medians and the unadjusted rows are not.")
    if arms.hazard_ratios["reference"].nunique() > 1:
        sentences.append(f"The comparisons are of {joined(_pairs(analysis, arms))}.")
    sentences += arms.cautions
    if analysis.training.design.censoring != "kaplan-meier":
        sentences.append("Only AIPW has the model of censoring.")
    if any("NR" in text for text in medians_in_words(arms.follow_up)):
        sentences.append("NR is not reached.")
    return " ".join(sentences)


def log_rank_name(arms: ArmComparison) -> str:
    """Such as "stratified log-rank test"."""
    is_stratified = len(np.unique(arms.hazards.stratum)) > 1
    return (
        f"{'robust ' * arms.hazards.sample.is_robust}{'stratified ' * is_stratified}log-rank test"
    )


def _causes(analysis: Analysis, arms: ArmComparison) -> Iterator[Table]:
    ratios = arms.cause_specific_hazard_ratios
    if ratios is None or arms.incidences is None or arms.gray_p_values is None:
        return
    words = analysis.words
    percent = Scale("%", words.confidence, places=1, factor=100)
    scale = ratio_scale(analysis)
    rows = {}
    for cause, p_value in arms.gray_p_values.items():
        group = capitalised(words.level(analysis.trial.event, cause))
        group += "" if np.isnan(p_value) else f" (Gray's test, {p_equals(p_value)})"
        incidences = arms.incidences.loc[cause][_VALUE].to_numpy()
        rows[group, percent.heading("Incidence")] = [percent.cell(*row) for row in incidences]
        rows[group, scale.heading("Hazard ratio")] = _cells(
            arms, scale, ratios.loc[cause], _FIGURES
        )
    note = (
        "Incidences are by Aalen-Johansen, and are not adjusted. Hazard ratios are cause-specific."
    )
    if arms.gray_p_values.isna().all():
        note += " Gray's test is left out, as it does not allow for clusters or weights."
    caption = f"Each cause, with its cumulative incidence by {words.time(words.objective.cutoff)}."
    unrounded = pd.concat([arms.incidences, ratios.add_prefix("hazard_ratio_")], axis=1)
    yield Table("causes", caption, text_table(rows, words.arms(0)), unrounded, note)


def _over_time(analysis: Analysis, arms: ArmComparison) -> Iterator[Block]:
    if not arms.is_not_proportional:
        return
    words = analysis.words
    curve = "incidence" if isinstance(arms.objective, Incidence) else "survival"
    pairs = _pairs(analysis, arms)

    def draw(ax: Any) -> None:
        draw_over_time(ax, arms.differences, pairs, no_effect=0.0)
        ax.axvline(words.objective.cutoff, color="black", linewidth=1, linestyle=":")
        label = f"Difference in {curve} (percentage points)"
        ax.set(xlabel=plain(words.time_axis), ylabel=plain(label, 24))
        scale_axis(ax, "y", 100)

    yield Paragraph(
        f"{proportionality_in_words(analysis, arms)} A hazard ratio is then an average over the "
        "follow-up of this study."
    )
    is_weighted = arms.hazards.inverse_propensity is not None or arms.hazards.timeline.is_stratified
    weighted = "weighted " * is_weighted
    caption = (
        f"The difference between the arms' {weighted}curves of {curve}, with pointwise "
        f"{100 * words.confidence:g}% bands, while each arm has ten patients at risk. The dotted "
        "line is the horizon."
    )
    yield Figure("over_time", caption, draw)


def _pairs(analysis: Analysis, arms: ArmComparison) -> list[str]:
    references = arms.hazard_ratios["reference"]
    return [pair_in_words(analysis, arms.hazards.k, *each) for each in references.items()]


def relative_modifiers(analysis: Analysis, arms: ArmComparison) -> Iterator[Block]:
    """One stage's tests and subgroups on the scale of the hazard ratio."""
    if np.isnan(arms.modifiers_p_value):
        return
    words = analysis.words
    k = arms.hazards.k
    name = ratio_name(analysis)
    tested = arms.modifiers.dropna(subset="p_value")
    pairs = _pairs(analysis, arms)
    yield Heading(f"On the scale of the {name}{words.at(k)}")
    yield Paragraph(
        f"The test of \u201cthe {name} is the same for everyone\u201d, over "
        f"{counted(len(tested), 'covariate')}, gives {p_equals(arms.modifiers_p_value)}. "
        "A covariate that changes it is predictive. One that changes only the risk is prognostic."
    )

    rows = {}
    for covariate, row in tested.iterrows():
        label = pattern(analysis, covariate, arms.relative.directions[covariate])
        if len(pairs) > 1:
            label += f"; {pair_in_words(analysis, k, row['arm'], row['reference'])}"
        rows[label] = list(map(p_in_a_cell, row[["p_value", "adjusted_p_value"]]))
    of_pair = f" of {pairs[0]}" if len(pairs) == 1 else ""
    yield Table(
        f"hazard_modifiers{words.suffix(k)}",
        f"Modifiers of the {name}{of_pair}{words.at(k)}, the strongest first",
        text_table(rows, ["p", "Adjusted p"], "Covariate"),
        arms.modifiers,
        "The tests are adjusted for prognosis. The adjusted p-value allows for all the covariates.",
        folded=True,
    )

    blocks, picked = labelled_subgroups(analysis, arms.modifiers, arms.by)
    if not blocks:
        return
    scale = ratio_scale(analysis)
    forest = Forest(arms.hazard_ratios, blocks, pairs, list(arms.follow_up.index), 1.0, scale.cell)
    label = scale.heading(capitalised(name))
    caption = f"The {name} in subgroups{words.at(k)}"
    note = (
        f"{picked}Each is from a Cox model of its own. Below 1 favours the arm that is named first."
    )
    file = f"hazard_subgroups{words.suffix(k)}"
    yield Figure(
        file, f"{caption}. {note}", partial(forest.draw, label=label, log=True), forest.height
    )
    cells = {
        (heading, group): [
            f"{own['n'].max()} ({own['events'].max()})" if len(own) == 1 else "",
            *(scale.cell(*each) for each in own[_FIGURES].to_numpy()),
        ]
        for heading, table in blocks.items()
        for group, own in table.groupby(level=0, sort=False)
    }
    shown = text_table(cells, ["Patients (events)", *pairs]).iloc[:, int(len(pairs) > 1) :]
    unrounded = pd.concat(blocks, names=["covariate", "subgroup", "arm"])
    yield Table(file, f"{caption}, as a table", shown, unrounded, f"{label}.", folded=True)
