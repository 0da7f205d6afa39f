"""Turn one row per patient and decision into the arguments of ``Trial``."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Ints
from bjq_py.checks.columns import as_times, is_missing, refuse, require_columns
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show
from bjq_py.trial.columns.durations import refuse_clashes
from bjq_py.trial.columns.events import EventCodes
from bjq_py.trial.sampling.identity import Identity
from bjq_py.trial.sampling.strata import refuse_other_roles
from bjq_py.trial.stage import NO_DELAYED_ENTRY, Stage

# A start may differ from the stop before it by this share, which is only rounding.
_ROUNDING = 1e-9


def widen_start_stop(
    frame: pd.DataFrame,
    *,
    identity: Identity,
    start: Hashable,
    stop: Hashable,
    event: Hashable,
    treatment: Hashable,
    baseline: Sequence[Hashable],
    repeated: Sequence[Hashable],
    tailor_on: Sequence[Hashable] | None,
    codes: EventCodes,
) -> dict[str, Any]:
    """The frame with one row per patient, and its time, event, stages and event codes.

    The ``baseline`` covariates describe the patient. The ``repeated`` ones are measured anew at
    each decision.
    """
    id = identity.id
    roles = {
        id: "id",
        start: "the start",
        stop: "the time",
        event: "the event",
        treatment: "the treatment",
    }
    refuse_other_roles(identity.strata, roles | dict.fromkeys(repeated, "a stage covariate"))
    constant = _constant_columns(baseline, identity)
    listed = [id, start, stop, event, treatment, *baseline, *repeated]
    require_columns(frame, [*listed, *constant])
    if twice := _repeats(listed):
        raise ValueError(f"Column {listing(twice)} is given in more than one role.")
    refuse(frame[id], is_missing(frame[id]), "is missing", "Every row needs its patient.")

    patient = pd.factorize(frame[id])[0]
    order = np.lexsort((as_times(frame[stop]), as_times(frame[start]), patient))
    long = frame.iloc[order]
    patient = patient[order]
    is_first = np.diff(patient, prepend=-1) != 0
    is_last = np.diff(patient, append=-1) != 0

    _check_intervals(long[start], long[stop], is_first)
    refuse(
        long[event],
        where=codes.marks_event(long[event], is_last) & ~is_last,
        problem="marks the event before the last row",
        remedy="It ends follow-up.",
    )
    for name, remedy in constant.items():
        _require_constant(long[name], patient=patient, is_first=is_first, remedy=remedy)

    stage_of_row = long.groupby(patient).cumcount().to_numpy() + 1
    by_id = long.set_index(id)
    parts = [by_id.loc[is_first, list(constant)]]
    stages = []
    for stage in range(1, stage_of_row.max(initial=1) + 1):
        suffix = f"_{stage}"
        names = [*repeated, treatment] if stage == 1 else [start, *repeated, treatment]
        part = by_id.loc[stage_of_row == stage, names].add_suffix(suffix)
        parts.append(part)
        suffixed = [f"{name}{suffix}" for name in repeated]
        measured = [name for name in suffixed if part[name].notna().any()]
        if stage == 1:
            stages.append(Stage(f"{treatment}{suffix}", [*baseline, *measured]))
        else:
            stages.append(Stage(f"{treatment}{suffix}", measured, start=f"{start}{suffix}"))
    parts.append(by_id.loc[is_last, [stop, event]])
    refuse_clashes(_repeats([name for part in parts for name in part.columns]))
    if tailor_on is not None:
        stages = _tailored_on_latest(stages, tailor_on, repeated)
    wide = pd.concat(parts, axis=1)
    return {"frame": wide, "time": stop, "event": event, "stages": stages, **vars(codes)}


def _constant_columns(baseline: Sequence[Hashable], identity: Identity) -> dict[Hashable, str]:
    """The columns that may not change between a patient's rows, each with its remedy."""
    remedies = dict.fromkeys(
        baseline, "List it in stage_covariates if it is measured anew at each decision."
    )
    remedies |= dict.fromkeys(identity.strata, "A patient was randomized in one stratum.")
    for name in (identity.cluster, identity.weight):
        if name is not None:
            remedies[name] = "A patient has one cluster and one weight."
    remedies.pop(identity.id, None)
    return remedies


def _repeats(names: Sequence[Hashable]) -> list[Hashable]:
    return [name for i, name in enumerate(names) if name in names[:i]]


def _check_intervals(start: pd.Series, stop: pd.Series, is_first: Bools) -> None:
    """Require each patient's rows to begin at 0, and to follow each other without a gap."""
    starts = as_times(start)
    stops = as_times(stop)
    refuse(stop, stops < starts, f"is before {show(start.name)}", "Correct those rows.")
    refuse(
        start,
        where=is_first & (starts != 0),
        problem="is not 0 on a patient's first row",
        remedy=f"Count all times from the first decision. {NO_DELAYED_ENTRY}",
    )
    follows_on = np.isclose(starts, np.roll(stops, 1), rtol=_ROUNDING, atol=0)
    refuse(
        start,
        where=~is_first & ~follows_on,
        problem=f"differs from {show(stop.name)} on the patient's row before",
        remedy="A patient's rows must have no gaps and no overlaps.",
    )


def _require_constant(column: pd.Series, patient: Ints, is_first: Bools, remedy: str) -> None:
    """Require a patient's later rows to repeat the first one's value, or to be empty."""
    column = column.astype(object).mask(is_missing(column))
    first_value = column[is_first].to_numpy()[patient]
    changed = column.notna() & (column != first_value)
    refuse(column, changed.to_numpy(), "differs from the patient's first row", remedy)


def _tailored_on_latest(
    stages: Sequence[Stage], tailor_on: Sequence[Hashable], repeated: Sequence[Hashable]
) -> list[Stage]:
    """Let these covariates decide. A ``repeated`` one does so by its latest measurement, if any."""
    latest = {name: name for name in tailor_on if name not in repeated}
    tailored = []
    for k, stage in enumerate(stages):
        for name in tailor_on:
            measurement = f"{name}_{k + 1}"
            if name in repeated and measurement in stage.covariates:
                latest[name] = measurement
        tailored.append(replace(stage, tailor_on=list(latest.values())))
    return tailored
