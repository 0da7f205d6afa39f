"""The answers of one stage of a regime, for some patients."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show
from bjq_py.learners.fitted_stage import FittedStage, Rule, spread_over_rows
from bjq_py.learners.patient.shapley import Game, strongest_variables
from bjq_py.survival.censored import snap
from bjq_py.trial.covariates.encoding import as_features, read_values
from bjq_py.trial.covariates.history import StageFeatures

UNLIKE = "unlike the trial's patients"
OTHERS = "(others)"
# An explanation takes about twice this many predictions for each patient, and some milliseconds.
_PREDICTIONS = 256
# The time grows with the square of the variables, so beyond this the weakest play as one.
_MOST_PLAYERS = 200
# The leading reasons are for whole files, and must be quick.
_QUICK_PLAYERS = 6
_N_REASONS = 3
# A reason is named if its part is this share of the patient's largest.
_WORTH_NAMING = 0.2
# A part below this share of the Q-value is rounding error.
_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True)
class Answers:
    """The rows of a ``table``, as one fitted ``stage`` reads them.

    Arrays are by patient who reached the stage. ``arm_values`` gives the objective by patient and
    arm. A ``pair`` has the positions of an arm and of its reference, by side and patient.
    ``q_direction`` is as in ``FittedStage.decide``.
    ``used`` has the positions of the variables that the rule reads, if those are known.
    """

    table: pd.DataFrame
    stage: FittedStage[Rule]
    patients: StageFeatures
    horizon: float
    q_direction: float | None
    arm_values: Callable[[StageFeatures], Floats]
    used: Ints | None

    def pair(self, arm: Any, reference: Any) -> Ints:
        """The pair that gives every patient these two arms, from their labels."""
        arms = self.stage.arms
        for label in (arm, reference):
            if label not in arms:
                raise ValueError(f"There is no arm {show(label)}, only {listing(arms, 20)}.")
        if arms.index(arm) == arms.index(reference):
            raise ValueError(f"A contrast is between two arms, but both are {show(arm)}.")
        positions = [[arms.index(arm)], [arms.index(reference)]]
        return np.repeat(positions, len(self.patients.start), axis=1)

    @property
    def is_open(self) -> Bools:
        """By patient and arm, whether the regime may give it."""
        return self.patients.allowed

    @cached_property
    def decided(self) -> tuple[Floats, Ints]:
        """The rule's values by patient and arm, and each patient's recommended arm."""
        return self.stage.decide(self.patients, self.q_direction)

    @cached_property
    def own_values(self) -> Floats:
        """The objective by patient and open arm."""
        has_q_values = self.q_direction is not None
        return self.decided[0] if has_q_values else self.arm_values(self.patients)

    def estimates(self, pair: Ints) -> Floats:
        """Each patient's contrast. It is NaN if either arm is closed."""
        values, _ = replace(self.patients, available=self.is_open).choose(self.own_values)
        arm, reference = values[np.arange(len(values)), pair]
        return arm - reference

    def marks(self, pair: Ints) -> list[str]:
        """Why each patient's contrast deserves doubt, or else an empty text."""
        support = self.stage.support
        assert support is not None
        patient = np.arange(pair.shape[1])
        marks = np.full(len(patient), "", dtype=object)
        rare = np.array([f"few like them got {arm}" for arm in self.stage.arms], dtype=object)
        closed = np.array([f"{arm} is closed to them" for arm in self.stage.arms], dtype=object)
        is_rare = support.is_rare(self.patients)
        # A later mark replaces an earlier one.
        for arm in pair:
            marks = np.where(is_rare[patient, arm], rare[arm], marks)
        marks[support.is_unusual(self.stage.history, self.patients)] = UNLIKE
        for arm in pair:
            marks = np.where(self.is_open[patient, arm], marks, closed[arm])
        return marks.tolist()

    def explanation(self, pair: Ints, background: Floats | None) -> pd.DataFrame:
        """The mean contrast of the background, and each variable's Shapley value.

        Every patient of a ``background`` that is given serves as a reference.
        """
        names: list[Hashable] = [variable.name for variable in self.stage.history.variables]
        mean_name = "(mean)" if "mean" in names else "mean"
        n_references = max(_PREDICTIONS // max(len(self._candidates), 1), 2)
        if background is None:
            background = self._made_up
            references = background[:n_references]
        else:
            references = background
        means, parts = self._shapley_values(pair, background, references, _MOST_PLAYERS)
        table = pd.DataFrame(parts, columns=pd.Index([*names, OTHERS], tupleize_cols=False))
        if len(self._candidates) <= _MOST_PLAYERS:
            table = table.iloc[:, :-1]
        table.insert(0, mean_name, means)
        return table

    def leading_reasons(self, pair: Ints) -> list[str]:
        """The variables that move each patient's contrast most, each with its direction."""
        names = [str(variable.name) for variable in self.stage.history.variables]
        middle = np.quantile(self._made_up, [0.5], axis=0, method="lower")
        _, parts = self._shapley_values(pair, self._made_up, middle, _QUICK_PLAYERS)
        # Of very many variables, only the few players have a part.
        players = np.flatnonzero(np.nan_to_num(parts, copy=False)[:, :-1].any(axis=0))
        return _reasons_in_words(parts[:, players], [names[j] for j in players])

    def by_row(self, by_patient: pd.DataFrame) -> pd.DataFrame:
        """A row for each of the table's, which is missing for those who did not reach the stage."""
        return spread_over_rows(by_patient, self.patients.reached, self.table.index)

    @property
    def values(self) -> Floats:
        """The completed values, by patient and variable."""
        history = self.stage.history
        return history.complete(read_values(history.variables, self.table[self.patients.reached]))

    @property
    def _made_up(self) -> Floats:
        if self.stage.background is None:
            raise ValueError(
                "This regime holds no background for an explanation, as one from an older file "
                "does not. Fit it again, or give background= some of the trial's patients."
            )
        return self.stage.background

    @property
    def _candidates(self) -> Ints:
        """The positions of the variables that may move the contrast."""
        return np.arange(len(self.stage.history.variables)) if self.used is None else self.used

    def _shapley_values(
        self, pair: Ints, background: Floats, references: Floats, most_players: int
    ) -> tuple[Floats, Floats]:
        """The background's mean contrast by patient, and the parts by patient and variable.

        One more column has the part of the variables that were not among the players.
        """
        values = self.values
        n_variables = values.shape[1]
        means = np.full(len(values), np.nan)
        parts = np.full((len(values), n_variables + 1), np.nan)
        has_both = self.is_open[np.arange(len(values)), pair].all(axis=0)
        for available, has_these in self.patients.by_open_arms():
            rows = np.flatnonzero(has_these & has_both)
            if not len(rows):
                continue
            game = self._game(available, background, most_players)
            means[rows], found = _contrast_parts(
                game,
                values=values if len(rows) == len(values) else values[rows],
                pair=pair[:, rows],
                background=background,
                references=references,
            )
            size = abs(self._predict(background, available)).max()
            columns = np.r_[game.players, n_variables][: game.n_parts]
            parts[rows] = 0.0
            parts[np.ix_(rows, columns)] = np.where(abs(found) > _ROUNDING * size, found, 0.0)
        return means, parts

    def _game(self, available: Bools, background: Floats, most_players: int) -> Game:
        """The arms' advantages as a function of the variables, for patients with these arms."""

        def advantages(values: Floats) -> Floats:
            by_arm = self._predict(values, available)
            return by_arm - by_arm[:, available].mean(axis=1, keepdims=True)

        history = self.stage.history
        players = self._candidates
        if len(players) > most_players:
            # These span each range, so that a rare level is tried too.
            low, high = history.extremes
            others = np.linspace(low, high, len(background))
            is_category = [variable.levels is not None for variable in history.variables]
            others[:, is_category] = others[:, is_category].round()
            players = strongest_variables(advantages, background, others, most_players)
        return Game(advantages, players, n_variables=len(history.variables))

    def _predict(self, values: Floats, available: Bools) -> Floats:
        """The objective by row and arm, with 0 for a closed arm."""
        history = self.stage.history
        names = [variable.name for variable in history.variables]
        start: Floats = np.zeros(len(values))
        if history.start is not None and history.start in names:
            start = snap(values[:, names.index(history.start)], self.horizon)
        patients = StageFeatures(
            reached=np.ones(len(values), dtype=bool),
            features=as_features(history.variables, values),
            start=start,
            available=np.tile(available, (len(values), 1)),
        )
        return np.where(available, self.arm_values(patients), 0.0)


def _reasons_in_words(parts: Floats, names: list[str]) -> list[str]:
    """Each patient's largest parts, as in "age (+); cd4 (-)". They are by patient and name."""
    largest_first = np.argsort(-abs(parts), axis=1, kind="stable")[:, :_N_REASONS]
    leading = np.take_along_axis(parts, largest_first, axis=1)

    name = np.array(names, dtype=object)[largest_first]
    sign = np.where(leading > 0, " (+)", " (-)").astype(object)
    is_worth_naming = abs(leading) > _WORTH_NAMING * abs(leading[:, :1])
    reasons = np.where(is_worth_naming, name + sign, "")
    return ["; ".join(filter(None, row)) for row in reasons.tolist()]


def _contrast_parts(
    game: Game, *, values: Floats, pair: Ints, background: Floats, references: Floats
) -> tuple[Floats, Floats]:
    """The background's mean contrast by patient, and the values by patient and part of the game."""
    arm, reference = pair
    at_background = game.function(background).mean(axis=0)
    means = at_background[arm] - at_background[reference]

    by_arm = game.values(values, background, references)
    patient = np.arange(len(values))
    return means, by_arm[patient, :, arm] - by_arm[patient, :, reference]
