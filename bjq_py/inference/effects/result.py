"""What ``treatment_effects`` returns."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bjq_py.arrays import Bools
from bjq_py.checks.findings import Finding
from bjq_py.checks.messages import counted, listing, p_equals, p_text, with_range
from bjq_py.inference.effects.modifiers import Direction
from bjq_py.inference.effects.stage_covariates import StageCovariates
from bjq_py.inference.effects.subgroups import subgroups
from bjq_py.inference.scoring.percentiles import quarter_of
from bjq_py.inference.scoring.sensitivity import robustness, sensitivity_in_words
from bjq_py.inference.scoring.stage_scores import StageScores, as_effects
from bjq_py.nuisance.weights.trimming import trimming_in_words
from bjq_py.trial.objectives.base import Objective

_MODIFIERS_SHOWN = 5


@dataclass(frozen=True, repr=False, eq=False)
class Effects:
    """What each arm does on average, and whether and for whom that varies. It prints as text.

    An effect is an arm's outcome less the reference's. For ``GeometricMean`` it is their ratio, and
    a standard error is then that of the ratio's logarithm.

    Attributes
    ----------
    average : DataFrame
        By ``arm``: its ``reference``; the covariate-adjusted ``estimate`` with ``std_error``,
        ``low``, ``high`` and ``p_value``; the ``reference_value``; the ``n`` patients who had both
        open; and of those, the ``n_arm`` and ``n_reference`` who got each, and their ``events``.
    p_value : float
        Of "the effect is the same for everyone", on the objective's own scale. It is NaN if no
        covariate can be tested.
    modifiers : DataFrame
        By covariate, the strongest first. The ``direction`` says who gains more from the ``arm``
        against the ``reference``. The ``estimate`` is how far the effect differs between the
        patients named in ``contrast``, with ``std_error``, ``low`` and ``high``. That interval and
        the ``p_value`` allow for the shape and the arms having been picked, and
        ``adjusted_p_value`` for all the covariates too. ``n`` leaves out those with no value.
    verdict : str
        One sentence on whether the effect varies, and with what.
    scores : DataFrame
        Each patient's held-out, doubly robust (AIPW) score for each arm. It is NaN for a closed
        arm, and for a patient who did not reach the stage before the horizon. It is a logarithm for
        a geometric mean.
    sensitivity : DataFrame
        By arm, the ``robustness_value``: the share of what is unexplained, in both the outcome and
        the choice of arm, that unmeasured confounding must explain to remove the average effect.
        ``robustness_of_interval`` is the share that brings its interval to no effect. Both are
        NaN if an arm has fewer than five known outcomes.
    trimmed : Index
        The patients whom ``trim`` left out.
    stage : int
    later : str
        The treatment that is assumed at later stages, or "" at the last.
    objective : objective
    confidence : float
    settings : dict
        What is needed to repeat the analysis.
    findings : list of Finding
        What its checks found. Each was also given as a warning.
    warnings : list of str
        The text of each finding.

    Examples
    --------
    >>> from bjq_py import RestrictedMean, datasets, treatment_effects
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> effects = treatment_effects(trial, objective=RestrictedMean(9), random_state=0)
    >>> effects.by("tumor_1", cuts=[0])[["estimate", "low", "high"]].round(1)
                 estimate  low  high
    tumor_1 arm
    <= 0    1        -0.1 -0.2   0.5
    > 0     1         0.6  0.5   0.7
    """

    modifiers: pd.DataFrame
    p_value: float
    scores: pd.DataFrame
    stage: int
    later: str
    objective: Objective
    confidence: float
    _stage: StageScores
    _covariates: StageCovariates
    # Each arm that has an effect, and its reference.
    _references: Mapping[int, int]
    _observational: bool
    trimmed: pd.Index
    directions: Mapping[Hashable, Direction]
    settings: dict[str, Any] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        """The text of each finding."""
        return [finding.message() for finding in self.findings]

    @property
    def average(self) -> pd.DataFrame:
        """Each arm against its reference."""
        return self._table({"all": True}, "group", small=False).droplevel(0)

    @property
    def sensitivity(self) -> pd.DataFrame:
        """Each average effect's robustness to unmeasured confounding."""
        stage, rows = self._stage, []
        for arm, other in self._references.items():
            compared = stage.between(arm, other)
            gain = stage.difference(compared, self.confidence, small=False)
            rows.append(robustness(stage, compared, gain))
        return pd.DataFrame(rows, self.average.index)

    def by(self, covariate: Hashable, cuts: ArrayLike | None = None) -> pd.DataFrame:
        """Estimate the effects in subgroups.

        Some subgroups differ by chance alone. ``modifiers`` says whether these differ by more.

        Parameters
        ----------
        covariate : column name
            A category, or a number with at most five values, is divided by its levels. Any other
            number is divided at its quartiles. Patients with no value form a group of their own.
        cuts : float or list of float, optional
            Where to divide a number instead. A patient on a cut is in the lower group.

        Returns
        -------
        DataFrame
            Indexed by subgroup and arm, with the columns of ``average``. An effect is NaN where
            fewer than five patients on either arm were followed to their event or the horizon.
        """
        ((variable, column),) = self._covariates.named([covariate])
        return self._table(subgroups(variable, column, cuts), covariate)

    def by_risk(self) -> pd.DataFrame:
        """Estimate the effects in quarters of predicted risk.

        Risk is the outcome model's prediction, averaged over the arms, for patients whom it never
        saw. Patients with equal predictions are in one quarter, so some quarters may be absent.
        With ``repeats`` the quarters differ a little each time, and the counts are the first's.

        Returns
        -------
        DataFrame
            Indexed by ``risk``, from 1 (the best outlook) to 4 (the worst), and by arm. It has the
            columns of ``average``, and the quarter's mean ``predicted`` outcome.
        """
        level, percentile = np.moveaxis(self._stage.prognostic_score, -1, 0)
        quarter, weight = quarter_of(1 - percentile), self._stage.timeline.sample.weight
        groups = {int(each): quarter == each for each in np.unique(quarter)}
        means = {each: np.average(level, weights=own * weight) for each, own in groups.items()}
        table = self._table(groups, "risk")
        predicted = table.index.get_level_values(0).map(means).to_numpy()
        return table.assign(predicted=self.objective.q_value(predicted))

    def projection(self, covariates: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """Regress the effects on covariates together: the best linear projection.

        Parameters
        ----------
        covariates : list of column names, optional
            By default all. Patients who lack one are left out, and a category of three or more
            levels is set against its commonest.

        Returns
        -------
        DataFrame
            Indexed by term and arm: the change in the effect per unit as the ``estimate``, with its
            ``std_error`` (HC3), ``low``, ``high`` and ``p_value``, and the ``n`` patients used. It
            is NaN for a term that follows from the others, and for a level with too few patients
            or clusters.
        """
        arms, tables = self._stage.timeline.arms, {}
        for arm, other in self._references.items():
            table = self._covariates.project(self._stage, arm, other, covariates, self.confidence)
            tables[arms[arm]] = as_effects(table, self.objective)
        table = pd.concat(tables, names=["arm", "term"]).swaplevel()
        return table.iloc[
            np.argsort(pd.factorize(table.index.get_level_values(0))[0], kind="stable")
        ]

    def _table(
        self, groups: Mapping[Any, Bools | bool], name: Hashable, small: bool = True
    ) -> pd.DataFrame:
        stage, arms, rows = self._stage, self._stage.timeline.arms, {}
        for label, members in groups.items():
            for arm, other in self._references.items():
                found = stage.difference(
                    stage.between(arm, other, members), self.confidence, small=small
                )
                rows[label, arms[arm]] = {"reference": arms[other], **found}
        index = pd.MultiIndex.from_tuples(rows, names=[name, "arm"])
        table = pd.DataFrame(rows.values(), index)
        return as_effects(table, self.objective)

    @property
    def verdict(self) -> str:
        """One sentence on whether the effect varies, and with what."""
        if np.isnan(self.p_value):
            return "For want of covariates or events, it is unknown whether the effect varies."
        level, p = round(1 - self.confidence, 12), p_equals(self.p_value)
        if self.p_value > level:
            return f"There is no evidence that the effect varies between patients ({p})."
        clear = self.modifiers[self.modifiers["adjusted_p_value"] <= level]
        names = [f"{name} ({self._direction(row)})" for name, row in clear.iterrows()]
        if not names:
            return f"The effect varies between patients ({p}), but no one covariate stands out."
        return f"The effect varies between patients ({p}), with {' and with '.join(names)}."

    def _direction(self, row: pd.Series) -> str:
        arms = f"for arm {row['arm']} against {row['reference']}, "
        return f"{arms * (len(self._references) > 1)}{row['direction']}"

    def __repr__(self) -> str:
        average, tested = self.average, self.modifiers.dropna(subset="p_value")
        where = f" at stage {self.stage}" if self.later or self.stage > 1 else ""
        level = f"{100 * self.confidence:g}% intervals"
        heading = f"Average {self.objective.effect_name}{where}, with {level}:"
        parts = [
            textwrap.fill(heading, 88),
            _as_text(average.reset_index()[["arm", "reference"]], average),
        ]
        notes = trimming_in_words(self.trimmed, len(self.scores))
        for arm, row in self.sensitivity.dropna().iterrows() if self._observational else ():
            notes.append(sensitivity_in_words(row, f"the effect of arm {arm}"))
        parts += [textwrap.fill(note, 88) for note in notes]
        if self.later:
            parts.append(textwrap.fill(f"Later treatment is {self.later}.", 88))
        if len(top := tested.head(_MODIFIERS_SHOWN)):
            labels = top.reset_index()[["covariate", "direction", "contrast"]]
            if len(average) > 1:
                labels.insert(
                    1,
                    "arms",
                    [f"{a} v {b}" for a, b in zip(top["arm"], top["reference"], strict=True)],
                )
            parts += [
                f"Effect modifiers, the strongest of {counted(len(tested), 'covariate')}:",
                _as_text(labels, top),
            ]
            if len(untested := self.modifiers.index.drop(tested.index)):
                too_few = f"There are too few patients or events to test {listing(untested)}."
                parts.append(textwrap.fill(too_few, 88))
        return "\n".join([*parts, textwrap.fill(self.verdict, 88)])


def _as_text(labels: pd.DataFrame, table: pd.DataFrame) -> str:
    shown = labels.assign(
        estimate=list(map(with_range, table["estimate"], table["low"], table["high"]))
    )
    for column, name in [("p_value", "p"), ("adjusted_p_value", "adjusted p")]:
        if column in table:
            shown[name] = ["" if np.isnan(each) else p_text(each) for each in table[column]]
    return textwrap.indent(shown.to_string(index=False), "  ")
