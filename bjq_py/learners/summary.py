"""A fitted regime in words and small tables."""

import textwrap
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.messages import counted, figure
from bjq_py.checks.phrases import show
from bjq_py.checks.redundancy import varies
from bjq_py.display import Block, Displayed
from bjq_py.schema.records import PLAIN, TABLE, saved
from bjq_py.trial.covariates.covariate_summary import SMALLEST_GROUP
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial

# These four are conventions, which decide only what is shown. A profile should fit on one line.
_FEATURES_SHOWN = 3
# The features that are tried for those places, since some are near copies of others.
_FEATURES_TRIED = 30
# A feature with less of its variance between the recommended groups does not tell them apart.
_LEAST_EXPLAINED = 0.01
# A feature with this correlation with one that is shown already is a near copy of it.
_NEAR_COPY = 0.6
# Where paragraphs wrap, as in the library's other results.
_WIDTH = 88
# The least width of a column, which keeps short headings apart.
_COLUMN_WIDTH = 9

_PROFILES_CAPTION = "The average patient for whom each arm is recommended:"
_CAVEAT = (
    "These figures come from the patients that the regime was learned on. Only a held-out "
    "evaluation can show whether it is better than giving everyone one arm."
)


@saved("summary", treatment=PLAIN, table=TABLE, profiles=TABLE)
@dataclass(frozen=True)
class StageSummary:
    """One stage's figures by arm, and the features that most set the recommended groups apart.

    ``profiles`` has those features' means, by recommended arm and feature.
    """

    treatment: Hashable
    table: pd.DataFrame
    profiles: pd.DataFrame


def summarise_stage(
    *, trial: Trial, k: int, features: pd.DataFrame, q_values: Floats | None, best: Ints
) -> StageSummary:
    """Summarise the decisions for the patients treated at stage k.

    ``features``, ``q_values`` and ``best`` have a row for each patient who reached the stage.
    """
    timeline = trial.timelines[k]
    arms = pd.Index(timeline.arms, tupleize_cols=False)
    treated = timeline.arm >= 0
    features = features[treated]
    best = best[treated]

    table = pd.DataFrame(index=arms)
    table["patients"] = np.bincount(timeline.arm[treated], minlength=len(arms))
    if not trial.outcomes:
        had_event = treated & trial.follow_up.died[timeline.rows]
        table["events"] = np.bincount(timeline.arm[had_event], minlength=len(arms))
    if q_values is not None:
        # Each arm's mean is over the patients who had it open.
        q_values = q_values[treated]
        weight = timeline.sample.weight[treated]
        table["mean_q"] = weight @ np.nan_to_num(q_values) / (weight @ ~np.isnan(q_values))
    n_recommended = np.bincount(best, minlength=len(arms))
    table["recommended"] = n_recommended

    profiles = features[_telling_features(features, best)].groupby(best).mean()
    # The mean of a tiny group would give its patients away.
    profiles = profiles[n_recommended[profiles.index] >= SMALLEST_GROUP]
    return StageSummary(trial.stages[k].treatment, table, profiles.set_axis(arms[profiles.index]))


def _telling_features(features: pd.DataFrame, group: Ints) -> list[str]:
    """The few features that differ most between groups, leaving out near copies of each other."""
    X = features.to_numpy()
    is_member = group == np.unique(group)[:, None]
    group_means = is_member @ X / is_member.sum(axis=1, keepdims=True)
    between_variance = is_member.mean(axis=1) @ (group_means - X.mean(axis=0)) ** 2
    total_variance = np.where(varies(X), X.var(axis=0), np.inf)
    explained = pd.Series(between_variance / total_variance, index=features.columns)

    shown: list[str] = []
    for name in explained[explained > _LEAST_EXPLAINED].nlargest(_FEATURES_TRIED).index:
        if all(abs(features[name].corr(features[other])) < _NEAR_COPY for other in shown):
            shown.append(name)
    return shown[:_FEATURES_SHOWN]


def rules_in_words(objective: Objective, texts: Sequence[str]) -> str:
    """A whole regime as text, from the text of each stage, which may be empty."""
    lines = [f"For the {objective}:"]
    for k, text in enumerate(texts):
        if len(texts) == 1:
            lines.append(text)
        elif "\n" in text:
            lines.append(f"Stage {k + 1}:")
            lines.append(textwrap.indent(text, "  "))
        elif text:
            lines.append(f"Stage {k + 1}: {text}")
    return "\n".join(lines)


@dataclass(frozen=True, repr=False)
class RegimeSummary(Displayed):
    """What a regime recommends for its own training patients.

    It prints as text, and shows as tables in a notebook.

    Attributes
    ----------
    table : DataFrame
        By stage and arm: the ``patients`` treated, their ``events``, the ``mean_q`` if the learner
        has Q-values, and how many patients the arm is ``recommended`` for. Sampling weights apply
        to the mean, and not to the counts.

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, datasets
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> regime = QLearner(objective=RestrictedMean(9)).fit(trial)
    >>> regime.summary().table.round(1)
               patients  events  mean_q  recommended
    stage arm
    1     0         241     146     8.5          127
          1         259      91     8.9          373
    """

    _objective: Objective
    _stages: Sequence[StageSummary]
    _rules: Sequence[str]
    _sources: Sequence[str]
    _n_imputed: dict[int, dict[Hashable, int]]

    @property
    def table(self) -> pd.DataFrame:
        """By stage and arm: ``patients``, their ``events``, ``mean_q`` and ``recommended``."""
        tables = {k + 1: stage.table for k, stage in enumerate(self._stages)}
        return pd.concat(tables, names=["stage", "arm"])

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [self._introduction()]
        for k, stage in enumerate(self._stages):
            blocks += [self._heading(k), self._shown_table(k)]
            if self._rules[k]:
                blocks.append(self._rules[k])
            elif stage.profiles.size:
                blocks += [_PROFILES_CAPTION, stage.profiles.apply(_figures)]
            blocks += [self._sources[k], self._imputed(k)]
        return [*blocks, _CAVEAT]

    def __repr__(self) -> str:
        # Unlike plain blocks, the text indents what belongs to a stage under its heading.
        stages = [self._stage_text(k) for k in range(len(self._stages))]
        return "\n\n".join([_wrap(self._introduction()), *stages, _wrap(_CAVEAT)])

    def _stage_text(self, k: int) -> str:
        profiles = self._stages[k].profiles
        lines = [self._heading(k), _indent(self._shown_table(k))]
        if self._rules[k]:
            lines.append(textwrap.indent(self._rules[k], "  "))
        elif profiles.size:
            lines.append(f"  {_PROFILES_CAPTION}")
            lines.append(_indent(profiles.apply(_figures)))
        if self._sources[k]:
            lines.append(textwrap.indent(_wrap(self._sources[k]), "  "))
        if imputed := self._imputed(k):
            lines.append(_wrap(f"  {imputed}"))
        return "\n".join(lines)

    def _introduction(self) -> str:
        text = f"Objective: {self._objective}."
        if "mean_q" not in self.table:
            return text
        later = ", if the recommended arms follow" if len(self._stages) > 1 else ""
        return (
            f"{text} Q is {self._objective.meaning}{later}. "
            "Mean Q averages it over all the patients who could get the arm."
        )

    def _heading(self, k: int) -> str:
        stage = self._stages[k]
        n_treated = stage.table["patients"].sum()
        return f"Stage {k + 1}, {stage.treatment}: {counted(n_treated, 'patient')}"

    def _shown_table(self, k: int) -> pd.DataFrame:
        table = self._stages[k].table
        n_treated = table["patients"].sum()
        shown = pd.DataFrame({"treated": table["patients"]})
        if "events" in table:
            shown["events"] = table["events"]
        if "mean_q" in table:
            shown["mean Q"] = _figures(table["mean_q"])
        shown["recommended for"] = [f"{n} ({n / n_treated:.0%})" for n in table["recommended"]]
        return shown

    def _imputed(self, k: int) -> str:
        counts = [f"{show(name)} for {count}" for name, count in self._n_imputed[k + 1].items()]
        return f"Imputed: {', '.join(counts)}." if counts else ""


def _figures(values: pd.Series) -> pd.Series:
    """Write a column with as many decimals as give its largest value three figures."""
    largest = values.abs().max()
    return values.map(lambda value: figure(value, like=largest))


def _indent(table: pd.DataFrame) -> str:
    return textwrap.indent(table.to_string(col_space=_COLUMN_WIDTH), "    ")


def _wrap(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)
