"""``bjq evaluate``."""

import argparse
from collections.abc import Hashable, Sequence
from typing import Any

from bjq_py.checks.messages import listing
from bjq_py.checks.warning import warn
from bjq_py.cli.cohort import Cohort
from bjq_py.cli.command import Command
from bjq_py.cli.plan import Plan, read_stages
from bjq_py.cli.settings import make_objective
from bjq_py.inference.regimes import is_fitted_on
from bjq_py.io.dates import DAYS_IN
from bjq_py.io.saving import load_regime
from bjq_py.learners.base import Learner
from bjq_py.nuisance.weights.propensity import propensity_source
from bjq_py.trial.follow_up.support import default_horizon, settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.survival import Incidence
from bjq_py.trial.stage import Stage
from bjq_py.trial.trial import Trial

# The share of a cohort's follow-up below which a horizon is more likely in another unit.
_EARLY = 0.1


def run(options: argparse.Namespace) -> int:
    """Judge a saved regime on patients that it has not seen, and write the results."""
    command = Command(options)
    regime = load_regime(options.regime)
    plan = command.plan
    stages = read_stages(plan) if "stages" in plan else _stages(regime, plan)
    if len(stages) != len(regime.stages_):
        raise ValueError(f"The regime has {len(regime.stages_)} stages, not {len(stages)}.")
    _add_defaults(plan, regime)
    with command.step(f"Reading {options.file}"):
        if plan["learner"]:
            warn(
                "The regime is applied as it is, so the [learner] of the TOML file is not used.",
                kind="unused setting",
            )
        cohort = Cohort.read(options.file, plan, stages, _levels(regime, stages))
        trial = cohort.trial
        _check_cohort(regime, trial)
        _say_what_adjusts(cohort, plan)
        objective = make_objective(plan, trial, regime.objective_)
        if objective is None:
            # The regime has no horizon, and an evaluation needs one.
            objective = settle_objective(None, trial)
        if objective == regime.objective_:
            _warn_if_other_unit(objective, trial)
    analysis = command.analyze("Evaluating the regime on these patients", cohort, regime, objective)
    command.write(analysis)
    if options.json:
        print(analysis.to_json())
    else:
        print(f"External validation of {options.regime} on {options.file}.\n\n{analysis}")
    return 0


def _add_defaults(plan: Plan, regime: Learner) -> None:
    """The cohort is read as the regime's own trial was, where the plan does not say."""
    coding = getattr(regime, "coding_", None)
    objective = plan["objective"]
    if coding and coding.time_unit in DAYS_IN and "time" not in plan:
        plan.setdefault("time_unit", coding.time_unit)
    if isinstance(regime.objective_, Incidence) and objective.get("name") in (None, "Incidence"):
        objective.setdefault("cause", regime.objective_.cause)


def _say_what_adjusts(cohort: Cohort, plan: Plan) -> None:
    """A saved regime does not know the covariates that only adjusted, which a cohort may need."""
    trial = cohort.trial
    stages = range(len(trial.stages))
    sources = [propensity_source(trial.design.propensity, trial, k) for k in stages]
    is_modelled = "fitted" in sources or trial.design.censoring != "kaplan-meier"
    if is_modelled and not plan.keys() & {"covariates", "stages"}:
        names = listing(trial.covariates(stages[-1]), most=20) or "none"
        cohort.rows.changes.append(
            f"The weights adjust only for the covariates that the regime decides by ({names}). "
            "Any other confounder must be named in --covariates."
        )


def _warn_if_other_unit(objective: Objective, trial: Trial) -> None:
    """Warn of a horizon so early that the regime's unit of time may be a larger one."""
    usual = default_horizon(trial)
    if objective.cutoff < _EARLY * usual:
        warn(
            f"The regime's horizon is {objective.cutoff:g}, and this cohort is followed to "
            f"{usual:g}.",
            kind="other unit",
            remedy="Check that their times are in the same unit.",
            columns=[trial.time],
            size=objective.cutoff / usual,
        )


def _stages(regime: Learner, plan: Plan) -> list[Stage]:
    """The regime's own columns, with any others that are to adjust."""
    if "treatment" in plan and len(regime.stages_) > 1:
        raise ValueError("A regime of several stages reads its own treatment columns by name.")
    stages: list[Stage] = []
    for fitted in regime.stages_:
        history = fitted.history
        treatment = plan.get("treatment", fitted.summary.treatment if fitted.summary else None)
        if treatment is None:
            raise ValueError("Give --treatment, or else [[stages]] in a --config file.")
        known = [name for stage in stages for name in (stage.treatment, *stage.covariates)]
        names = [variable.name for variable in history.variables] + plan.get("covariates", [])
        covariates = [name for name in dict.fromkeys(names) if name not in [*known, history.start]]
        keys = [key.name for key in history.options.keys[len(stages) :]]
        stages.append(Stage(treatment, covariates, start=history.start, arms_depend_on=keys))
    return stages


def _levels(regime: Learner, stages: Sequence[Stage]) -> dict[Hashable, Sequence[Any] | None]:
    levels: dict[Hashable, Sequence[Any] | None] = {}
    for stage, fitted in zip(stages, regime.stages_, strict=True):
        levels |= {each.name: each.levels for each in fitted.history.variables}
        levels[stage.treatment] = fitted.arms
    return levels


def _check_cohort(regime: Learner, trial: Trial) -> None:
    if is_fitted_on(regime, trial):
        raise ValueError(
            "The regime was learned from these same patients, so they cannot validate it. bjq "
            "analyze judges it on held-out patients."
        )
    for fitted, timeline in zip(regime.stages_, trial.timelines, strict=True):
        arms = (
            f"The regime's arms are {listing(fitted.arms, 20)}, and this cohort's are "
            f"{listing(timeline.arms, 20)}."
        )
        if set(fitted.arms).isdisjoint(timeline.arms):
            raise ValueError(f"{arms} Give the cohort the regime's labels.")
        if set(fitted.arms) != set(timeline.arms):
            warn(arms, kind="other arms", remedy="Check that each code means the same in both.")
