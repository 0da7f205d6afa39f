"""What it means that a covariate is missing (docs/methods.md, "Missing covariates").

Most gaps are imputed, and the models that adjust also see where they were. Two kinds of column are
treated apart: one that is mostly blank, and one whose gaps follow the outcome.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.columns import is_missing
from bjq_py.checks.messages import listing
from bjq_py.checks.warning import warn
from bjq_py.exceptions import ImputationWarning
from bjq_py.trial.covariates.encoding import BLANK, Variable
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.stage import Stage, new_covariates

# With fewer gaps, or fewer values, a coefficient for the gaps would be noise. A rule of thumb.
_LEAST_GAPS = 10
# Hardly any baseline fact multiplies the event rate by so much, but sampling by the outcome does.
_IMPLAUSIBLE_RATE_RATIO = 4
# The ratio must also be above this beyond doubt, which is at the one-sided level below.
_LEAST_RATE_RATIO = 3
_LEVEL = 0.005
# A column with more values than this might seem to explain the gaps by chance.
_MOST_EXPLAINING_VALUES = 10


@dataclass(frozen=True)
class Gaps:
    """The covariates that are ``mostly_blank``, and those whose gaps ``follow_outcome``.

    Each is judged among the patients who were treated at the stage that brings it.
    """

    mostly_blank: tuple[Hashable, ...]
    follow_outcome: tuple[Hashable, ...]

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        stages: Sequence[Stage],
        timelines: Sequence[StageTimeline],
        follow_up: StageTimeline,
    ) -> "Gaps":
        """Find both kinds of covariate. None is of both."""
        mostly_blank = []
        follow_outcome = []
        history: list[Hashable] = []
        for k, timeline in enumerate(timelines):
            treated = timeline.take(timeline.arm >= 0)
            died = follow_up.died[treated.rows]
            time = follow_up.end[treated.rows] - treated.start
            names = new_covariates(stages, k)
            history += names
            for name in names:
                is_gap = is_missing(frame[name])[treated.rows]
                if not is_gap.any():
                    continue
                others = (frame[other].iloc[treated.rows] for other in history if other != name)
                if _rates_differ_implausibly(is_gap, died, time) and not any(
                    _explains(other, is_gap) for other in others
                ):
                    follow_outcome.append(name)
                elif is_gap.mean() > 0.5:
                    mostly_blank.append(name)
            history.append(stages[k].treatment)
        return cls(tuple(mostly_blank), tuple(follow_outcome))

    def with_blank_level(self, variable: Variable) -> Variable:
        """A category that is mostly blank gains a level for that. Any other is as it was."""
        if variable.levels is None or variable.name not in self.mostly_blank:
            return variable
        levels = [level for level in variable.levels if level != BLANK]
        return Variable(variable.name, (*levels, BLANK))

    def indicators(
        self, variables: Sequence[Variable], recorded: Floats, treated: Bools
    ) -> dict[Hashable, Floats]:
        """By covariate, 1 where it is missing. Those that are missing together share the first's.

        ``recorded`` is by patient and variable. Gaps that follow the outcome get no indicator, as
        adjusting for them would be adjusting for the outcome.
        """
        is_gap = np.isnan(recorded)
        n_gaps = is_gap[treated].sum(axis=0)
        is_common = np.minimum(n_gaps, treated.sum() - n_gaps) >= _LEAST_GAPS
        first_of_pattern: dict[bytes, int] = {}
        for j in np.flatnonzero(is_common).tolist():
            if variables[j].name not in self.follow_outcome:
                first_of_pattern.setdefault(is_gap[:, j].tobytes(), j)
        return {variables[j].name: is_gap[:, j].astype(float) for j in first_of_pattern.values()}

    def report(self) -> None:
        """Say how each such covariate is treated."""
        if self.mostly_blank:
            warn(
                f"Most values of {listing(self.mostly_blank)} are blank, so they are not imputed. "
                f"A category has the level {BLANK!r} for them. A number has its mean there, and "
                "the models that adjust see which values were blank.",
                ImputationWarning,
                kind="mostly blank",
                columns=self.mostly_blank,
                size=len(self.mostly_blank),
            )
        if self.follow_outcome:
            warn(
                f"Whether {listing(self.follow_outcome)} was recorded seems to depend on the "
                "outcome, as the event rates of the patients with and without a value differ over "
                f"{_IMPLAUSIBLE_RATE_RATIO}-fold. Its subgroups are weighted for that, but a rule "
                "that uses it will look better than it is.",
                kind="gaps follow outcome",
                remedy="Leave it out, unless the gaps were known before the decision. If they "
                "were, fill them with a constant, and add a column that marks them.",
                columns=self.follow_outcome,
                size=len(self.follow_outcome),
            )


def _rates_differ_implausibly(is_gap: Bools, died: Bools, time: Floats) -> bool:
    """Whether either group has far the higher event rate, by an exact bound on their ratio."""
    for group in (is_gap, ~is_gap):
        events = died[group].sum()
        other_events = died[~group].sum()
        if not (events and time[group].sum() and time[~group].sum()):
            continue
        # Given the total, a group's events are binomial. Their odds are the rate ratio times this.
        exposure_odds = time[group].sum() / time[~group].sum()
        least_share = betaincinv(events, other_events + 1, _LEVEL)
        least_odds = least_share / (1 - least_share)
        is_large = events > _IMPLAUSIBLE_RATE_RATIO * exposure_odds * other_events
        if is_large and least_odds > _LEAST_RATE_RATIO * exposure_odds:
            return True
    return False


def _explains(column: pd.Series, is_gap: Bools) -> bool:
    """Whether a complete column tells who has a gap, as for a test that only responders have."""
    codes, values = pd.factorize(column)
    if (codes < 0).any() or len(values) > _MOST_EXPLAINING_VALUES:
        return False
    return not np.intersect1d(codes[is_gap], codes[~is_gap]).size
