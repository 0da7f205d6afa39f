"""Validated patient data with one or more stages."""

import hashlib
from collections.abc import Hashable, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.codes import warn_of_codes, warn_of_odd_follow_up
from bjq_py.checks.columns import (
    as_follow_up,
    as_numbers,
    as_pandas,
    is_missing,
    refuse,
    require_columns,
    select_columns,
    warn_if_alike,
    without_r_na,
)
from bjq_py.checks.messages import counted, listing
from bjq_py.checks.phrases import show
from bjq_py.trial.arms.deviations import kept_open
from bjq_py.trial.arms.levels import LackingLevel, find_lacking_levels, levels_of_only
from bjq_py.trial.columns.coding import Coding, unit_of_time, warn_of_missing_codes
from bjq_py.trial.columns.events import Cause, EventCodes
from bjq_py.trial.columns.left_censoring import mark_left_censored
from bjq_py.trial.columns.reshape import (
    count_stages,
    tailored_on_latest,
    widen_durations,
    widen_start_stop,
)
from bjq_py.trial.covariates.encoding import Variable, describe_covariates, read_values
from bjq_py.trial.design import Design, stated_settings
from bjq_py.trial.follow_up.flow import count_flow
from bjq_py.trial.follow_up.timeline import read_timelines
from bjq_py.trial.sampling.identity import Identity, read_sample, warn_if_few_clusters
from bjq_py.trial.sampling.repeated_rows import warn_if_rows_repeat
from bjq_py.trial.sampling.sampling_design import SamplingDesign
from bjq_py.trial.sampling.strata import (
    describe_stratum,
    refuse_other_roles,
    strata_names,
    strata_to_add,
)
from bjq_py.trial.stage import (
    Stage,
    as_names,
    check_stages,
    new_covariates,
    only_adjusting,
)


class Trial:
    """Patient data, one row per patient, with one or more treatment decisions.

    Give either ``treatment`` and ``covariates`` for a single decision, or ``stages``. The frame is
    copied and never changed.

    Parameters
    ----------
    frame : DataFrame
    time : column name
        The whole follow-up, from the first decision to the event or to censoring.
    event : column name
        1 or True if follow-up ended in the event, 0 or False if it was censored.
    treatment : column name, optional
        The arm given. Labels may be numbers or text.
    covariates : list of column names, optional
        What is known before the decision: numbers, booleans, text or categories, with or without
        missing values.
    stages : list of Stage, optional
        The decisions, in order.
    event_value : optional
        The code that marks the event, where it is not 1.
    censored_value : code or list of codes, optional
        The codes that mean censored, such as "alive" among several causes of death. Every other
        code is then the event, unless ``event_value`` or ``causes`` names those.
    causes : list of int or str, optional
        The codes of competing causes of failure, with 0 or ``censored_value`` for censored.
        Objectives other than ``Incidence`` count a failure of any cause as the event.
    id : column name, optional
        The patient, who may have only one row. This and the next two may also name the index.
    cluster : column name, optional
        Rows that are not independent, such as a patient's two eyes or the patients of a clinic that
        was randomized as a whole. They stay together in folds and resamples, and variances allow
        for them.
    weight : column name, optional
        Sampling weights above 0, on any scale. Results are then for the population that they stand
        for. They are not counts of identical patients, nor inverse propensity scores.
    tailor_on : list of column names, optional
        For a single decision, the covariates that may decide the arm. The others only adjust, and
        a new patient does not need them. With ``stages``, each ``Stage`` takes its own.
    left_censored : column name, optional
        1 or True where the event is known only to have come before ``time``, and after the last
        decision. Those rows have the event 0. Only ``QLearner`` with a Buckley-James model serves
        such a trial.
    strata : column name or list of them, optional
        The factors by which the first treatment was randomized. The analysis adjusts for them, and
        the ratio of the arms may differ between them. One that is not among the first stage's
        covariates only adjusts, as a category, and a new patient does not need it. A column cannot
        be both a stratum and the cluster, but clusters may be randomized within strata.
    design : Design, optional
        How treatment was assigned and how patients were lost. By default that of a randomized
        trial.

    Attributes
    ----------
    stages : tuple of Stage
    time, event : column name
    causes : tuple
    id, cluster, weight, left_censored : column name or None
    strata : tuple of column names
    design : Design

    Examples
    --------
    >>> from bjq_py import Trial, datasets
    >>> frame = datasets.load_actg175()
    >>> Trial(frame, time="days", event="cens", treatment="arms", covariates=["age", "cd40"])
    Trial of 2139 patients with 521 events
      Stage 1, 'arms': 2139 patients on arms 0, 1, 2 and 3
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        time: Hashable,
        event: Hashable,
        treatment: Hashable | None = None,
        covariates: Sequence[Hashable] | None = None,
        *,
        stages: Sequence[Stage] | None = None,
        event_value: Any = None,
        censored_value: Any = None,
        causes: Sequence[Cause] | None = None,
        id: Hashable | None = None,
        cluster: Hashable | None = None,
        weight: Hashable | None = None,
        tailor_on: Sequence[Hashable] | None = None,
        left_censored: Hashable | None = None,
        strata: Hashable | Sequence[Hashable] | None = None,
        design: Design | None = None,
    ) -> None:
        if (stages is None) == (treatment is None) or not (stages is None or covariates is None):
            raise ValueError(
                "Give treatment= and covariates= for one decision, or stages= for any number, "
                "but not both."
            )
        if stages is not None and tailor_on is not None:
            raise ValueError("With stages=, give tailor_on to each Stage.")
        if not isinstance(design, Design | None):
            raise ValueError(
                f"design must be a Design, such as Design(propensity='auto'), not {design!r}."
            )
        self.design = design or Design()
        self.time, self.event, self.left_censored = time, event, left_censored
        self.stages = (
            (Stage(treatment, as_names(covariates), tailor_on=tailor_on),)
            if stages is None
            else _listed(stages)
        )
        check_stages(self.stages, time, event)
        self.id, self.cluster, self.weight = id, cluster, weight
        self.strata = strata_names(strata)
        Identity(id, cluster, weight, self.strata).check_roles(self.stages, time, event)
        self.added_strata = strata_to_add(self.strata, self.stages)
        self.only_adjusting = [
            [*only_adjusting(self.stages, k), *self.added_strata] for k in range(len(self.stages))
        ]
        names = [time, event, *self.added_strata]
        for k, stage in enumerate(self.stages):
            names += [stage.treatment, *new_covariates(self.stages, k), *as_names(stage.start)]
        frame = as_pandas(frame)
        require_columns(frame, names)
        if frame.empty:
            raise ValueError("The data have no rows.")

        self._source, self.is_part = without_r_na(frame), False
        # A part of a trial keeps only its rows' positions, since many parts are held at once.
        self._positions: Ints | None = None
        # pandas would copy the file's labels with every column that is taken.
        self._labels, self._source.attrs = self._source.attrs, {}
        self.outcomes: tuple[Hashable, ...] = ()
        self.recorded_time = as_follow_up(frame[time])
        self.event_codes = EventCodes.of(event_value, censored_value, causes)
        self.causes = self.event_codes.causes or (1,)
        cause = self.event_codes.read(frame[event])
        self.timelines, self.follow_up = read_timelines(
            self._frame, self.stages, self.recorded_time, cause
        )
        if left_censored is not None:
            if left_censored in names:
                raise ValueError(
                    f"Column {show(left_censored)} is left_censored, and can have no other role."
                )
            require_columns(frame, [left_censored])
            self.timelines, self.follow_up = mark_left_censored(
                frame[left_censored], self.timelines, self.follow_up
            )
        self._described = {name: describe_stratum(self._frame[name]) for name in self.strata}
        for k, (stage, timeline) in enumerate(zip(self.stages, self.timelines, strict=True)):
            reached = self._frame.iloc[timeline.rows]
            self._described[stage.treatment] = Variable(stage.treatment, tuple(timeline.arms))
            new = describe_covariates(reached, new_covariates(self.stages, k))
            self._described |= {variable.name: variable for variable in new}
            for name in stage.arms_depend_on:
                remedy = f"It decides which arms a patient can get at stage {k + 1}."
                refuse(reached[name], is_missing(reached[name]), "is missing", remedy)

        for variable in self._described.values():
            warn_if_alike(variable.name, variable.levels or ())
        self._warn_of_codes()
        self._identify()
        # Folds and resamples keep the whole trial's, as they keep its deviations.
        self.lacking_levels = [self._lacking_levels(k) for k in range(len(self.stages))]
        if cluster is not None:
            warn_if_few_clusters(self.timelines[0], cluster)
        elif id is None:
            # Permuted blocks give the rows of a stratum a pattern that chance would not.
            compared = [name for name in self.covariates(0) if name not in self.strata]
            warn_if_rows_repeat(self._frame[compared], self.follow_up)

    @classmethod
    def from_durations(
        cls,
        frame: pd.DataFrame,
        durations: Sequence[Hashable],
        event: Hashable | Sequence[Hashable],
        stages: Sequence[Stage],
        *,
        event_value: Any = None,
        censored_value: Any = None,
        causes: Sequence[Cause] | None = None,
        id: Hashable | None = None,
        cluster: Hashable | None = None,
        weight: Hashable | None = None,
        strata: Hashable | Sequence[Hashable] | None = None,
        design: Design | None = None,
    ) -> "Trial":
        """Build a trial from the time that each patient spent in each stage.

        The trial's ``frame`` gains the columns ``total_time`` and ``start_2``, ``start_3``, and so
        on. New patients need those start columns too.

        Parameters
        ----------
        frame : DataFrame
            One row per patient.
        durations : list of column names
            One per stage, empty for a patient who never reached that stage.
        event : column name, or list of one per stage
            Whether follow-up ended in the event. With one column per stage, 1 means that the stage
            was seen to its end (the event or the next decision), and ``final_event`` is added.
        stages : list of Stage
            Without ``start``.
        event_value : optional
            The code that marks the event, where it is not 1.
        censored_value, causes, id, cluster, weight, strata, design : optional
            As for ``Trial``.

        Returns
        -------
        Trial
        """
        codes = EventCodes.of(event_value, censored_value, causes)
        roles = dict.fromkeys(as_names(durations), "a duration")
        refuse_other_roles(
            strata_names(strata), roles | dict.fromkeys(as_names(event), "the event")
        )
        arguments = widen_durations(as_pandas(frame), durations, event, _listed(stages), codes)
        return cls(**arguments, id=id, cluster=cluster, weight=weight, strata=strata, design=design)

    @classmethod
    def from_start_stop(
        cls,
        frame: pd.DataFrame,
        *,
        id: Hashable,
        start: Hashable,
        stop: Hashable,
        event: Hashable,
        treatment: Hashable,
        covariates: Sequence[Hashable] = (),
        stage_covariates: Sequence[Hashable] = (),
        event_value: Any = None,
        censored_value: Any = None,
        causes: Sequence[Cause] | None = None,
        cluster: Hashable | None = None,
        weight: Hashable | None = None,
        tailor_on: Sequence[Hashable] | None = None,
        strata: Hashable | Sequence[Hashable] | None = None,
        design: Design | None = None,
    ) -> "Trial":
        """Build a trial from one row per patient and decision.

        Every row is taken to begin with a decision, and a patient's k-th row is stage k. The
        trial's ``frame`` has one row per patient, indexed by ``id``. There the treatment, the start
        and the stage covariates carry the stage's number: ``drug_1``, ``drug_2``, ``start_2``.

        Parameters
        ----------
        frame : DataFrame
        id : column name
            The patient.
        start, stop : column name
            A patient's first row starts at 0, and each later one where the one before stops.
        event : column name
            On a patient's last row, whether follow-up ended in the event. Earlier rows may hold
            any code but the event's.
        treatment : column name
        covariates : list of column names, optional
            Baseline covariates, which do not change between a patient's rows.
        stage_covariates : list of column names, optional
            Covariates measured anew at each decision.
        event_value : optional
            The code that marks the event, where it is not 1.
        censored_value, causes, cluster, weight, strata, design : optional
            As for ``Trial``.
        tailor_on : list of column names, optional
            The covariates that may decide. A stage covariate does so by its latest value.

        Returns
        -------
        Trial
        """
        baseline, repeated = as_names(covariates), as_names(stage_covariates)
        codes = EventCodes.of(event_value, censored_value, causes)
        roles = {
            id: "id",
            start: "the start",
            stop: "the time",
            event: "the event",
            treatment: "the treatment",
        }
        refuse_other_roles(
            strata_names(strata), roles | dict.fromkeys(repeated, "a stage covariate")
        )
        kept = dict.fromkeys(strata_names(strata), "A patient was randomized in one stratum.")
        for name in (cluster, weight):
            if name is not None:
                kept[name] = "A patient has one cluster and one weight."
        wide = widen_start_stop(
            as_pandas(frame), id, start, stop, event, treatment, baseline, repeated, kept, codes
        )
        if tailor_on is not None:
            wide["stages"] = tailored_on_latest(wide["stages"], as_names(tailor_on), repeated)
        return cls(**wide, id=id, cluster=cluster, weight=weight, strata=strata, design=design)

    @classmethod
    def from_outcomes(
        cls,
        frame: pd.DataFrame,
        outcomes: Sequence[Hashable],
        stages: Sequence[Stage],
        *,
        id: Hashable | None = None,
        cluster: Hashable | None = None,
        weight: Hashable | None = None,
        strata: Hashable | Sequence[Hashable] | None = None,
        design: Design | None = None,
    ) -> "Trial":
        """Build a trial in which each stage yields an uncensored number, and higher is better.

        ``WeightedQLearner`` and ``threshold_analysis`` serve it, with ``TotalOutcome``.

        Parameters
        ----------
        frame : DataFrame
            One row per patient.
        outcomes : list of column names
            One per stage, empty for a patient who never reached it. An outcome may be listed as a
            covariate of a later stage.
        stages : list of Stage
            Without ``start``.
        id, cluster, weight, strata, design : optional
            As for ``Trial``.

        Returns
        -------
        Trial
        """
        refuse_other_roles(strata_names(strata), dict.fromkeys(as_names(outcomes), "an outcome"))
        arguments = count_stages(as_pandas(frame), as_names(outcomes), _listed(stages))
        trial = cls(
            **arguments, id=id, cluster=cluster, weight=weight, strata=strata, design=design
        )
        trial.outcomes = as_names(outcomes)
        trial._identify()
        return trial

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the data, one row per patient."""
        frame = self._frame.copy()
        frame.attrs = deepcopy(self._labels)
        return frame

    def arms(self, stage: int = 1) -> list[Any]:
        """List the arm labels of a stage.

        Parameters
        ----------
        stage : int, default=1

        Returns
        -------
        list
        """
        return list(self.timelines[stage_position(stage, len(self.stages))].arms)

    def flow(self) -> pd.DataFrame:
        """Count the patients on each arm of each stage, and how the stage ended for them.

        Returns
        -------
        DataFrame
            Indexed by stage and arm, with the columns ``patients``, ``events``, ``censored``,
            ``next_stage`` and ``left_at_next_decision``. The last counts those who reached the next
            decision and were censored there, untreated. Left-censored events, if any, have a column
            of their own.
        """
        return count_flow(self.timelines, len(self))

    def __len__(self) -> int:
        return len(self.recorded_time)

    def __repr__(self) -> str:
        seen = (
            "continuous outcomes" if self.outcomes else counted(self.follow_up.died.sum(), "event")
        )
        lines = [f"Trial of {counted(len(self), 'patient')} with {seen}"]
        if n_left := int(self.follow_up.left_censored.sum()):
            lines[0] += f" and {n_left} more that are left-censored"
        if self.cluster is not None:
            lines[0] += f", in {counted(len(np.unique(self.sample.cluster)), 'cluster')}"
        if self.weight is not None:
            lines[0] += f", weighted by {show(self.weight)}"
        if self.strata:
            lines[0] += f", stratified by {listing(self.strata)}"
        for k, (stage, timeline) in enumerate(zip(self.stages, self.timelines, strict=True)):
            lines.append(
                f"  Stage {k + 1}, {show(stage.treatment)}: "
                f"{counted(int((timeline.arm >= 0).sum()), 'patient')} on "
                f"arm{'s' * (len(timeline.arms) > 1)} {listing(timeline.arms, most=10)}"
            )
        if stated_settings(self.design):
            lines.append(f"  {self.design!r}")
        return "\n".join(lines)

    # What follows is the library's own view of a trial. Stages count from 0 in it.

    @property
    def index(self) -> pd.Index:
        """The labels of the rows."""
        return (
            self._source.index if self._positions is None else self._source.index[self._positions]
        )

    @property
    def columns(self) -> pd.Index:
        """The names of the columns."""
        return self._source.columns

    @property
    def sample(self) -> SamplingDesign:
        """Who is who."""
        return self.follow_up.sample

    @property
    def coding(self) -> Coding:
        """What the frame says that its numbers mean."""
        labels = self._labels.get("value_labels", {})
        arms = tuple(dict(labels.get(stage.treatment, {})) for stage in self.stages)
        columns = {name: dict(labels[name]) for name in self._described if name in labels}
        return Coding(unit_of_time(self.time, self._labels), arms, columns)

    def patients_at(self, k: int, names: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """A copy of the rows that reached stage k, with these columns or all."""
        frame = self._source if names is None else select_columns(self._source, names)
        return frame.take(self._in_source(self.timelines[k].rows))

    @property
    def _frame(self) -> pd.DataFrame:
        return self._source if self._positions is None else self._source.take(self._positions)

    def _in_source(self, rows: Ints) -> Ints:
        return np.asarray(rows) if self._positions is None else self._positions[rows]

    def take(self, patients: Ints) -> "Trial":
        """The trial of some rows, with the arms and the category levels of the whole."""
        part = copy(self)
        part.is_part, part._positions = True, self._in_source(patients)
        part.recorded_time = self.recorded_time[patients]
        part.follow_up = self.follow_up.among(patients, len(self))
        part.timelines = [timeline.among(patients, len(self)) for timeline in self.timelines]
        return part

    def without_added_strata(self) -> "Trial":
        """The trial with only the covariates that the user listed in its histories."""
        if not self.added_strata:
            return self
        trial = copy(self)
        trial.added_strata = ()
        trial.only_adjusting = [only_adjusting(self.stages, k) for k in range(len(self.stages))]
        trial.lacking_levels = []
        for k, levels in enumerate(self.lacking_levels):
            variables = self.variables(k)
            kept = [j for j, each in enumerate(variables) if each.name not in self.added_strata]
            trial.lacking_levels.append(levels_of_only(levels, kept))
        return trial

    def aligned(self, horizon: float) -> "Trial":
        """The trial with the times that differ from a horizon only by rounding put on it."""
        trial = copy(self)
        trial.follow_up = self.follow_up.aligned(horizon)
        trial.timelines = [timeline.aligned(horizon) for timeline in self.timelines]
        return trial

    def earned(self, k: int, horizon: float) -> Floats:
        """What stage k gave each who reached it: an outcome, or time before a horizon."""
        stage = self.timelines[k]
        if self.outcomes:
            return as_numbers(self._frame[self.outcomes[k]])[stage.rows]
        return np.clip(horizon - stage.start, 0, stage.duration)

    def fingerprint(self, precision: type = np.float64) -> str:
        """The same for the same patients' outcomes in any order, and tells nothing about them."""
        time = self.recorded_time.astype(precision).astype(float)
        outcomes = np.sort(np.where(self.follow_up.died, time, -time))
        return hashlib.sha256(outcomes.tobytes()).hexdigest()

    def covariates(self, k: int) -> list[Hashable]:
        """The covariates up to stage k, with the strata."""
        return [name for j in range(k + 1) for name in self._new_covariates(j)]

    def _new_covariates(self, k: int) -> list[Hashable]:
        listed = new_covariates(self.stages, k)
        return [*listed, *self.added_strata] if k == 0 else listed

    def variables(self, k: int) -> list[Variable]:
        """The whole history of stage k."""
        names = [*self.covariates(k), *(stage.treatment for stage in self.stages[:k])]
        start = [
            name
            for name in as_names(self.stages[k].start)
            if name not in names and not self.outcomes
        ]
        return [*(self._described[name] for name in names), *map(Variable, start)]

    def _warn_of_codes(self) -> None:
        """Warn of times and covariates that stand for "unknown", by their labels or their size."""
        labels = self._labels.get("value_labels", {})
        numeric = [each for each in self._described.values() if each.levels is None]
        unexplained = [
            variable
            for variable in [Variable(self.time), *numeric]
            if variable.name not in labels
            or not warn_of_missing_codes(self._frame[variable.name], labels[variable.name])
        ]
        # A later stage's covariate is only read for those who reached it.
        for k in range(len(self.stages)):
            new = {*new_covariates(self.stages, k), *([self.time] if k == 0 else [])}
            variables = [each for each in unexplained if each.name in new]
            names = [each.name for each in variables]
            warn_of_codes(names, read_values(variables, self.patients_at(k, names)))
        # A left-censored time is only a bound, and says nothing of follow-up.
        is_bound = self.follow_up.left_censored
        followed = np.where(is_bound, np.nan, self.recorded_time)
        warn_of_odd_follow_up(self._frame[self.time], followed, ~self.follow_up.died & ~is_bound)

    def _lacking_levels(self, k: int) -> list[LackingLevel]:
        timeline, variables = self.timelines[k], self.variables(k)
        table = self.patients_at(k, [variable.name for variable in variables])
        # Start times come last in the history, and are no levels.
        variables = [each for each in variables if each.name in self._described]
        levels = find_lacking_levels(
            variables, table, timeline, kept_open(self.stages[k], timeline.arms)
        )
        # Small strata lack arms by chance, and no rule reads an added one.
        return [
            level
            for level in levels
            if level.closed or variables[level.variable].name not in self.added_strata
        ]

    def _identify(self) -> None:
        covariates = [
            [self._described[name] for name in self._new_covariates(k)]
            for k in range(len(self.stages))
        ]
        outcomes: list[np.ndarray] = [as_numbers(self._frame[name]) for name in self.outcomes]
        outcomes += [self.follow_up.end, self.follow_up.cause - self.follow_up.left_censored]
        identity = Identity(self.id, self.cluster, self.weight, self.strata)
        sample = read_sample(self._frame, self.timelines, covariates, outcomes, identity)
        self.follow_up = replace(self.follow_up, sample=sample)
        self.timelines = [replace(each, sample=sample.take(each.rows)) for each in self.timelines]
        self.timelines[0] = replace(self.timelines[0], is_stratified=bool(self.strata))


def stage_position(stage: Any, n_stages: int) -> int:
    """Turn a stage's number, which counts from 1, into its position."""
    if isinstance(stage, bool) or stage not in range(1, n_stages + 1):
        raise ValueError(
            f"There is no stage {show(stage)}. Stages count from 1, and this trial has {n_stages}."
        )
    return int(stage) - 1


def check_trial(trial: Any, caller: str, serves_left_censoring: bool = False) -> None:
    """Require a Trial that the caller can serve."""
    if not isinstance(trial, Trial):
        raise ValueError(
            f"{caller} takes a Trial, not {type(trial).__name__}. "
            "Describe the data with Trial(frame, time=..., event=..., treatment=...)."
        )
    if not serves_left_censoring and trial.follow_up.left_censored.any():
        raise ValueError(
            f"{caller} cannot use the left-censored times that column {show(trial.left_censored)} "
            "marks. QLearner can, with a Buckley-James model."
        )


def _listed(stages: Stage | Sequence[Stage]) -> tuple[Stage, ...]:
    return (stages,) if isinstance(stages, Stage) else tuple(stages)
