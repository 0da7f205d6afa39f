"""Warn of the arms that are closed to some patients (docs/methods.md, "Open arms")."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.checks.findings import Finding
from bjq_py.checks.messages import listing, rows
from bjq_py.checks.phrases import either, setting, show
from bjq_py.checks.warning import warn
from bjq_py.exceptions import AssumptionWarning
from bjq_py.trial.arms.levels import LackingLevel
from bjq_py.trial.arms.options import ArmOptions
from bjq_py.trial.trial import Trial

# More cases than this are only counted, to keep a warning short.
_MOST_NAMED = 5
_OF_LEVELS = ("closed level", "unsupported level", "unsupported stratum", "rare level")


def warn_of_deviations(trial: Trial, k: int, options: ArmOptions) -> None:
    """Name the rows of stage k whose arm is closed to their group."""
    timeline = trial.timelines[k]
    keys = [key.name for key in options.keys]
    for code in np.unique(timeline.arm[timeline.deviated]):
        arm = timeline.arms[code]
        deviated = timeline.deviated & (timeline.arm == code)
        alike = np.isin(timeline.group, timeline.group[deviated]) & (timeline.arm >= 0)
        warn(
            f"Only {rows(trial.index[timeline.rows], deviated)} got arm {show(arm)}, of "
            f"{alike.sum()} patients with the same {listing(keys)}. That is taken for a protocol "
            "deviation, so the arm stays closed to such patients.",
            AssumptionWarning,
            kind="protocol deviation",
            remedy="Correct the rows, or open it with " + _of_a_stage("keep_open", arm) + ".",
            columns=[trial.stages[k].treatment],
            size=deviated.sum(),
            k=k,
        )


def bears_on_estimates(finding: Finding, trial: Trial, recorded: Sequence[Floats]) -> bool:
    """Whether a finding matters where no regime is learned. Any other than a lacking level does.

    Such levels do if their share of the patients is above 2 / sqrt(n). That share of the outcome's
    standard deviation is the standard error of a contrast.
    """
    if finding.kind not in _OF_LEVELS or finding.stage is None:
        return True
    values = recorded[finding.stage - 1]
    concerned = np.zeros(len(values), dtype=bool)
    for level in trial.lacking_levels[finding.stage - 1]:
        concerned |= values[:, level.variable] == level.value
    return bool(concerned.sum() > 2 * np.sqrt(len(values)))


def warn_of_lacking_levels(trial: Trial, k: int, recorded: Floats) -> None:
    """Name the rows of stage k with a level that some arm lacks, in one warning for each kind."""
    variables = trial.variables(k)
    by_kind: dict[str, list[LackingLevel]] = {kind: [] for kind in _OF_LEVELS}
    for level in trial.lacking_levels[k]:
        name = variables[level.variable].name
        if not level.closed:
            by_kind["rare level"].append(level)
        elif name in trial.added_strata:
            by_kind["unsupported stratum"].append(level)
        elif name in trial.only_adjusting[k]:
            by_kind["unsupported level"].append(level)
        else:
            by_kind["closed level"].append(level)

    for kind, levels in by_kind.items():
        if not levels:
            continue
        names = [variables[level.variable].name for level in levels]
        first_arm = trial.timelines[k].arms[levels[0].arm]
        consequence, remedy = _consequence_and_remedy(kind, names[0], first_arm)
        cases = _cases_in_words(levels, trial=trial, k=k, recorded=recorded)
        warn(
            f"{cases} {consequence}",
            AssumptionWarning,
            kind=kind,
            remedy=remedy,
            columns=dict.fromkeys(names),
            size=len(levels),
            k=k,
        )


def _cases_in_words(levels: Sequence[LackingLevel], trial: Trial, k: int, recorded: Floats) -> str:
    timeline = trial.timelines[k]
    sentences = []
    for level in levels[:_MOST_NAMED]:
        has_level = recorded[:, level.variable] == level.value
        n_on_arm = np.sum(has_level & (timeline.arm == level.arm))
        how_many = f"only {n_on_arm}" if n_on_arm else "none"
        patients = rows(trial.index[timeline.rows], has_level)
        sentences.append(
            f"Arm {show(timeline.arms[level.arm])} had {how_many} of the {patients} with "
            f"{level.condition(trial.variables(k))}."
        )
    if len(levels) > _MOST_NAMED:
        sentences.append(f"There are {len(levels) - _MOST_NAMED} more such cases.")
    return " ".join(sentences)


def _consequence_and_remedy(kind: str, name: Hashable, arm: Any) -> tuple[str, str]:
    on_no_evidence = "The regime may still give them that arm, on no evidence, since"
    remedy: str
    if kind == "closed level":
        consequence = "Such an arm stays closed to those patients."
        remedy = (
            "If the protocol ruled it out, say so with "
            + _of_a_stage("arms_depend_on", name)
            + ". To open it, give "
            + setting("keep_open", [arm])
            + " there."
        )
    elif kind == "unsupported level":
        consequence = f"{on_no_evidence} {show(name)} may not decide."
        remedy = "Add it to " + setting("tailor_on") + "."
    elif kind == "unsupported stratum":
        consequence = f"{on_no_evidence} a stratum only adjusts."
        remedy = f"List {show(name)} among the covariates too."
    else:
        consequence = (
            "That may be chance, so the arm stays open, but its Q-values for them are borrowed "
            "from the other levels."
        )
        remedy = f"Consider merging the rare levels of {show(name)}."
    return consequence, remedy


def _of_a_stage(name: str, value: Any) -> str:
    """A stage's setting with a list of one value, such as Stage(..., keep_open=['A'])."""
    return either("Stage(..., ", "") + setting(name, [value]) + either(")", "")
