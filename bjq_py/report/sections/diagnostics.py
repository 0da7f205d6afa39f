"""The model's own view of itself, and the settings. Few readers need them."""

import platform
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any

from bjq_py.analysis.numbers import capitalised
from bjq_py.analysis.result import Analysis
from bjq_py.analysis.wording import Wording
from bjq_py.checks.phrases import spelled
from bjq_py.inference.regimes import has_rules
from bjq_py.learners.policy_tree.learner import PolicyTree
from bjq_py.learners.q_learning.learner import QLearner
from bjq_py.plot_style import plain, scale_axis
from bjq_py.report.blocks import Block, Figure, Paragraph, Section, Table, text_table
from bjq_py.report.plots.decisions import plot_gains, plot_partial_effect, plot_q_values
from bjq_py.report.plots.fits import plot_convergence, plot_importance
from bjq_py.report.sections.rule import treated_by_advice
from bjq_py.report.sections.value import measure
from bjq_py.report.text.groups import telling_variables

_PACKAGES = ["bjq_py", "numpy", "pandas", "scipy", "scikit-learn", "numba"]


def section(analysis: Analysis) -> Section:
    """Folded away."""
    regime = analysis.regime
    blocks: list[Block] = []
    for k in analysis.stages:
        if has_rules(regime) and (text := regime.source_text(k)):
            blocks.append(Paragraph(f"The rule{analysis.words.at(k)}: {text[0].lower()}{text[1:]}"))
        # Q-values are in the regime's own objective, which the report's units may not fit.
        same = getattr(regime, "objective_", None) == analysis.words.objective
        if same and hasattr(regime, "q_values") and not isinstance(regime, PolicyTree):
            blocks += [
                *_predictions(analysis, k),
                *_partial_effect(analysis, k),
                *_fits(analysis, k),
            ]
    return Section(
        "diagnostics", "Model diagnostics and settings", [*blocks, _settings(analysis)], True
    )


def _relabel(texts: list[Any], names: dict[str, str], width: int = 22) -> list[str]:
    return [plain(names.get(text.get_text(), text.get_text()), width) for text in texts]


def _name_arms(ax: Any, words: Wording, k: int, arms: list[Any]) -> None:
    if len(texts := ax.get_legend().get_texts()) == len(arms):
        for text, arm in zip(texts, arms, strict=True):
            text.set_text(plain(words.arm(k, arm)))


def _arms(analysis: Analysis, k: int) -> list[Any]:
    regime = analysis.regime
    return regime.stages_[k].arms if has_rules(regime) else analysis.trial.arms(k + 1)


def _predictions(analysis: Analysis, k: int) -> Iterator[Figure]:
    regime = analysis.regime
    words = analysis.words
    trial = analysis.training.trial
    still = " still to come" if k > 0 else ""

    def draw_q_values(ax: Any) -> None:
        plot_q_values(regime, trial, k + 1, ax=ax)
        names = [plain(words.arm(k, arm), 22) for arm in _arms(analysis, k)]
        ax.set_yticks(range(len(names)), names)
        ax.set_xlabel(plain(words.values.axis(f"Predicted {words.short_outcome}{still}"), 32))
        scale_axis(ax, "x", words.values.factor)

    def draw_gains(ax: Any) -> None:
        plot_gains(regime, trial, k + 1, ax=ax)
        label = words.differences.axis(f"Predicted {words.gain} in {measure(analysis)}")
        ax.set(xlabel=plain(label), ylabel="Patients")
        scale_axis(ax, "x", words.differences.factor)

    at = analysis.words.at(k)
    suffix = analysis.words.suffix(k)
    yield Figure(
        f"q_values{suffix}",
        f"The predicted outcome on each arm{at}: the median, middle half and middle 95% of the "
        "patients.",
        draw_q_values,
        1.2 + 0.45 * len(_arms(analysis, k)),
    )
    if any(effects.stage == k + 1 for effects in analysis.effects_by_stage):
        yield Figure(
            f"predicted_benefit{suffix}",
            f"Each patient's predicted benefit{at} from their best other arm, over the one that is "
            "best on average. The calibration shows how far such predictions hold.",
            draw_gains,
        )


def _partial_effect(analysis: Analysis, k: int) -> Iterator[Figure]:
    regime = analysis.regime
    words = analysis.words
    training = analysis.training
    trial = training.trial
    variables = training.histories[k].variables
    usable = set(trial.covariates(k)) - {*trial.only_adjusting[k], *trial.stages[k].arms_depend_on}
    if has_rules(regime):
        usable &= {each.name for each in regime.stages_[k].history.variables}
    order = telling_variables(
        variables, training.outcome_blind[k].features, treated_by_advice(analysis, k)
    )
    for name in [variables[j].name for j in order if variables[j].name in usable][:1]:

        def draw(ax: Any, name: Any = name) -> None:
            plot_partial_effect(regime, trial, name, k + 1, ax=ax)
            label = words.values.axis(f"Predicted {words.short_outcome}")
            ax.set(xlabel=plain(words.column(name)), ylabel=plain(label, 30))
            if len(values := trial.patients_at(k, [name])[name].dropna().unique()) <= len(
                ax.get_xticks()
            ):
                codes = {spelled(value): words.value(name, value) for value in values}
                ax.set_xticks(ax.get_xticks(), _relabel(ax.get_xticklabels(), codes, 14))
            scale_axis(ax, "y", words.values.factor)
            _name_arms(ax, words, k, _arms(analysis, k))

        caption = (
            f"The mean predicted outcome{words.at(k)} by {words.column(name)}, which most "
            "sets the recommended groups apart. The other covariates stay as they are."
        )
        yield Figure(f"partial_effect{analysis.words.suffix(k)}", caption, draw)


def _fits(analysis: Analysis, k: int) -> Iterator[Figure]:
    regime = analysis.regime
    words = analysis.words
    if not (isinstance(regime, QLearner) and k + 1 in regime.models_):
        return
    model = next(iter(regime.models_[k + 1].values()))

    def draw_importance(ax: Any) -> None:
        plot_importance(regime, k + 1, ax=ax)
        ax.set_yticks(ax.get_yticks(), _relabel(ax.get_yticklabels(), words.features(k)))
        _name_arms(ax, words, k, _arms(analysis, k))

    plots: list[tuple[str, str, Callable[[Any], object]]] = []
    if analysis.trial.variables(k) and hasattr(model, "feature_importances_"):
        plots.append(("importance", "what predicts the outcome on each arm", draw_importance))
    if len(getattr(model, "changes_", ())):
        caption = "how far each pass of the Buckley-James imputation moved the fit"
        plots.append(("convergence", caption, lambda ax: plot_convergence(regime, k + 1, ax=ax)))
    for name, caption, draw in plots:
        yield Figure(
            name + analysis.words.suffix(k), f"{capitalised(caption)}{analysis.words.at(k)}.", draw
        )


def _settings(analysis: Analysis) -> Table:
    trial = analysis.trial
    settings = analysis.evaluation.settings
    roles = ("time", "event", "id", "cluster", "weight")
    rows = dict(analysis.origin.settings)
    rows |= {f"{role} column": name for role in roles if (name := getattr(trial, role)) is not None}
    rows |= {"learner": type(analysis.regime).__name__, "seed": settings["random_state"]}
    packages = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    rows["versions"] = f"Python {platform.python_version()}, {packages}"
    cells = {capitalised(str(name)): [str(value)] for name, value in rows.items()}
    return Table("settings", "Data and software.", text_table(cells, ["Value"], "Item"))
