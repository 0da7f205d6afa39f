"""Turn a duration or an outcome for each stage into the arguments of ``Trial``."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools
from bjq_py.checks.columns import as_numbers, as_times, is_missing, refuse, require_columns
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import setting, show
from bjq_py.trial.columns.events import EventCodes
from bjq_py.trial.sampling.strata import refuse_other_roles
from bjq_py.trial.stage import Stage


def widen_durations(
    frame: pd.DataFrame,
    *,
    durations: Sequence[Hashable],
    events: Sequence[Hashable],
    stages: Sequence[Stage],
    codes: EventCodes,
    strata: Sequence[Hashable],
) -> dict[str, Any]:
    """The arguments of ``Trial``, with the stages' durations added up into starts and a total."""
    has_stage_events = len(events) > 1
    if codes.causes is not None and has_stage_events:
        raise ValueError(
            "With " + setting("causes", ...) + ", give one event column for the whole follow-up."
        )
    if not all(isinstance(stage, Stage) and stage.start is None for stage in stages):
        raise ValueError("stages must be Stage objects with no start, which the durations give.")
    if not stages or len(durations) != len(stages) or len(events) not in (1, len(stages)):
        raise ValueError(
            f"There are {len(stages)} stages, {len(durations)} durations and {len(events)} event "
            "columns. Give one duration per stage, and one event column in all or one per stage."
        )
    require_columns(frame, [*durations, *events])
    _refuse_leaks(stages, durations)
    if has_stage_events:
        _refuse_leaks(stages, events)
    refuse_other_roles(strata, dict.fromkeys(durations, "a duration"))
    refuse_other_roles(strata, dict.fromkeys(events, "the event"))

    total = as_times(frame[durations[0]])
    reached = [np.ones(len(frame), dtype=bool)]
    added: dict[str, Any] = {}
    timed_stages = [stages[0]]
    for k in range(1, len(stages)):
        column = frame[durations[k]]
        duration = as_times(column, allow_missing=True)
        reached.append(~np.isnan(duration))
        refuse(
            column,
            where=reached[k] & ~reached[k - 1],
            problem=f"has a duration with none at stage {k}",
            remedy="A patient cannot skip a stage.",
        )
        start = f"start_{k + 1}"
        added[start] = np.where(reached[k], total, np.nan)
        timed_stages.append(replace(stages[k], start=start))
        total = total + np.nan_to_num(duration)
    added["total_time"] = total
    event = events[0]
    if has_stage_events:
        event = "final_event"
        added[event] = _final_event(frame, events=events, reached=reached, codes=codes)
        codes = EventCodes()
    refuse_clashes([name for name in added if name in frame.columns])
    return {
        "frame": frame.assign(**added),
        "time": "total_time",
        "event": event,
        "stages": timed_stages,
        "strata": strata,
        **vars(codes),
    }


def widen_outcomes(
    frame: pd.DataFrame,
    *,
    outcomes: Sequence[Hashable],
    stages: Sequence[Stage],
    strata: Sequence[Hashable],
) -> dict[str, Any]:
    """The arguments of ``Trial``, with one unit of time for every stage that has an outcome."""
    if len(outcomes) != len(stages) or not all(isinstance(stage, Stage) for stage in stages):
        raise ValueError("Give a list of Stage objects, and one outcome for each.")
    require_columns(frame, [*outcomes, *(stage.treatment for stage in stages)])
    _refuse_leaks(stages, outcomes)
    refuse_other_roles(strata, dict.fromkeys(outcomes, "an outcome"))
    for k, (name, stage) in enumerate(zip(outcomes, stages, strict=True)):
        never_reached = is_missing(frame[stage.treatment]) & (k > 0)
        refuse(
            frame[name],
            where=is_missing(frame[name]) != never_reached,
            problem=f"does not match {show(stage.treatment)}",
            remedy=f"Stage {k + 1} needs an outcome exactly where it has a treatment.",
        )
    durations = {
        f"reached_{k + 1}": np.where(np.isnan(as_numbers(frame[name])), np.nan, 1.0)
        for k, name in enumerate(outcomes)
    }
    refuse_clashes([name for name in [*durations, "complete"] if name in frame.columns])
    return widen_durations(
        frame.assign(**durations, complete=1),
        durations=list(durations),
        events=["complete"],
        stages=stages,
        codes=EventCodes(),
        strata=strata,
    )


def refuse_clashes(clashes: Sequence[Hashable]) -> None:
    """Refuse the data if they have any of the columns that the trial must add."""
    if clashes:
        raise ValueError(
            f"The trial needs to add the column {listing(clashes)}, but the data already have one "
            "of that name. Rename yours."
        )


def _refuse_leaks(stages: Sequence[Stage], outcomes: Sequence[Hashable]) -> None:
    for k, stage in enumerate(stages):
        leaked = [name for name in stage.covariates if name in outcomes[k:]]
        if leaked:
            raise ValueError(
                f"Column {listing(leaked)} is an outcome, so it is not known before the decision "
                f"of stage {k + 1}. Remove it from that stage's covariates."
            )


def _final_event(
    frame: pd.DataFrame, events: Sequence[Hashable], reached: Sequence[Bools], codes: EventCodes
) -> Bools:
    """Whether each patient's last stage was seen to its end."""
    of_all_stages = frame[list(events)].stack()
    ended = np.ones(len(frame), dtype=bool)
    for k, (name, present) in enumerate(zip(events, reached, strict=True)):
        if k > 0:
            refuse(
                frame[events[k - 1]],
                where=present & ~ended,
                problem=f"is censored although stage {k + 1} follows",
                remedy="It must be 1 where the stage ended, by the event or by the next decision.",
            )
        ended[present] = codes.read(frame[name][present], of_all_stages) > 0
    return ended
