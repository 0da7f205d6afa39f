"""A user's dict of strategies, as policies, or as learners to fit without each fold."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from bjq_py.checks.phrases import message_of, show
from bjq_py.checks.warning import located
from bjq_py.inference.policies import OBSERVED, REGIME, FixedRule, Policy, read_policy
from bjq_py.inference.refitting import learner_for_folds, unwrapped
from bjq_py.inference.regimes import Learnable, Regime, check_coding
from bjq_py.nuisance.cross_fit import ABOUT_COVARIATES
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial

NamedStrategies = Mapping[str, Learnable | Regime | FixedRule]


def check_strategies(strategies: Any, least: int) -> None:
    """Require None, or a dict from names to at least so many strategies."""
    if strategies is None:
        return
    is_dict = isinstance(strategies, Mapping)
    if not (is_dict and all(isinstance(name, str) for name in strategies)):
        raise ValueError(
            "strategies is a dict from each strategy's name to its rule, such as "
            "{'early': ['A', 'C'], 'late': ['B', 'C']}."
        )
    if len(strategies) < least:
        raise ValueError(f"strategies needs at least {least}, but has {len(strategies)}.")


def read_strategies(
    strategies: NamedStrategies, trial: Trial, training: Training
) -> dict[str, Policy | Learnable]:
    """Apply each finished rule. What saw, or has yet to see, these patients stays a learner."""
    read: dict[str, Policy | Learnable] = {}
    for name, given in strategies.items():
        rule = unwrapped(given)
        with naming_strategy(name):
            check_coding(rule, trial, training.objective)
            learner = learner_for_folds(rule, trial, training.objective, training.seed)
            with located(ignore=ABOUT_COVARIATES):
                read[name] = read_policy(rule, training.trial) if learner is None else learner
    return read


def read_rivals(strategies: NamedStrategies, trial: Trial, training: Training) -> dict[str, Policy]:
    """The strategies that ``evaluate`` sets a regime against."""
    rivals = {}
    for name, strategy in read_strategies(strategies, trial, training).items():
        if name in (REGIME, OBSERVED):
            raise ValueError(
                f"The table has its own row {show(name)}. Give the rival another name."
            )
        if not isinstance(strategy, list):
            raise ValueError(
                f"The rival {show(name)} would have to be learned anew on each fold. "
                "compare_strategies does that."
            )
        rivals[name] = strategy
    return rivals


@contextmanager
def naming_strategy(name: str) -> Iterator[None]:
    """Say in an error which strategy it is about."""
    try:
        yield
    except ValueError as error:
        error.args = (f"Strategy {show(name)}: " + message_of(error),)
        raise
