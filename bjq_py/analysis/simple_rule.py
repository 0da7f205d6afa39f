"""The small decision tree beside a regime. If it cannot be grown, the analysis goes on."""

from bjq_py.checks.phrases import message_of
from bjq_py.checks.warning import located, warn
from bjq_py.exceptions import DataWarning
from bjq_py.inference.policies import Policy
from bjq_py.inference.regimes import fitted_copy
from bjq_py.inference.value.held_out import FoldResult, HeldOut, score_fold
from bjq_py.inference.value.intervals import summarise
from bjq_py.inference.value.result import Evaluation
from bjq_py.learners.policy_tree.learner import PolicyTree
from bjq_py.nuisance.cross_fit import CrossFit, Fold
from bjq_py.trial.design import stated_settings
from bjq_py.trial.trial import Trial

# What is amiss with the data is said of the regime, and not again of the tree.
_SAID_ALREADY = (DataWarning,)


def tree_for(cross_fit: CrossFit) -> PolicyTree:
    """An unfitted tree with the objective, the design and the costs by which it will be judged."""
    training = cross_fit.training
    on_trial = stated_settings(training.trial.design)
    from_learner = {
        name: value
        for name, value in stated_settings(training.design).items()
        if name not in on_trial
    }
    return PolicyTree(
        "auto",
        objective=training.objective,
        min_gain=training.min_gain,
        random_state=training.seed,
        **from_learner,
    )


def fit_tree(tree: PolicyTree, trial: Trial) -> PolicyTree | None:
    """Grow the tree on all the patients, or warn and return None."""
    try:
        with located(ignore=_SAID_ALREADY):
            return fitted_copy(tree, trial)
    except ValueError as error:
        _warn_of_no_tree(error)
        return None


def score_tree(tree: PolicyTree, fixed: dict[str, Policy], fold: Fold) -> FoldResult | ValueError:
    """Grow the tree without a fold and score it there, or return the error that prevents that."""
    try:
        with fold.named_in_errors(), located(ignore=_SAID_ALREADY):
            return score_fold(tree, fixed, fold)
    except ValueError as error:
        return error


def evaluate_tree(
    tree: PolicyTree, results: list[list[FoldResult]], of_regime: Evaluation
) -> Evaluation | None:
    """Summarise the results of ``score_tree``, or warn and return None if any fold failed."""
    for by_fold in results:
        for result in by_fold:
            if isinstance(result, ValueError):
                _warn_of_no_tree(result)
                return None
    held_out = HeldOut.of(of_regime.held_out.cross_fit, tree, of_regime.held_out.fixed, results)
    with located(ignore=_SAID_ALREADY):
        return summarise(held_out, of_regime.confidence, of_regime.reference, of_regime.checks)


def _warn_of_no_tree(error: ValueError) -> None:
    warn("The report has no small tree. " + message_of(error), kind="no tree")
