"""Outcome weighted learning for censored survival times (Cui, Zhu and Kosorok 2017).

With the arm A as +1 or -1, and R for the reward less its regression on the covariates x, the rule
is the sign of the f that minimises (docs/methods.md)

    mean of |R| / propensity(A | x) * max(0, 1 - A sign(R) f(x)) + strength * ||f||^2   (15)
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from typing_extensions import override

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.phrases import either
from bjq_py.checks.settings import (
    RandomState,
    check_choice,
    check_count,
    check_flag,
    check_positive,
)
from bjq_py.checks.warning import located
from bjq_py.exceptions import RedundantCovariateWarning
from bjq_py.learners.base import SAVED_FIELDS
from bjq_py.learners.classification.kernel_svm import KernelRule, fit_kernel_rule, held_out_margins
from bjq_py.learners.classification.pairwise import LinearRuleLearner, PairwiseRule
from bjq_py.learners.classification.problem import ClassificationProblem
from bjq_py.learners.classification.sparse_svm import Hyperplane, held_out_l2, solve_l2
from bjq_py.learners.classification.weighted_rewards import RewardName, weighted_rewards
from bjq_py.learners.fitted_stage import Rule
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.models.names import ModelLike, outcome_model
from bjq_py.nuisance.diagnostics.assumptions import check_design
from bjq_py.nuisance.weights.caps import CAP_FOR_ESTIMATES, check_caps
from bjq_py.nuisance.weights.propensity import fit_propensity, treatment_weight
from bjq_py.schema.kinds import NUMBER, OrNone
from bjq_py.schema.records import Field, saved
from bjq_py.survival.censored import Censored
from bjq_py.trial.design import MIN_PROPENSITY, Design, Propensity
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.costs import MinGain
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial

# The settings tried are conventional grids. Each begins with the smoothest rule, which wins a tie.
_LINEAR_STRENGTHS = 4.0 ** -np.arange(-1, 3)
_GAUSSIAN_STRENGTHS = 4.0 ** -np.arange(2, 6)
# As multiples of the root of the number of covariates, by which distances between patients grow.
_BANDWIDTHS = np.array([1.0, 0.6])
# The kernel matrix of this many patients takes 800 MB.
_MOST_FOR_GAUSSIAN = 10_000

_FOREST = either("QLearner('forest')", "--model forest")


@saved(
    "outcome_weighted_learner",
    "learner",
    **SAVED_FIELDS,
    strength=Field(OrNone(NUMBER), "strength_"),
    bandwidth=Field(OrNone(NUMBER), "bandwidth_"),
)
class OutcomeWeightedLearner(LinearRuleLearner):
    """Learn a rule for one decision between two arms, by classification weighted by the outcome.

    This is outcome weighted learning (OWL), as Cui, Zhu and Kosorok (2017) adapt it to censoring.
    It learns the rule directly, so it has no Q-values. With the linear kernel, a fitted learner
    prints as its rule.

    From the trial's ``Design`` it takes the propensity scores. The rewards "inverse-censoring" and
    "doubly-robust" also take its censoring model, which is Cox's unless the design states one.

    Parameters
    ----------
    objective : RestrictedMean, SurvivalAt or GeometricMean, optional
        By default a restricted mean. The paper's is ``GeometricMean``.
    reward : {"imputed", "predicted", "inverse-censoring", "doubly-robust"}, default="imputed"
        What stands in for the outcome. The first two are the paper's R2 and R1, from the forest.
        The others are its comparators, from Cox models of censoring and of survival.
    kernel : {"linear", "gaussian"}, default="linear"
        The Gaussian kernel takes at most 10,000 patients, and its rule keeps their covariates.
    residuals : bool, default=True
        Weight by the reward less its regression on the covariates, which steadies the rule.
    strength : float, optional
        The penalty, for standardised covariates and weights with mean 1.
    bandwidth : float, optional
        The Gaussian kernel's, in standard deviations of the covariates.
    cv : int, default=5
        Folds for choosing the last two, where not given, by the held-out value.
    forest : outcome model, default="forest"
        For example a ``SurvivalForest`` with settings of your own.
    propensity, min_propensity
        As in ``Design``, where they are better stated once. By default the trial's.
    max_censoring_weight : float, default=100
        The cap on each stage's censoring weights.
    min_gain : dict from arm to number, or list of one per stage, optional
        As for ``AutoLearner``.
    random_state : int or NumPy generator, optional

    Attributes
    ----------
    strength_, bandwidth_ : float
        The settings used. The bandwidth is None for the linear kernel.
    coef_ : dict of DataFrame
        For the linear kernel, as for ``ContrastLearner``.
    objective_, n_patients_, n_imputed_
        As for ``QLearner``.

    References
    ----------
    Zhao Y, Zeng D, Rush AJ, Kosorok MR (2012). Estimating individualized treatment rules using
    outcome weighted learning. *J Am Stat Assoc* 107(499):1106-1118.

    Cui Y, Zhu R, Kosorok M (2017). Tree based weighted learning for estimating individualized
    treatment rules with censored data. *Electron J Stat* 11(2):3927-3953.

    Examples
    --------
    >>> from bjq_py import OutcomeWeightedLearner, RestrictedMean, datasets
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> learner = OutcomeWeightedLearner(objective=RestrictedMean(9), random_state=0)
    >>> learner.fit(trial).recommend(trial).head(3).tolist()
    [1, 1, 1]
    """

    tailors = True

    def __init__(
        self,
        *,
        objective: Objective | None = None,
        reward: RewardName = "imputed",
        kernel: Literal["linear", "gaussian"] = "linear",
        residuals: bool = True,
        strength: float | None = None,
        bandwidth: float | None = None,
        cv: int = 5,
        forest: ModelLike = "forest",
        propensity: Propensity = None,
        min_propensity: float = MIN_PROPENSITY,
        max_censoring_weight: float = CAP_FOR_ESTIMATES,
        min_gain: MinGain = None,
        random_state: RandomState = None,
    ) -> None:
        self.objective = objective
        self.reward = reward
        self.kernel = kernel
        self.residuals = residuals
        self.strength = strength
        self.bandwidth = bandwidth
        self.cv = cv
        self.forest = forest
        self.propensity = propensity
        self.min_propensity = min_propensity
        self.max_censoring_weight = max_censoring_weight
        self.min_gain = min_gain
        self.random_state = random_state

    @override
    def learn(self, training: Training) -> Sequence[Rule]:
        self._check_settings(training.trial)
        contrast = self._weighted_contrast(training)
        used = contrast != 0
        features = training.tailored(0, training.patients[0]).features
        problem = ClassificationProblem.of(
            features.to_numpy()[used], contrast[used], training.trial.sample.take(used)
        )

        self.strength_: Any = self.strength
        self.bandwidth_: Any = None
        if self.kernel == "gaussian" and problem.X.size:
            return [self._fit_gaussian(problem)]
        solver = partial(self._fit_linear, folds=problem.folds(self.cv))
        line = problem.linear_rule(solver, tuned=self.strength is None)
        return [PairwiseRule.of(pairs=np.array([[0, 1]]), lines=line[None], features=features)]

    @property
    @override
    def stated_design(self) -> Design:
        return Design(propensity=self.propensity, min_propensity=self.min_propensity)

    @override
    def check_assumptions(self, training: Training) -> None:
        check_design(training, censoring=None)

    def _weighted_contrast(self, training: Training) -> Floats:
        """Each patient's A * R / propensity: an estimate of the second arm less the first."""
        trial = training.trial
        patients = training.patients[0]
        arm = trial.timelines[0].arm
        everyone = np.ones(len(trial), dtype=bool)
        propensity = fit_propensity(training, k=0, patients=patients, among=everyone)

        forest = outcome_model(self.forest, training.seed)
        reward, weight = weighted_rewards(
            self.reward, training, forest=forest, cap=self.max_censoring_weight
        )
        reward = reward - training.costs[0][arm]
        weight = weight * treatment_weight(propensity, arm) * trial.sample.weight
        if self.residuals:
            outcome = replace(trial.sample.censored(reward), weight=weight)
            reward = reward - _main_effect(patients.features, outcome)
        # A reward below 0 is a reason to give the other arm.
        arm_sign = 2 * arm - 1
        return weight * reward * arm_sign

    def _fit_linear(
        self, X: Floats, sign: Floats, weight: Floats, *, folds: list[Bools]
    ) -> Hyperplane:
        """Fit the linear rule, and set ``strength_`` by the held-out value if it was not given."""

        def margins_at(strength: float) -> Floats:
            margins = np.empty(len(X))
            for held_out, plane in held_out_l2(X, sign, weight, strength=strength, folds=folds):
                margins[held_out] = plane.margins(X[held_out])
            return margins

        if self.strength is None:
            by_strength = [margins_at(strength) for strength in _LINEAR_STRENGTHS]
            self.strength_ = _LINEAR_STRENGTHS[_best_by_value(by_strength, sign, weight)]
        return solve_l2(X, sign, weight, strength=self.strength_)

    def _fit_gaussian(self, problem: ClassificationProblem) -> KernelRule:
        """Fit the Gaussian rule, and set by the held-out value what was not given."""
        n_covariates = problem.X.shape[1]
        bandwidths = [self.bandwidth] if self.bandwidth else np.sqrt(n_covariates) * _BANDWIDTHS
        strengths = [self.strength] if self.strength else _GAUSSIAN_STRENGTHS
        grid = list(product(bandwidths, strengths))
        best = 0
        if len(grid) > 1:
            by_setting = [
                held_out_margins(problem, bandwidth=bandwidth, strength=strength, n_folds=self.cv)
                for bandwidth, strength in grid
            ]
            best = _best_by_value(by_setting, problem.sign, problem.weight)
        self.bandwidth_, self.strength_ = grid[best]
        return fit_kernel_rule(problem, self.bandwidth_, self.strength_)

    def _check_settings(self, trial: Trial) -> None:
        if len(trial.stages) > 1 or len(trial.arms()) > 2:
            raise ValueError(
                "OutcomeWeightedLearner serves one decision between two arms. For more of either, "
                "use "
                + either("ContrastLearner", "--learner ContrastLearner")
                + ", or "
                + _FOREST
                + "."
            )
        check_choice("reward", self.reward, get_args(RewardName))
        check_choice("kernel", self.kernel, ("linear", "gaussian"))
        check_flag("residuals", self.residuals)
        check_count("cv", self.cv, least=2)
        for name in ("strength", "bandwidth"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        if self.bandwidth and self.kernel == "linear":
            raise ValueError("bandwidth belongs to " + _kernel("gaussian") + ".")
        if self.kernel == "gaussian" and len(trial) > _MOST_FOR_GAUSSIAN:
            raise ValueError(
                f"The Gaussian kernel takes at most {_MOST_FOR_GAUSSIAN} patients, as its memory "
                "grows with their square. Use " + _kernel("linear") + ", or " + _FOREST + "."
            )
        check_caps(self.max_censoring_weight)
        self.check_time_objective()


def _kernel(name: str) -> str:
    """A choice of kernel, as the user would write it."""
    return either(f"kernel='{name}'", f"--set kernel={name}")


def _best_by_value(margins: Sequence[Floats], sign: Floats, weight: Floats) -> int:
    """Which candidate's held-out margins make the decisions that earn most. The first wins ties."""
    values = [weight @ (sign * np.where(margin > 0, 1, -1)) for margin in margins]
    return int(np.argmax(values))


def _main_effect(features: pd.DataFrame, outcome: Censored) -> Floats:
    """The mean of both arms' rewards given the covariates."""
    X = features.to_numpy()
    with located(ignore=(RedundantCovariateWarning,)):
        model = BuckleyJames(scale="time").fit_censored(X, features.columns, outcome)
    return model.lifetimes(X).ranking
