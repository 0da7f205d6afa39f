"""Other layouts of a trial, turned into the arguments of ``Trial``."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools
from bjq_py.checks.columns import (
    as_numbers,
    as_times,
    is_missing,
    refuse,
    require_columns,
)
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show
from bjq_py.trial.columns.events import EventCodes
from bjq_py.trial.stage import NO_DELAYED_ENTRY, Stage, as_names


def widen_durations(
    frame: pd.DataFrame, durations: Any, event: Any, stages: Sequence[Stage], codes: EventCodes
) -> dict[str, Any]:
    """Add up per-stage durations into start times and a total."""
    durations, events = as_names(durations), as_names(event)
    if codes.causes is not None and len(events) > 1:
        raise ValueError("With causes=, give one event column for the whole follow-up.")
    if not all(isinstance(stage, Stage) and stage.start is None for stage in stages):
        raise ValueError("stages must be Stage objects with no start, which the durations give.")
    if not stages or len(durations) != len(stages) or len(events) not in (1, len(stages)):
        raise ValueError(
            f"There are {len(stages)} stages, {len(durations)} durations and {len(events)} event "
            "columns. Give one duration per stage, and one event column in all or one per stage."
        )
    require_columns(frame, [*durations, *events])
    _refuse_leaks(stages, durations)
    _refuse_leaks(stages, events if len(events) > 1 else ())

    total, reached = as_times(frame[durations[0]]), [np.ones(len(frame), dtype=bool)]
    added: dict[Hashable, Any] = {}
    for k, name in enumerate(durations[1:], start=2):
        spent = as_times(frame[name], allow_missing=True)
        reached.append(~np.isnan(spent))
        refuse(
            frame[name], reached[-1] & ~reached[-2], f"has a duration with none at stage {k - 1}",
            "A patient cannot skip a stage.",
        )  # fmt: skip
        added[f"start_{k}"] = np.where(reached[-1], total, np.nan)
        total = total + np.nan_to_num(spent)
    added["total_time"] = total
    if len(events) > 1:
        added["final_event"] = _final_event(frame, events, reached, codes)
        events, codes = ("final_event",), EventCodes()
    _refuse_clashes([*frame.columns.intersection(list(added)), *added])
    return {
        "frame": frame.assign(**{str(name): values for name, values in added.items()}),
        "time": "total_time",
        "event": events[0],
        "stages": [replace(s, start=f"start_{k + 1}") if k else s for k, s in enumerate(stages)],
        **vars(codes),
    }


def count_stages(
    frame: pd.DataFrame, outcomes: Sequence[Hashable], stages: Sequence[Stage]
) -> dict[str, Any]:
    """Let every stage that has an outcome last one unit of time."""
    if len(outcomes) != len(stages) or not all(isinstance(stage, Stage) for stage in stages):
        raise ValueError("Give a list of Stage objects, and one outcome for each.")
    require_columns(frame, [*outcomes, *(stage.treatment for stage in stages)])
    _refuse_leaks(stages, outcomes)
    for k, (name, stage) in enumerate(zip(outcomes, stages, strict=True)):
        unmatched = is_missing(frame[name]) != (is_missing(frame[stage.treatment]) & (k > 0))
        remedy = f"Stage {k + 1} needs an outcome exactly where it has a treatment."
        refuse(frame[name], unmatched, f"does not match {show(stage.treatment)}", remedy)
    units = {f"reached_{k + 1}": 0 * as_numbers(frame[name]) + 1 for k, name in enumerate(outcomes)}
    _refuse_clashes([*frame.columns.intersection([*units, "complete"]), *units, "complete"])
    timed = frame.assign(**units, complete=1)
    return widen_durations(timed, list(units), "complete", stages, EventCodes())


def _refuse_leaks(stages: Sequence[Stage], outcomes: Sequence[Hashable]) -> None:
    for k, stage in enumerate(stages):
        if leaked := [name for name in stage.covariates if name in outcomes[k:]]:
            raise ValueError(
                f"Column {listing(leaked)} is an outcome, so it is not known before the decision "
                f"of stage {k + 1}. Remove it from that stage's covariates."
            )


def _final_event(
    frame: pd.DataFrame, events: Sequence[Hashable], reached: Sequence[Bools], codes: EventCodes
) -> Bools:
    final = np.ones(len(frame), dtype=bool)
    for k, (name, present) in enumerate(zip(events, reached, strict=True)):
        refuse(
            frame[events[k - 1]], present & ~final, f"is censored although stage {k + 1} follows",
            "It must be 1 where the stage ended, by the event or by the next decision.",
        )  # fmt: skip
        final[present] = codes.read(frame[name][present], frame[list(events)].stack()) > 0
    return final


def widen_start_stop(
    frame: pd.DataFrame,
    id: Hashable,
    start: Hashable,
    stop: Hashable,
    event: Hashable,
    treatment: Hashable,
    baseline: Sequence[Hashable],
    repeated: Sequence[Hashable],
    kept: Mapping[Hashable, str],
    codes: EventCodes,
) -> dict[str, Any]:
    """Turn one row per patient and decision into one row per patient.

    The columns that are ``kept`` describe the patient, and need not be covariates. Each comes with
    the reason why it may not change.
    """
    roles = [id, start, stop, event, treatment, *baseline, *repeated]
    require_columns(frame, [*roles, *kept])
    constant = [name for name in dict.fromkeys([*baseline, *kept]) if name != id]
    if twice := [name for i, name in enumerate(roles) if name in roles[:i]]:
        raise ValueError(f"Column {listing(twice)} is given in more than one role.")
    refuse(frame[id], is_missing(frame[id]), "is missing", "Every row needs its patient.")
    patient = pd.factorize(frame[id])[0]
    order = np.lexsort((as_times(frame[stop]), as_times(frame[start]), patient))
    long, patient = frame.iloc[order], patient[order]
    first, last = np.diff(patient, prepend=-1) != 0, np.diff(patient, append=-1) != 0

    starts, stops = as_times(long[start]), as_times(long[stop])
    refuse(long[stop], stops < starts, f"is before {show(start)}", "Correct those rows.")
    refuse(
        long[start], first & (starts != 0), "is not 0 on a patient's first row",
        f"Count all times from the first decision. {NO_DELAYED_ENTRY}",
    )  # fmt: skip
    refuse(
        long[start], ~first & ~np.isclose(starts, np.roll(stops, 1), rtol=1e-9, atol=0),
        f"differs from {show(stop)} on the patient's row before",
        "A patient's rows must have no gaps and no overlaps.",
    )  # fmt: skip
    is_event = codes.marks_event(long[event], last)
    refuse(
        long[event], is_event & ~last, "marks the event before the last row", "It ends follow-up."
    )
    for name in constant:
        column = long[name].astype(object).mask(is_missing(long[name]))
        changed = column.notna() & (column != column[first].to_numpy()[patient])
        refuse(
            column, changed.to_numpy(), "differs from the patient's first row",
            kept.get(name, "List it in stage_covariates if it is measured anew at each decision."),
        )  # fmt: skip

    number = long.groupby(patient).cumcount().to_numpy() + 1
    by_id = long.set_index(id)
    parts, stages = [by_id.loc[first, constant]], []
    for k in range(1, number.max(initial=1) + 1):
        names = [*([start] if k > 1 else []), *repeated, treatment]
        parts.append(by_id.loc[number == k, names].add_suffix(f"_{k}"))
        measured = [name for name in repeated if parts[-1][f"{name}_{k}"].notna().any()]
        new = [*(baseline if k == 1 else ()), *(f"{name}_{k}" for name in measured)]
        stages.append(Stage(f"{treatment}_{k}", new, start=f"{start}_{k}" if k > 1 else None))
    parts.append(by_id.loc[last, [stop, event]])
    _refuse_clashes([name for part in parts for name in part.columns])
    wide = pd.concat(parts, axis=1)
    return {
        "frame": wide,
        "time": stop,
        "event": event,
        "stages": stages,
        **vars(codes),
    }


def _refuse_clashes(names: Sequence[Hashable]) -> None:
    if clashes := [name for i, name in enumerate(names) if name in names[:i]]:
        raise ValueError(
            f"The trial needs to add the column {listing(clashes)}, but the data already have one "
            "of that name. Rename yours."
        )


def tailored_on_latest(
    stages: Sequence[Stage], tailor_on: Sequence[Hashable], repeated: Sequence[Hashable]
) -> list[Stage]:
    """Let these covariates decide. A ``repeated`` one does so by its latest measurement, if any."""
    tailored, latest = [], {name: name for name in tailor_on if name not in repeated}
    for k, stage in enumerate(stages, start=1):
        latest |= {
            n: f"{n}_{k}" for n in tailor_on if n in repeated and f"{n}_{k}" in stage.covariates
        }
        tailored.append(replace(stage, tailor_on=list(latest.values())))
    return tailored
