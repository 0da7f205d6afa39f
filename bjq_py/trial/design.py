"""How treatment was assigned and how patients were lost, and where those settings come from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, TypeAlias, get_args

from sklearn.base import BaseEstimator

from bjq_py.checks.phrases import setting
from bjq_py.checks.settings import (
    DefaultName,
    DefaultNumber,
    check_choice,
    check_positive,
    is_stated,
)

# Known probabilities by arm, a column, "auto", "logistic", a classifier, or None.
StagePropensity: TypeAlias = Mapping[Any, float] | str | BaseEstimator | None
Propensity: TypeAlias = StagePropensity | Sequence[StagePropensity]
CensoringName = Literal["kaplan-meier", "cox", "auto"]

KAPLAN_MEIER: Any = DefaultName("kaplan-meier")
# A fitted propensity score below this is raised to it, so that no patient counts over 100 times.
MIN_PROPENSITY: float = DefaultNumber(0.01)


@dataclass(frozen=True, kw_only=True, repr=False)
class Design:
    """How treatment was assigned, and how patients were lost to follow-up.

    State it once, as ``Trial(..., design=)``. Everything that fits or judges reads it there. The
    defaults suit a randomized trial in which drop-out does not depend on the covariates.

    Parameters
    ----------
    propensity : dict, column name, "auto", "logistic", classifier, or list by stage, optional
        The probability of treatment. By default the sample proportions. A dict gives each arm's
        known probability, and a column that of the arm received. For observational data give
        "auto", a logistic model with as many curves, thresholds and interactions as the data bear.
        "logistic", or any scikit-learn classifier, is fitted on the standardised history.
    censoring : {"kaplan-meier", "cox", "auto"}, default="kaplan-meier"
        The model of censoring for each sequence of arms. Cox is linear in the history, where the
        arm has at least 10 patients censored before the horizon. "auto" is a Cox model that finds
        its own terms, as for ``propensity``.
    min_propensity : float, default=0.01
        A fitted propensity score below this is raised to it.

    Notes
    -----
    Learners, ``evaluate`` and ``treatment_effects`` have arguments of the same names. Each of them
    takes a setting from the first of these that states it:

    1. its own argument;
    2. the trial's design;
    3. the other party, where a learner is being judged. The judge takes any of the three from the
       learner. A learner that has the argument ``propensity`` takes that from the judge;
    4. the default.

    An argument of ``analyze`` counts as the trial's design, so that all its parts follow it.

    Examples
    --------
    >>> from bjq_py import Design, Trial, datasets
    >>> design = Design(censoring="auto")
    >>> trial = Trial(datasets.load_actg175(), "days", "cens", "arms", ["age"], design=design)
    >>> trial.design
    Design(censoring='auto')
    """

    propensity: Propensity = None
    censoring: CensoringName = KAPLAN_MEIER
    min_propensity: float = MIN_PROPENSITY

    def __post_init__(self) -> None:
        by_stage: Any = self.propensity
        for given in by_stage if isinstance(by_stage, list | tuple) else [by_stage]:
            _check_propensity(given)
        check_choice(setting("censoring"), self.censoring, get_args(CensoringName))
        check_positive(setting("min_propensity"), self.min_propensity, most=0.5)

    def __repr__(self) -> str:
        arguments = [f"{name}={value!r}" for name, value in stated_settings(self).items()]
        return f"Design({', '.join(arguments)})"


def stated_settings(design: Design) -> dict[str, Any]:
    """The settings that the user gave, as opposed to those left at their defaults."""
    settings = {field.name: getattr(design, field.name) for field in fields(design)}
    return {name: value for name, value in settings.items() if is_stated(value)}


def first_stated(*designs: Design) -> Design:
    """Take each setting from the first design that states it. This is the rule in ``Design``."""
    settled = Design()
    for design in reversed(designs):
        settled = replace(settled, **stated_settings(design))
    return settled


def _check_propensity(given: object) -> None:
    if not (given is None or isinstance(given, Mapping | str) or hasattr(given, "fit")):
        raise ValueError(
            "propensity must be None for sample proportions, a dict from arm to probability, the "
            "column with the probability of the arm received, 'auto', 'logistic' or a classifier, "
            f"not {type(given).__name__}."
        )
