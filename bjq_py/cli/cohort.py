"""The trial that a plan describes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bjq_py.checks.columns import as_numbers, levels_of, refuse
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show
from bjq_py.cli.commas import rejoined
from bjq_py.cli.plan import IDENTITY, Plan
from bjq_py.cli.rows import Rows
from bjq_py.io.dates import durations_as_numbers, time_between
from bjq_py.io.spelling import as_levels, as_written
from bjq_py.nuisance.weights.propensity import AUTO, LOGISTIC
from bjq_py.trial.stage import Stage
from bjq_py.trial.trial import Trial

# In ADaM data, the unit of the column AVAL.
_ADAM_UNIT = "AVALU"


@dataclass(frozen=True)
class Cohort:
    """A trial, with what the report says of its source. ``event`` words a recoded event column."""

    trial: Trial
    rows: Rows
    time_unit: str | None
    labels: dict[Any, str]
    event: str

    @classmethod
    def read(
        cls,
        path: str,
        plan: Plan,
        stages: Sequence[Stage],
        levels: Mapping[Hashable, Sequence[Any] | None] | None = None,
    ) -> "Cohort":
        """A saved regime gives the ``levels`` of its columns, which are None for a number."""
        rows = _read_rows(path, plan, stages, levels or {})
        frame, event = rows.table.copy(), plan["event" if "event" in plan else "censored"]
        for name, known in (levels or {}).items():
            frame[name] = as_levels(frame, name, known) if known else frame[name]
        categories = [
            *plan.get("categorical", []),
            *(n for n, own in (levels or {}).items() if own),
        ]
        frame = frame.astype(dict.fromkeys(categories, "category"))
        time, unit = _follow_up(frame, plan, rows)
        clock = [time, *(each.start for each in stages if each.start)]
        if any(frame[name].dtype.kind == "m" for name in clock):
            unit = unit or frame.attrs.get("units", {}).get(time, "days")
        frame = durations_as_numbers(frame, dict.fromkeys(clock, unit))
        if unit:
            frame.attrs["units"] = frame.attrs.get("units", {}) | {time: unit}
        codes, said = _event_codes(frame, event, plan), ""
        if "censored" in plan:
            # In ADaM every positive whole number is a reason for censoring.
            reasons = as_numbers(frame[event])
            wrong = ~((reasons >= 0) & (reasons % 1 == 0))
            refuse(
                frame[event], wrong, "is not 0 (the event) or 1 or more (censored)", "Correct it."
            )
            frame[event], codes = (reasons > 0).astype(int), {"event_value": 0}
            said = f"In {event}, an event means 0, and censored means 1 or more."
        stages = [replace(stage, keep_open=_arms_kept_open(frame, stage)) for stage in stages]
        who = {key: plan[key] for key in IDENTITY if key in plan}
        trial = Trial(frame, time, event, stages=stages, **codes, **who)
        return cls(trial, rows.without_values(), unit, _labels(frame, plan["labels"]), said)


def code_in(frame: pd.DataFrame, name: Hashable, text: Any) -> Any:
    """The value of a column that a flag or a TOML key can only spell as text, or by its label."""
    return as_written(
        text, levels_of(frame[name]), frame.attrs.get("value_labels", {}).get(name, {})
    )


def _read_rows(
    path: str, plan: Plan, stages: Sequence[Stage], levels: Mapping[Hashable, Sequence[Any] | None]
) -> Rows:
    event = plan["event" if "event" in plan else "censored"]
    covariates = [name for s in stages for name in (*s.covariates, *s.arms_depend_on)]
    categorical, starts = plan.get("categorical", []), [s.start for s in stages if s.start]
    if stray := [name for name in categorical if name not in covariates]:
        raise ValueError(f"{listing(stray)} is listed as categorical, but is not a covariate.")
    # A cluster that is also a covariate is read as that.
    named = [plan[key] for key in ("id", "cluster") if key in plan and plan[key] not in covariates]
    dates = [plan[key] for key in ("start_date", "end_date") if key in plan]
    labels = [*(s.treatment for s in stages), *categorical, *named, *dates]
    labels += [event] * bool(plan.keys() & {"event_value", "censored_value"})
    labels += [name for name, own in levels.items() if own]
    numbers = [*(plan[key] for key in ("time", "weight") if key in plan), *starts]
    numbers += [name for name, own in levels.items() if not own]
    columns = [*numbers, event, *labels, *covariates, *_chance_columns(plan)]
    unit = [_ADAM_UNIT] * (plan.get("time", "").upper() == "AVAL")
    return Rows.read(path, plan, columns, unit, labels=labels, numbers=numbers)


def _chance_columns(plan: Plan) -> list[str]:
    given = [plan[part].get("propensity") for part in ("learner", "evaluation")]
    each = [one for entry in given for one in (entry if isinstance(entry, list) else [entry])]
    return [name for name in each if isinstance(name, str) and name not in (AUTO, LOGISTIC)]


def _follow_up(frame: pd.DataFrame, plan: Plan, rows: Rows) -> tuple[str, str | None]:
    """The column of the time, which is added if it comes from dates, and its unit."""
    unit = plan.get("time_unit")
    if "time" not in plan:
        start, end, unit = plan["start_date"], plan["end_date"], unit or "days"
        time = f"{end} - {start}"
        frame[time] = time_between(frame[start], frame[end], unit, plan.get("date_format"))
        rows.changes.append(f"Follow-up is the time from {start} to {end}, in {unit}.")
        return time, unit
    stated = set(map(_plural, levels_of(frame[_ADAM_UNIT]) if _ADAM_UNIT in frame else ()))
    if len(stated) > 1 or (unit and stated - {_plural(unit)}):
        raise ValueError(
            f"Column {show(_ADAM_UNIT)} gives the times in {listing(sorted(stated))}. They need "
            "one unit, and --time-unit names it but converts nothing."
        )
    return plan["time"], unit or next(iter(stated), None)


def _plural(unit: Any) -> str:
    return f"{str(unit).lower().removesuffix('s')}s"


def _arms_kept_open(frame: pd.DataFrame, stage: Stage) -> list[Any]:
    """The arms that a stage keeps open, as the treatment column spells them."""
    named: list[Any] = list(stage.keep_open)
    if len(named) > 1 and all(isinstance(name, str) for name in named):
        arms = levels_of(frame[stage.treatment])
        named = rejoined(named, [arm for arm in arms if isinstance(arm, str)])
    return [code_in(frame, stage.treatment, name) for name in named]


def _event_codes(frame: pd.DataFrame, event: str, plan: Plan) -> dict[str, Any]:
    """The arguments of ``Trial`` for the event column."""
    found, lists = levels_of(frame[event]), plan.keys() & {"censored_value", "causes"}
    codes: dict[str, Any] = {key: _codes_in(frame, event, plan[key]) for key in lists}
    if "event_value" in plan:
        codes["event_value"] = code_in(frame, event, plan["event_value"])
    censored = codes.get("censored_value", [0] if 0 in found else None)
    if "cause" in plan["objective"] and censored and not codes.keys() & {"causes", "event_value"}:
        codes["causes"] = [code for code in found if code not in censored]
    if "causes" in codes:
        codes["causes"] = [int(code) if code is True else code for code in codes["causes"]]
    return codes


def _codes_in(frame: pd.DataFrame, name: str, given: Any) -> list[Any]:
    """Text is cut at its commas, unless it is a code as it stands."""
    found, codes = levels_of(frame[name]), []
    for text in given if isinstance(given, list) else [given]:
        is_whole = not isinstance(text, str) or code_in(frame, name, text) in found
        for part in [text] if is_whole else filter(None, map(str.strip, text.split(","))):
            code = code_in(frame, name, part)
            codes.append(int(code) if code not in found and str(code).isdigit() else code)
    return codes


def _labels(frame: pd.DataFrame, given: Mapping[str, Any]) -> dict[Any, str]:
    """A key is a column, or a column and a code with a colon between."""
    labels = {}
    for key, text in given.items():
        name, _, code = key.partition(":")
        is_of_code = key not in frame and name in frame
        labels[(name, code_in(frame, name, code)) if is_of_code else key] = str(text)
    return labels
