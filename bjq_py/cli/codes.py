"""Find the data's own values for the codes and arms that a flag or a TOML key spells as text."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from bjq_py.checks.columns import levels_of
from bjq_py.cli.commas import rejoined
from bjq_py.cli.plan import Plan
from bjq_py.io.spelling import as_written
from bjq_py.trial.stage import Stage


def code_in(frame: pd.DataFrame, name: Hashable, text: Any) -> Any:
    """The value of a column that the text spells, or whose label it is."""
    labels = frame.attrs.get("value_labels", {}).get(name, {})
    return as_written(text, levels_of(frame[name]), labels)


def arm_in(frame: pd.DataFrame, stages: Sequence[Stage], text: Any) -> Any:
    """The arm of any stage that the text spells, or else the text."""
    for stage in stages:
        arm = code_in(frame, stage.treatment, text)
        if arm in levels_of(frame[stage.treatment]):
            return arm
    return text


def by_arm(frame: pd.DataFrame, stages: Sequence[Stage], given: Any) -> Any:
    """Turn the keys of a table, or of each table in a list, into arm labels."""
    if isinstance(given, list | tuple):
        return [by_arm(frame, stages, of_a_stage) for of_a_stage in given]
    if isinstance(given, dict):
        return {arm_in(frame, stages, key): value for key, value in given.items()}
    return given


def arms_kept_open(frame: pd.DataFrame, stage: Stage) -> list[Any]:
    """The arms that a stage keeps open, as the treatment column spells them."""
    named: list[Any] = list(stage.keep_open)
    if len(named) > 1 and all(isinstance(name, str) for name in named):
        arms = levels_of(frame[stage.treatment])
        named = rejoined(named, [arm for arm in arms if isinstance(arm, str)])
    return [code_in(frame, stage.treatment, name) for name in named]


def event_codes(frame: pd.DataFrame, event: str, plan: Plan) -> dict[str, Any]:
    """The arguments of ``Trial`` for the event column."""
    levels = levels_of(frame[event])
    codes: dict[str, Any] = {}
    for key in plan.keys() & {"censored_value", "causes"}:
        codes[key] = _codes_in(frame, event, plan[key])
    if "event_value" in plan:
        codes["event_value"] = code_in(frame, event, plan["event_value"])

    # For one cause's incidence, the competing causes are by default all that is not censored.
    censored = codes.get("censored_value", [0] if 0 in levels else None)
    names_events = bool(codes.keys() & {"causes", "event_value"})
    if "cause" in plan["objective"] and censored and not names_events:
        codes["causes"] = [code for code in levels if code not in censored]
    if "causes" in codes:
        codes["causes"] = [int(code) if code is True else code for code in codes["causes"]]
    return codes


def _codes_in(frame: pd.DataFrame, name: str, given: Any) -> list[Any]:
    """Read one or more codes. Text is cut at its commas, unless it is a code as it stands."""
    levels = levels_of(frame[name])
    codes = []
    for text in given if isinstance(given, list) else [given]:
        if isinstance(text, str) and code_in(frame, name, text) not in levels:
            parts = [part.strip() for part in text.split(",") if part.strip()]
        else:
            parts = [text]
        for part in parts:
            code = code_in(frame, name, part)
            is_absent_number = code not in levels and str(code).isdigit()
            codes.append(int(code) if is_absent_number else code)
    return codes
