"""What ``compare_arms`` returns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bjq_py.checks.findings import Finding
from bjq_py.checks.messages import figure, p_equals, p_text
from bjq_py.checks.settings import check_flag
from bjq_py.display import Block, Displayed
from bjq_py.inference.arms.curves import (
    crossing_time,
    curve_differences,
    follow_up_table,
    unadjusted_table,
)
from bjq_py.inference.arms.hazards import Hazards
from bjq_py.inference.arms.modifiers import RelativeModifiers, find_relative_modifiers
from bjq_py.inference.effects.directions import Direction
from bjq_py.inference.effects.stage_covariates import StageCovariates
from bjq_py.inference.effects.subgroups import MISSING, subgroups
from bjq_py.nuisance.weights.propensity import sample_proportions
from bjq_py.survival.rank_tests import gray_p_value
from bjq_py.trial.columns.events import cause_code
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.survival import Incidence

# Shares of an arm that differ by more between strata can confound a crude estimate. A convention.
_UNEQUAL_SHARES = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class ArmComparison(Displayed):
    """The first arms, compared as in a trial's paper. It prints as text.

    Hazard ratios and tests take the whole follow-up, and not only that up to the horizon. They are
    stratified as the trial is, and in a cohort are weighted by the inverse propensity score. With
    clusters or weights, every variance is robust. Under ``Incidence`` they are for its cause.

    Attributes
    ----------
    hazard_ratios : DataFrame
        By ``arm``: its ``reference``; Cox's ``estimate`` with ``low``, ``high`` and ``p_value``;
        the ``std_error`` of its logarithm; and the two arms' ``n`` patients and ``events``. It is
        NaN if it would be 0 or infinite, as when an arm has no event.
    adjusted_hazard_ratios : DataFrame
        The same, given a linear term for each covariate. It is NaN if there are fewer than three
        events for each coefficient.
    log_rank_p_value : float
        Of "all the arms have one hazard".
    proportional_hazards_p_value : float
        Of "no hazard ratio changes over time", as in R's ``cox.zph``.
    crossings : Series
        By arm, the time at which its curve clearly crosses the reference's, or else NaN.
    follow_up : DataFrame
        By arm: ``n``, the ``events`` of any cause, the ``median`` time to one with ``median_low``
        and ``median_high``, and the ``median_follow_up``. One that is not reached is NaN.
    unadjusted : DataFrame
        By arm, the objective by Kaplan-Meier or Aalen-Johansen: its ``value``, ``std_error``,
        ``low`` and ``high``; and its ``difference`` from the reference, with
        ``difference_std_error``, ``difference_low``, ``difference_high`` and ``p_value``. For a
        geometric mean that is a ratio. It is among the patients who had both arms open. Neither
        this nor ``follow_up`` is adjusted for anything, not even for strata.
    modifiers : DataFrame
        By covariate, the strongest first: the ``direction`` in which the hazard ratio of the
        ``arm`` against the ``reference`` is more favourable, its ``p_value``, the
        ``adjusted_p_value`` that allows for all the covariates, and the ``n`` patients used.
    modifiers_p_value : float
        Of "the hazard ratio is the same for everyone". It is the least adjusted p-value.
    cause_specific_hazard_ratios, incidences : DataFrame or None
        With competing causes, ``hazard_ratios`` and ``unadjusted`` by cause and arm.
    gray_p_values : Series or None
        By cause, Gray's test of the incidences. It is NaN with clusters or weights.
    objective : objective
    confidence : float
    findings : list of Finding
        What its checks found. Each was also given as a warning.

    Examples
    --------
    >>> from bjq_py import RestrictedMean, compare_arms, datasets
    >>> arms = compare_arms(datasets.actg175_trial(), objective=RestrictedMean(1000))
    >>> arms.by("symptom").loc[1, ["estimate", "low", "high"]].round(2)
         estimate   low  high
    arm
    1        0.66  0.41  1.06
    2        0.70  0.44  1.12
    3        0.73  0.46  1.17
    """

    objective: Objective
    confidence: float
    # The rest is the library's own.
    hazards: Hazards
    _covariates: StageCovariates
    _modifiers: Sequence[Hashable] | None
    findings: list[Finding] = field(default_factory=list)

    @cached_property
    def hazard_ratios(self) -> pd.DataFrame:
        """Each arm against the reference."""
        return self.hazards.ratios(self.confidence)

    @cached_property
    def adjusted_hazard_ratios(self) -> pd.DataFrame:
        """Each arm against the reference, given the covariates."""
        return self.hazards.ratios(self.confidence, adjusted=True)

    @cached_property
    def log_rank_p_value(self) -> float:
        """The p-value of the log-rank test."""
        return self.hazards.log_rank_p_value()

    @property
    def proportional_hazards_p_value(self) -> float:
        """The p-value of the test of proportional hazards."""
        return self.hazards.proportional_hazards_p_value

    @cached_property
    def crossings(self) -> pd.Series:
        """When each arm's curve crosses the reference's."""
        by_arm = self.differences.groupby("arm", sort=False)
        times = [crossing_time(own.droplevel("arm")) for _, own in by_arm]
        return pd.Series(times, index=self.hazard_ratios.index, name="time")

    @cached_property
    def follow_up(self) -> pd.DataFrame:
        """Each arm's patients, events and median times."""
        return follow_up_table(self.hazards, self.confidence)

    @cached_property
    def unadjusted(self) -> pd.DataFrame:
        """The objective from each arm's own curve."""
        return unadjusted_table(self.hazards, self.objective, self.confidence)

    @property
    def modifiers(self) -> pd.DataFrame:
        """The covariates by which the hazard ratio may vary."""
        return self.relative.table

    @property
    def modifiers_p_value(self) -> float:
        """The p-value of the test that the hazard ratio is the same for everyone."""
        return self.relative.p_value

    @cached_property
    def cause_specific_hazard_ratios(self) -> pd.DataFrame | None:
        """Each arm against the reference, for each cause."""
        cause = self.hazards.follow_up.cause
        tables = {
            each: self.hazards.ratios(self.confidence, event=cause == cause_code(each))
            for each in self._causes
        }
        return pd.concat(tables, names=["cause"]) if tables else None

    @cached_property
    def incidences(self) -> pd.DataFrame | None:
        """Each cause's cumulative incidence by the horizon."""
        horizon = self.objective.cutoff
        tables = {
            each: unadjusted_table(self.hazards, Incidence(horizon, each), self.confidence)
            for each in self._causes
        }
        return pd.concat(tables, names=["cause"]) if tables else None

    @cached_property
    def gray_p_values(self) -> pd.Series | None:
        """The p-value of Gray's test, for each cause."""
        if not self._causes:
            return None
        follow_up = self.hazards.follow_up
        p_values = pd.Series(np.nan, pd.Index(self._causes, name="cause"), name="p_value")
        for j, each in enumerate([] if self.hazards.sample.is_robust else self._causes):
            of_cause = follow_up.cause == cause_code(each)
            p_values.iloc[j] = gray_p_value(
                follow_up.end,
                of_cause=of_cause,
                of_other=follow_up.died & ~of_cause,
                arm=self.hazards.timeline.arm,
                stratum=self.hazards.stratum,
            )
        return p_values

    def by(
        self, covariate: Hashable, cuts: ArrayLike | None = None, *, adjusted: bool = False
    ) -> pd.DataFrame:
        """Estimate the hazard ratios in subgroups, each by a Cox model of its own.

        Some subgroups differ by chance alone. ``modifiers`` says whether these differ by more.

        Parameters
        ----------
        covariate : column name
        cuts : float or list of float, optional
            As for ``Effects.by``.
        adjusted : bool, default=False
            Whether each model has the covariates too.

        Returns
        -------
        DataFrame
            Indexed by subgroup and arm, with the columns of ``hazard_ratios``.
        """
        check_flag("adjusted", adjusted)
        ((variable, column),) = self._covariates.named([covariate])
        groups = subgroups(variable, column[self.hazards.positions], cuts)
        weight = self._covariates.recording_weights.get(variable.name)
        if weight is not None:
            weight = weight[self.hazards.positions]
            groups.pop(MISSING, None)
        tables = [
            self.hazards.ratios(self.confidence, among=members, adjusted=adjusted, weight=weight)
            for members in groups.values()
        ]
        return pd.concat(tables, keys=list(groups), names=[covariate])

    # What follows is the library's own view.

    @cached_property
    def relative(self) -> RelativeModifiers:
        """The modifiers, with their directions."""
        return find_relative_modifiers(self.hazards, self._covariates, self._modifiers)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """By time and arm, its curve less the reference's."""
        return curve_differences(self.hazards, self.confidence)

    @property
    def is_not_proportional(self) -> bool:
        """Whether the test rejects proportional hazards."""
        return self.proportional_hazards_p_value < 1 - self.confidence

    @property
    def cautions(self) -> list[str]:
        """A sentence on each way in which this design limits these results."""
        hazards = self.hazards
        sentences = []
        if hazards.inverse_propensity is not None:
            sentences.append("The medians and the unadjusted estimates may be confounded.")
        elif len(np.unique(hazards.timeline.group)) > 1:
            sentences.append(
                "The arms were open to different patients, so only differences and ratios compare "
                "like with like."
            )
        elif hazards.timeline.is_stratified:
            shares = sample_proportions(hazards.timeline, np.ones(len(hazards.event), dtype=bool))
            if np.nanmax(np.ptp(shares, axis=0), initial=0) > _UNEQUAL_SHARES:
                sentences.append(
                    "The ratio of the arms differs between the strata, so the medians and the "
                    "unadjusted estimates may be confounded."
                )
        if hazards.has_few_clusters:
            sentences.append(
                "With so few clusters, these intervals are too narrow and these p-values too small."
            )
        return sentences

    def is_prognostic(self, name: Hashable, direction: Direction, arms: Sequence[Any]) -> bool:
        """Whether the two groups of a modifier differ in hazard alike, on both of its arms."""
        ((_, column),) = self._covariates.named([name])
        high, low = direction.shape.groups(column[self.hazards.positions])
        arm, reference = map(self.hazards.timeline.arms.index, arms)
        return self.hazards.is_prognostic(high, low, (arm, reference))

    @property
    def _causes(self) -> list[Any]:
        """The competing causes, or none if there is only one."""
        causes = list(self.hazards.training.trial.causes)
        return causes if len(causes) > 1 else []

    def _blocks(self) -> list[Block]:
        level = f"{100 * self.confidence:g}% intervals"
        blocks: list[Block] = [f"The arms by Kaplan-Meier, with {level}:", self._arms_as_text()]
        what = "Hazard ratios"
        if isinstance(self.objective, Incidence):
            what = f"Cause-specific hazard ratios for cause {self.objective.cause}"
        if self.hazards.inverse_propensity is not None:
            what += ", weighted by the inverse propensity score"
        blocks += [f"{what}:", self._ratios_as_text(), self._tests_in_words()]
        if self.gray_p_values is not None and self.gray_p_values.notna().any():
            tests = [f"{p_equals(p)} for cause {c}" for c, p in self.gray_p_values.dropna().items()]
            blocks.append(f"Gray's test gives {', '.join(tests)}.")
        return [*blocks, *self.cautions]

    def _arms_as_text(self) -> pd.DataFrame:
        table = self.follow_up
        values = self.unadjusted[["value", "low", "high"]].to_numpy()
        # The same decimals for every arm, which show about two figures of a standard error.
        like = 2.5 * (values[:, 2] - values[:, 1]).max()
        columns = {
            "median": medians_in_words(table),
            str(self.objective): [
                "{} ({} to {})".format(*(figure(each, like) for each in row)) for row in values
            ],
        }
        return table[["n", "events"]].assign(**columns).reset_index()

    def _ratios_as_text(self) -> pd.DataFrame:
        shown = self.hazard_ratios[["reference"]].reset_index()
        tables = {"estimate": self.hazard_ratios}
        if self.hazards.features.shape[1]:
            tables["adjusted"] = self.adjusted_hazard_ratios
        for name, table in tables.items():
            rows = table[["estimate", "low", "high"]].to_numpy()
            shown[name] = [_ratio_in_words(*row) for row in rows]
            p_values = ["" if np.isnan(p) else p_text(p) for p in table["p_value"]]
            shown.insert(shown.shape[1], "p", p_values, allow_duplicates=True)
        return shown

    def _tests_in_words(self) -> str:
        sentences = []
        if not np.isnan(self.log_rank_p_value):
            sentences.append(f"The log-rank test gives {p_equals(self.log_rank_p_value)}.")
        p_value = self.proportional_hazards_p_value
        if self.is_not_proportional:
            sentences.append(
                f"The hazards are not proportional ({p_equals(p_value)}), so a hazard ratio is an "
                "average over follow-up, and the effect depends on the horizon."
            )
            for arm, time in self.crossings.dropna().map(two_figures).items():
                sentences.append(f"The curve of {arm} crosses its reference's near {time:g}.")
        elif not np.isnan(p_value):
            sentences.append(f"The test of proportional hazards gives {p_equals(p_value)}.")
        return " ".join(sentences)


def medians_in_words(follow_up: pd.DataFrame) -> list[str]:
    """By arm, such as "12.2 (9.7 to 15.0)". An end that is not reached is NR."""
    texts = []
    for row in follow_up[["median", "median_low", "median_high"]].to_numpy():
        like = follow_up["median"].max()
        median, low, high = ("NR" if np.isnan(time) else figure(time, like) for time in row)
        texts.append("not reached" if median == "NR" else f"{median} ({low} to {high})")
    return texts


def two_figures(time: float) -> float:
    """A time of crossing, which is known only roughly."""
    return float(f"{time:.2g}")


def _ratio_in_words(estimate: float, low: float, high: float) -> str:
    if np.isnan(estimate):
        return "not estimable"
    return f"{estimate:.2f} ({low:.2f} to {high:.2f})"
