"""The trial that a plan describes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bjq_py.arrays import Bools
from bjq_py.checks.columns import as_numbers, levels_of, refuse
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show
from bjq_py.cli.codes import arms_kept_open, by_arm, code_in, event_codes
from bjq_py.cli.plan import IDENTITY, Plan
from bjq_py.cli.rows import Rows
from bjq_py.io.dates import durations_as_numbers, time_between
from bjq_py.io.spelling import as_levels
from bjq_py.nuisance.weights.propensity import AUTO, LOGISTIC
from bjq_py.trial.design import Design
from bjq_py.trial.stage import Stage
from bjq_py.trial.trial import Trial

# In ADaM data, the unit of the column AVAL.
_ADAM_UNIT = "AVALU"
# By column, its levels, or None for a number.
Levels = Mapping[Hashable, Sequence[Any] | None]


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
        cls, path: str, plan: Plan, stages: Sequence[Stage], levels: Levels | None = None
    ) -> "Cohort":
        """Read the file. A saved regime gives the ``levels`` of the columns that it reads."""
        levels = levels or {}
        rows = _read_rows(path, plan, stages, levels)
        frame = _with_categories(rows.table, plan, levels)
        time, unit = _follow_up(frame, plan, rows)
        frame, unit = _with_times_as_numbers(frame, time, stages, unit)

        event = _event_column(plan)
        codes = event_codes(frame, event, plan)
        event_in_words = ""
        if "censored" in plan:
            frame[event] = _is_censored(frame[event]).astype(int)
            codes = {"event_value": 0}
            event_in_words = f"In {event}, an event means 0, and censored means 1 or more."

        design = dict(plan["design"])
        if "propensity" in design:
            design["propensity"] = by_arm(frame, stages, design["propensity"])
        trial = Trial(
            frame,
            time,
            event,
            stages=[replace(stage, keep_open=arms_kept_open(frame, stage)) for stage in stages],
            strata=plan.get("strata"),
            design=Design(**design),
            **codes,
            **{key: plan[key] for key in IDENTITY if key in plan},
        )
        return cls(
            trial=trial,
            rows=rows.without_values(),
            time_unit=unit,
            labels=_labels(frame, plan["labels"]),
            event=event_in_words,
        )


def _event_column(plan: Plan) -> str:
    return plan["event"] if "event" in plan else plan["censored"]


def _read_rows(path: str, plan: Plan, stages: Sequence[Stage], levels: Levels) -> Rows:
    """Read just the columns that are named, each as labels or as numbers where that is known."""
    event = _event_column(plan)
    covariates = [name for stage in stages for name in (*stage.covariates, *stage.arms_depend_on)]
    categorical = plan.get("categorical", [])
    strata = plan.get("strata", [])
    if stray := [name for name in categorical if name not in [*covariates, *strata]]:
        raise ValueError(f"{listing(stray)} is listed as categorical, but is not a covariate.")

    # A cluster or a stratum that is also a covariate is read as that.
    groups = [plan[key] for key in ("id", "cluster") if key in plan] + strata
    labels = [stage.treatment for stage in stages]
    labels += categorical
    labels += [name for name in groups if name not in covariates]
    labels += [plan[key] for key in ("start_date", "end_date") if key in plan]
    if plan.keys() & {"event_value", "censored_value"}:
        labels.append(event)
    labels += [name for name, known in levels.items() if known]

    numbers = [plan[key] for key in ("time", "weight") if key in plan]
    numbers += [stage.start for stage in stages if stage.start]
    numbers += [name for name, known in levels.items() if not known]

    columns = [*numbers, event, *labels, *covariates, *_propensity_columns(plan)]
    is_adam = plan.get("time", "").upper() == "AVAL"
    optional = [_ADAM_UNIT] if is_adam else []
    return Rows.read(path, plan, columns, optional, labels=labels, numbers=numbers)


def _propensity_columns(plan: Plan) -> list[str]:
    columns = []
    for table in ("learner", "design"):
        given = plan[table].get("propensity")
        for of_a_stage in given if isinstance(given, list) else [given]:
            if isinstance(of_a_stage, str) and of_a_stage not in (AUTO, LOGISTIC):
                columns.append(of_a_stage)
    return columns


def _with_categories(table: pd.DataFrame, plan: Plan, levels: Levels) -> pd.DataFrame:
    """A copy in which the declared categories, and those of a saved regime, are categorical."""
    frame = table.copy(deep=False)
    categories = list(plan.get("categorical", []))
    for name, known in levels.items():
        if known:
            frame[name] = as_levels(frame, name, known)
            categories.append(name)
    for name in categories:
        frame[name] = frame[name].astype("category")
    return frame


def _with_times_as_numbers(
    frame: pd.DataFrame, time: str, stages: Sequence[Stage], unit: str | None
) -> tuple[pd.DataFrame, str | None]:
    """Turn durations into numbers. Follow-up and the stages' starts get one unit."""
    clock = [time, *(stage.start for stage in stages if stage.start)]
    if any(frame[name].dtype.kind == "m" for name in clock):
        unit = unit or frame.attrs.get("units", {}).get(time, "days")
    frame = durations_as_numbers(frame, dict.fromkeys(clock, unit))
    if unit:
        frame.attrs["units"] = frame.attrs.get("units", {}) | {time: unit}
    return frame, unit


def _is_censored(column: pd.Series) -> Bools:
    """Read a column such as ADaM's CNSR, in which every whole number above 0 is a reason."""
    reasons = as_numbers(column)
    is_valid = (reasons >= 0) & (reasons % 1 == 0)
    refuse(column, ~is_valid, "is not 0 (the event) or 1 or more (censored)", "Correct it.")
    return reasons > 0


def _follow_up(frame: pd.DataFrame, plan: Plan, rows: Rows) -> tuple[str, str | None]:
    """The column of the time, which is added if it comes from dates, and its unit."""
    unit = plan.get("time_unit")
    if "time" not in plan:
        start = plan["start_date"]
        end = plan["end_date"]
        unit = unit or "days"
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


def _labels(frame: pd.DataFrame, given: Mapping[str, Any]) -> dict[Any, str]:
    """The report's labels. A key is a column, or a column and a code with a colon between."""
    labels = {}
    for key, text in given.items():
        name, _, code = key.partition(":")
        is_of_code = key not in frame and name in frame
        labels[(name, code_in(frame, name, code)) if is_of_code else key] = str(text)
    return labels
