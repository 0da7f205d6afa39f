"""A rule that fits on a card: a small tree on AIPW scores (docs/methods.md, "Policy trees")."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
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
from bjq_py.learners.patient.answers import Answers
from bjq_py.learners.policy_tree.branches import Branch
from bjq_py.learners.policy_tree.evidence import LEVEL, evident_tree
from bjq_py.learners.policy_tree.leaf_effects import CONFIDENCE, with_effects
from bjq_py.learners.policy_tree.problem import TreeProblem
from bjq_py.learners.policy_tree.tree import Node, TreeRule
from bjq_py.nuisance.choices import Nuisances
from bjq_py.nuisance.diagnostics.assumptions import check_design, remedy_if_random
from bjq_py.nuisance.few_events import ObservedRewards, unusual_outcomes
from bjq_py.nuisance.weights.caps import CAP_FOR_CHOICES, CAP_FOR_ESTIMATES
from bjq_py.nuisance.weights.tailoring import tailoring_sample
from bjq_py.schema.records import saved
from bjq_py.trial.covariates.encoding import condition, feature_owner
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.design import KAPLAN_MEIER, MIN_PROPENSITY, CensoringName, Design, Propensity
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.costs import MinGain
from bjq_py.trial.training import Training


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
    propensity, censoring, min_propensity
        As in ``Design``, where they are better stated once. By default the trial's.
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
    has_any_level = False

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
        backward = BackwardScores(training, nuisances)

        rules: list[Rule] = []
        for k in reversed(range(len(training.patients))):
            scores, used = backward.scores(k)
            scores -= training.costs[k]
            with located(k=k):
                rule = self._grow(training, k, scores, among=used)
                if not training.is_part:
                    rule = self._with_effects(rule, training, k, backward=backward)
                if k > 0:
                    # The stage before must not be credited with what a tree makes of noise.
                    ratings = []
                    for stages in backward.folds:
                        trained = used & ~stages[k].held_out
                        fold_rule = self._grow(training, k, scores, among=trained)
                        leaf_means, _ = fold_rule.decide(training.deciding[k])
                        ratings.append(leaf_means)
                    backward.decide(k, ratings, scores)
            rules.insert(0, rule)
        return rules

    @property
    @override
    def stated_design(self) -> Design:
        return Design(
            propensity=self.propensity, censoring=self.censoring, min_propensity=self.min_propensity
        )

    @override
    def check_assumptions(self, training: Training) -> None:
        check_design(training, censoring=remedy_if_random(training))

    @override
    def expected_rewards(self, values: Floats) -> Floats | None:
        return values

    @property
    @override
    def gives_intervals(self) -> bool:
        return True

    @property
    @override
    def estimates_outcomes(self) -> bool:
        return True

    @override
    def arm_values(self, k: int, patients: StageFeatures) -> Floats:
        stage = self.stages_[k]
        net_means, _ = stage.rule.decide(patients)
        values = self.objective_.q_value(net_means + (0 if stage.costs is None else stage.costs))
        for leaf, rows, is_open in stage.rule.leaves(patients):
            if leaf.contrasts is not None:
                values[np.ix_(rows, is_open)] = leaf.contrasts.values
        values[patients.start >= self.objective_.cutoff] = self.objective_.after_horizon
        return values

    @override
    def contrast_limits(
        self, answers: Answers, pair: Ints, estimate: Floats, confidence: float
    ) -> Floats:
        if confidence != CONFIDENCE:
            raise ValueError(
                f"A tree's intervals are made in its fit, with confidence={CONFIDENCE}. "
                "AutoLearner gives any level."
            )
        rule = answers.stage.rule
        assert isinstance(rule, TreeRule)
        margin = np.full(len(estimate), np.inf)
        for leaf, rows, is_open in rule.leaves(answers.patients):
            if leaf.contrasts is not None:
                arm, reference = (np.cumsum(is_open) - 1)[pair[:, rows]]
                margin[rows] = leaf.contrasts.margins[arm, reference]
        margin[answers.patients.start >= self.objective_.cutoff] = 0.0
        return np.array([estimate - margin, estimate + margin])

    @override
    def variables_used(self, k: int) -> Ints:
        history = self.stages_[k].history
        features = {feature for tree in self.stages_[k].rule.trees for feature in tree.features}
        names = {feature_owner(history.variables, feature)[0].name for feature in features}
        # From the horizon on, there is no contrast.
        names.add(history.start)
        return np.flatnonzero([variable.name in names for variable in history.variables])

    def branches(self, k: int, ask: Callable[[int, bool, str], str] | None = None) -> Branch:
        """The tree of stage k in words. If the open arms differ, that is its first question.

        ``ask`` words a question, from the feature, whether it is above the cut, and the cut.
        """
        stage = self.stages_[k]
        question = ask or partial(condition, stage.history.variables)

        def branch(words: str, node: Node, arms: list[Any]) -> Branch:
            cut = f"{node.cut}".removesuffix(".0")
            children = [
                branch(question(node.feature, is_above, cut), child, arms)
                for is_above, child in zip((False, True), node.children, strict=False)
            ]
            return Branch(
                condition=words,
                size=node.size,
                arm=arms[node.best_two[0]],
                branches=children,
                runner_up=arms[node.best_two[-1]],
                effect=node.effect,
            )

        trees = []
        for is_open, tree in zip(stage.rule.open_arms, stage.rule.trees, strict=True):
            arms = list(compress(stage.arms, is_open))
            trees.append(branch(stage.history.options.who_has(is_open), tree, arms))
        if len(trees) == 1:
            return trees[0]
        return Branch(condition="", size=sum(tree.size for tree in trees), branches=trees)

    @property
    def has_splits(self) -> bool:
        """Whether the regime asks any question besides which arms are open."""
        return any(tree.children for stage in self.stages_ for tree in stage.rule.trees)

    @property
    def leaves_(self) -> pd.DataFrame:
        """Each leaf's arm, and with ``max_depth="auto"`` its gain over the next best."""
        rows = {}
        for k in range(len(self.stages_)):
            for conditions, leaf in self.branches(k).leaves():
                name = " and ".join(conditions) or "everyone"
                rows[k + 1, name] = leaf.as_row()
        index = pd.MultiIndex.from_tuples(rows, names=["stage", "leaf"])
        return pd.DataFrame(rows.values(), index=index)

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

    def _problems(
        self, training: Training, k: int, scores: Floats, *, among: Bools
    ) -> Iterator[TreeProblem]:
        """A problem for each set of open arms, from the patients who have it ``among`` some."""
        patients = training.deciding[k]
        arm = training.trial.timelines[k].arm
        sample = tailoring_sample(training, k)
        unusual = unusual_outcomes(training, k)
        for is_open, rows in patients.by_open_arms():
            of_everyone = TreeProblem(
                X=patients.features.to_numpy(),
                scores=scores[:, is_open],
                received=arm[:, None] == np.flatnonzero(is_open),
                unusual=unusual,
                sample=sample,
                min_leaf=self.min_leaf,
                max_bins=self.max_bins,
            )
            yield of_everyone.take(rows & among)

    def _grow(self, training: Training, k: int, scores: Floats, *, among: Bools) -> TreeRule:
        """Grow the trees of stage k from the scores of some patients."""
        problems = self._problems(training, k, scores, among=among)
        if self.max_depth == "auto":
            # The regime's trees share the level.
            level = LEVEL / max(_count_choices(training), 1)
            trees = [evident_tree(problem, level, training.seed) for problem in problems]
        else:
            trees = [problem.search(self.max_depth) for problem in problems]
        open_arms = [is_open for is_open, _ in training.outcome_blind[k].by_open_arms()]
        return TreeRule(open_arms, trees)

    def _with_effects(
        self, rule: TreeRule, training: Training, k: int, *, backward: BackwardScores
    ) -> TreeRule:
        """The rule of stage k, with the effects and their intervals in each leaf."""
        # A published effect must not lean on the outcome model, so its weights' cap is high.
        cap = max(self.max_censoring_weight, CAP_FOR_ESTIMATES)
        scores, _ = backward.capped_at(cap).scores(k)
        # Those who left untreated count too. Only their residuals are in the others' weights.
        before_horizon = training.trial.timelines[k].start < training.objective.cutoff
        rewards = ObservedRewards.of(training, k)
        problems = self._problems(training, k, scores - training.costs[k], among=before_horizon)
        groups = training.outcome_blind[k].by_open_arms()

        trees = []
        for tree, problem, (is_open, rows) in zip(rule.trees, problems, groups, strict=True):
            described = with_effects(
                tree,
                problem,
                rewards.take(rows[before_horizon]),
                objective=training.objective,
                costs=training.costs[k][is_open],
                is_evident=self.max_depth == "auto",
                seed=training.seed,
            )
            trees.append(described)
        return replace(rule, trees=trees)

    def _imputed_in_words(self, k: int) -> list[str]:
        """A sentence for each covariate that the trees ask about and that some patients lacked."""
        stage = self.stages_[k]
        asked = []
        for tree in stage.rule.trees:
            for feature in sorted(tree.features):
                variable, _ = feature_owner(stage.history.variables, feature)
                asked.append(variable.name)
        n_imputed = stage.history.n_imputed
        return [
            f"The leaves include {counted(n_imputed[name], 'patient')} whose {name} is imputed."
            for name in dict.fromkeys(asked)
            if n_imputed.get(name)
        ]


def _count_choices(training: Training) -> int:
    """How many of the regime's trees have more than one arm to choose from."""
    count = 0
    for patients in training.outcome_blind:
        count += sum(int(is_open.sum() > 1) for is_open, _ in patients.by_open_arms())
    return count
