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
from bjq_py.schema.records import PLAIN, TABLE, saved
from bjq_py.trial.covariates.covariate_summary import SMALLEST_GROUP
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial

_FEATURES_SHOWN = 3
_WIDTH = 88


@saved("summary", treatment=PLAIN, table=TABLE, profiles=TABLE)
@dataclass(frozen=True)
class StageSummary:
    """One stage's figures by arm, and the features that most set the recommended groups apart."""

    treatment: Hashable
    table: pd.DataFrame
    profiles: pd.DataFrame


def summarise_stage(
    trial: Trial, k: int, features: pd.DataFrame, q_values: Floats | None, best: Ints
) -> StageSummary:
    """Summarise the decisions for the patients treated at stage k."""
    timeline = trial.timelines[k]
    treated, n_arms = timeline.arm >= 0, len(timeline.arms)
    features, best = features[treated], best[treated]
    arms = pd.Index(timeline.arms, tupleize_cols=False)
    table = pd.DataFrame(
        {
            "patients": np.bincount(timeline.arm[treated], minlength=n_arms),
            "events": np.bincount(
                timeline.arm[treated & trial.follow_up.died[timeline.rows]], minlength=n_arms
            ),
            "recommended": np.bincount(best, minlength=n_arms),
        },
        index=arms,
    )
    if q_values is not None:
        values, weight = q_values[treated], timeline.sample.weight[treated]
        table.insert(2, "mean_q", weight @ np.nan_to_num(values) / (weight @ ~np.isnan(values)))
    if trial.outcomes:
        del table["events"]
    profiles = features[_telling_features(features, best)].groupby(best).mean()
    # The mean of a tiny group would give its patients away.
    profiles = profiles[np.bincount(best)[profiles.index] >= SMALLEST_GROUP]
    return StageSummary(trial.stages[k].treatment, table, profiles.set_axis(arms[profiles.index]))


def _telling_features(features: pd.DataFrame, group: Ints) -> list[str]:
    """The few features that differ most between groups, leaving out near copies of each other."""
    X, members = features.to_numpy(), (group == np.unique(group)[:, None])
    means = members @ X / members.sum(axis=1, keepdims=True)
    between = members.mean(axis=1) @ (means - X.mean(axis=0)) ** 2
    explained = pd.Series(between / np.where(varies(X), X.var(axis=0), np.inf), features.columns)
    shown: list[str] = []
    for name in explained[explained > 0.01].nlargest(10 * _FEATURES_SHOWN).index:
        if all(abs(features[name].corr(features[other])) < 0.6 for other in shown):
            shown.append(name)
    return shown[:_FEATURES_SHOWN]


@dataclass(frozen=True, repr=False)
class RegimeSummary:
    """What a regime recommends for its own training patients. It prints as text.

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

    def __repr__(self) -> str:
        later = ", if the recommended arms follow" if len(self._stages) > 1 else ""
        meaning = (
            f" Q is {self._objective.meaning}{later}. "
            "Mean Q averages it over all the patients who could get the arm."
        )
        parts = [_wrap(f"Objective: {self._objective}.{meaning * ('mean_q' in self.table)}")]
        parts += [self._describe(k + 1, stage) for k, stage in enumerate(self._stages)]
        parts.append(
            _wrap(
                "These figures come from the patients that the regime was learned on. Only a "
                "held-out evaluation can show whether it is better than giving everyone one arm."
            )
        )
        return "\n\n".join(parts)

    def _describe(self, number: int, stage: StageSummary) -> str:
        table, total = stage.table, stage.table["patients"].sum()
        shown = pd.DataFrame(
            {
                "treated": table["patients"],
                "recommended for": [f"{n} ({n / total:.0%})" for n in table["recommended"]],
            }
        )
        if "mean_q" in table:
            shown.insert(1, "mean Q", _figures(table["mean_q"]))
        if "events" in table:
            shown.insert(1, "events", table["events"])
        lines = [f"Stage {number}, {stage.treatment}: {counted(total, 'patient')}", _indent(shown)]
        if rule := self._rules[number - 1]:
            lines.append(textwrap.indent(rule, "  "))
        elif stage.profiles.size:
            lines.append("  The average patient for whom each arm is recommended:")
            lines.append(_indent(stage.profiles.apply(_figures)))
        if source := self._sources[number - 1]:
            lines.append(textwrap.indent(_wrap(source), "  "))
        if imputed := self._n_imputed[number]:
            counts = ", ".join(f"{show(name)} for {count}" for name, count in imputed.items())
            lines.append(_wrap(f"  Imputed: {counts}."))
        return "\n".join(lines)


def _figures(values: pd.Series) -> pd.Series:
    """Write a column with as many decimals as give its largest value three figures."""
    return values.map(lambda value: figure(value, like=values.abs().max()))


def _indent(table: pd.DataFrame) -> str:
    return textwrap.indent(table.to_string(col_space=9), "    ")


def _wrap(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)
