"""A rule that fits on a card."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, Literal

import numpy as np
import pandas as pd
from typing_extensions import override

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import counted
from bjq_py.checks.settings import RandomState, check_choice, check_count
from bjq_py.checks.warning import located
from bjq_py.learners.backward_scores import BackwardScores
from bjq_py.learners.base import SAVED_FIELDS, Learner
from bjq_py.learners.fitted_stage import FittedStage, Rule
from bjq_py.learners.policy_tree.branches import Branch
from bjq_py.learners.policy_tree.evidence import LEVEL, evident_tree
from bjq_py.learners.policy_tree.leaf_effects import CONFIDENCE, with_effects
from bjq_py.learners.policy_tree.problem import TreeProblem
from bjq_py.learners.policy_tree.search import Node
from bjq_py.nuisance.diagnostics.assumptions import check_design
from bjq_py.nuisance.few_events import ObservedRewards
from bjq_py.nuisance.scores import Nuisances
from bjq_py.nuisance.weights.caps import CAP_FOR_CHOICES, CAP_FOR_ESTIMATES
from bjq_py.nuisance.weights.tailoring import tailoring_sample
from bjq_py.schema.kinds import (
    ListOf,
    flags,
)
from bjq_py.schema.records import One, saved
from bjq_py.trial.arms.options import fits_open_arms
from bjq_py.trial.covariates.encoding import condition, feature_owner
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.design import KAPLAN_MEIER, MIN_PROPENSITY, CensoringName, Design, Propensity
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.costs import MinGain
from bjq_py.trial.training import Training


@saved(
    "trees",
    "rule",
    check=lambda rule, _: fits_open_arms(rule.open_arms, [tree.totals for tree in rule.trees]),
    open_arms=ListOf(flags("arms"), "groups"),
    trees=ListOf(One("node"), "groups"),
)
@dataclass(frozen=True)
class TreeRule:
    """One tree for each set of open arms."""

    open_arms: Sequence[Bools]
    trees: Sequence[Node]

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """Each open arm's mean score in the patient's leaf, and the best of them."""
        X, means = patients.features.to_numpy(), np.where(patients.available, 0.0, np.nan)
        for is_open, tree in zip(self.open_arms, self.trees, strict=True):
            rows = (patients.available == is_open).all(axis=1)
            means[np.ix_(rows, is_open)] = tree.means(X[rows])
        return patients.choose(means)


@saved("policy_tree", "learner", **SAVED_FIELDS)
class PolicyTree(Learner):
    """Learn the best small decision tree, by exact search on doubly robust scores.

    It serves every objective for survival times, with any number of stages and arms. Once fitted it
    prints as its tree, and ``bjq_py.report.plot_tree`` draws it. At a fixed depth the search finds
    a split in pure noise too. Judge any tree with ``evaluate``.

    Parameters
    ----------
    max_depth : int or "auto", default=2
        The most questions that a patient is asked. Beyond 3 the search is refused as too slow,
        unless the covariates are few. With "auto" the tree is as deep as the evidence bears, from
        no split to three questions, and each leaf has its effect with an interval.
    objective : objective, optional
        By default a restricted mean.
    min_leaf : int, default=20
        The fewest training patients in a leaf.
    max_bins : int, default=32
        A covariate with more values than this is cut only at so many quantiles.
    propensity, censoring
        As for ``evaluate``. The defaults suit a randomized trial.
    min_propensity : float, default=0.01
        A fitted propensity score below this is raised to it.
    max_censoring_weight : float, default=4
        The cap on each stage's censoring weights. It is low because a choice suffers more from
        noise than from leaning on the outcome model.
    min_gain : dict from arm to number, or list of one per stage, optional
        As for ``AutoLearner``.
    random_state : int or NumPy generator, optional
        Seeds the folds and the imputation of covariates.

    Attributes
    ----------
    leaves_ : DataFrame
        By stage and leaf, its ``n`` patients and its ``arm``. With "auto", the ``estimate`` is that
        arm's gain ``over`` the next best, with a 95% interval from ``low`` to ``high``. That
        allows for the leaf having been chosen. The estimate does not, so it tends to be high.
    objective_, n_patients_, n_imputed_
        As for ``QLearner``.

    References
    ----------
    Athey S, Wager S (2021). Policy learning with observational data. *Econometrica* 89(1):133-161.

    Zhou Z, Athey S, Wager S (2023). Offline multi-action policy learning: generalization and
    optimization. *Oper Res* 71(1):148-183.

    Examples
    --------
    >>> from bjq_py import PolicyTree, RestrictedMean, datasets
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> print(PolicyTree(1, objective=RestrictedMean(9), random_state=0).fit(trial))
    For the restricted mean to 9:
    If tumor_1 <= 0.18: give 0 (141 patients)
    If tumor_1 > 0.18: give 1 (359 patients)
    """

    stages_: Sequence[FittedStage[TreeRule]]
    tailors = True

    def __init__(
        self,
        max_depth: int | Literal["auto"] = 2,
        *,
        objective: Objective | None = None,
        min_leaf: int = 20,
        max_bins: int = 32,
        propensity: Propensity = None,
        censoring: CensoringName = KAPLAN_MEIER,
        min_propensity: float = MIN_PROPENSITY,
        max_censoring_weight: float = CAP_FOR_CHOICES,
        min_gain: MinGain = None,
        random_state: RandomState = None,
    ) -> None:
        self.max_depth = max_depth
        self.objective = objective
        self.min_leaf = min_leaf
        self.max_bins = max_bins
        self.propensity = propensity
        self.censoring = censoring
        self.min_propensity = min_propensity
        self.max_censoring_weight = max_censoring_weight
        self.min_gain = min_gain
        self.random_state = random_state

    @override
    def learn(self, training: Training) -> Sequence[Rule]:
        if isinstance(self.max_depth, str):
            check_choice("max_depth", self.max_depth, ["auto"])
        else:
            check_count("max_depth", self.max_depth, least=0)
        check_count("min_leaf", self.min_leaf, least=1)
        check_count("max_bins", self.max_bins, least=2)
        nuisances = Nuisances(max_censoring_weight=self.max_censoring_weight)
        backward, rules = BackwardScores(training, nuisances), []
        for k, patients in reversed(list(enumerate(training.deciding))):
            scores, used = backward.scores(k)
            scores -= training.costs[k]
            with located(k=k):
                rules.append(self._grow(training, k, scores, used))
                if self.max_depth == "auto" and not training.is_part:
                    rules[-1] = self._with_effects(rules[-1], training, k, backward)
                if k > 0:
                    # The stage before must not be credited with what a tree makes of noise.
                    trained = [used & ~stages[k].held_out for stages in backward.folds]
                    by_fold = [self._grow(training, k, scores, among) for among in trained]
                    backward.decide(k, [rule.decide(patients)[0] for rule in by_fold], scores)
        return rules[::-1]

    @property
    @override
    def stated_design(self) -> Design:
        return Design(
            propensity=self.propensity, censoring=self.censoring, min_propensity=self.min_propensity
        )

    @override
    def check_assumptions(self, training: Training) -> None:
        check_design(training)

    @override
    def expected_rewards(self, values: Floats) -> Floats | None:
        return values

    def _problems(
        self, training: Training, k: int, scores: Floats, among: Bools
    ) -> Iterator[TreeProblem]:
        """One for each set of open arms."""
        patients, stage = training.deciding[k], training.trial.timelines[k]
        sample = tailoring_sample(training, k)
        for is_open, rows in patients.by_open_arms():
            received, limits = (
                stage.arm[:, None] == np.flatnonzero(is_open),
                (self.min_leaf, self.max_bins),
            )
            everyone = patients.features.to_numpy(), scores[:, is_open], received, sample
            yield TreeProblem(*everyone, *limits).take(rows & among)

    def _grow(self, training: Training, k: int, scores: Floats, among: Bools) -> TreeRule:
        problems = self._problems(training, k, scores, among)
        if self.max_depth == "auto":
            sets = [
                is_open for each in training.outcome_blind for is_open, _ in each.by_open_arms()
            ]
            level = LEVEL / max(sum(int(is_open.sum() > 1) for is_open in sets), 1)
            trees = [evident_tree(each, level, training.seed) for each in problems]
        else:
            trees = [each.search(self.max_depth) for each in problems]
        return TreeRule([is_open for is_open, _ in training.outcome_blind[k].by_open_arms()], trees)

    def _with_effects(
        self, rule: TreeRule, training: Training, k: int, backward: BackwardScores
    ) -> TreeRule:
        """A published effect must not lean on the outcome model, so its weights' cap is high."""
        cap = max(self.max_censoring_weight, CAP_FOR_ESTIMATES)
        scores, used = backward.capped_at(cap).scores(k)
        # Those who left untreated are already in the others' weights, as far as residuals go.
        used = training.trial.timelines[k].start < training.objective.cutoff
        seen, trees = ObservedRewards.of(training, k), []
        problems = self._problems(training, k, scores - training.costs[k], used)
        sets = training.outcome_blind[k].by_open_arms()
        for tree, problem, (_, rows) in zip(rule.trees, problems, sets, strict=True):
            trees.append(with_effects(tree, problem, seen.take(rows[used]), training.seed))
        return replace(rule, trees=trees)

    def branches(self, k: int, ask: Callable[[int, bool, str], str] | None = None) -> Branch:
        """The tree of stage k. If the open arms differ, that is its first question.

        ``ask`` words a question as ``condition`` does.
        """
        stage = self.stages_[k]
        rule, question = stage.rule, ask or partial(condition, stage.history.variables)

        def branch(words: str, node: Node, arms: list[Any]) -> Branch:
            cut = f"{node.cut}".removesuffix(".0")
            below = [
                branch(question(node.feature, above, cut), child, arms)
                for above, child in zip((False, True), node.children, strict=False)
            ]
            best, runner_up = (arms[each] for each in node.best_two[[0, -1]])
            return Branch(words, node.size, best, below, runner_up, node.effect)

        trees = []
        for is_open, tree in zip(rule.open_arms, rule.trees, strict=True):
            arms = list(compress(stage.arms, is_open))
            trees.append(branch(stage.history.options.who_has(is_open), tree, arms))
        return trees[0] if len(trees) == 1 else Branch("", sum(t.size for t in trees), None, trees)

    @property
    def has_splits(self) -> bool:
        """Whether it asks any question besides which arms are open."""
        return any(tree.children for stage in self.stages_ for tree in stage.rule.trees)

    @property
    def leaves_(self) -> pd.DataFrame:
        """Each leaf's arm, and with ``max_depth="auto"`` its gain over the next best."""
        rows = {
            (k + 1, " and ".join(conditions) or "everyone"): leaf.as_row()
            for k in range(len(self.stages_))
            for conditions, leaf in self.branches(k).leaves()
        }
        return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=["stage", "leaf"]))

    @override
    def rule_text(self, k: int) -> str:
        tree = self.branches(k)
        lines = list(tree.lines()) or [f"Give everyone {tree.advice}."]
        if any(leaf.effect for _, leaf in tree.leaves()):
            net = "" if self.stages_[k].costs is None else " net of min_gain"
            lines.append(
                f"That is the {self.objective_.benefit_name}{net}, with a {CONFIDENCE:.0%} "
                "interval that allows for the search."
            )
            lines += self._imputed_in_words(k)
        return "\n".join(lines)

    def _imputed_in_words(self, k: int) -> list[str]:
        history, trees = self.stages_[k].history, self.stages_[k].rule.trees
        features = [j for tree in trees for j in sorted(tree.features)]
        asked = dict.fromkeys(feature_owner(history.variables, j)[0].name for j in features)
        return [
            f"The leaves include {counted(count, 'patient')} whose {name} is imputed."
            for name in asked
            if (count := history.n_imputed.get(name))
        ]
