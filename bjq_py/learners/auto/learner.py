"""The learner to use when there is no reason to prefer another."""

from collections.abc import Sequence

import pandas as pd
from typing_extensions import override

from bjq_py.checks.settings import RandomState
from bjq_py.checks.warning import located
from bjq_py.learners.auto.blend import Blend
from bjq_py.learners.auto.stacking import StackedRule
from bjq_py.learners.backward_scores import BackwardScores
from bjq_py.learners.base import SAVED_FIELDS, QValueLearner
from bjq_py.learners.fitted_stage import FittedStage, Rule
from bjq_py.learners.projected_q import ProjectedQ
from bjq_py.models.averaged import AveragedHazards
from bjq_py.nuisance.choices import Nuisances
from bjq_py.nuisance.diagnostics.assumptions import check_design, remedy_if_random
from bjq_py.nuisance.weights.caps import CAP_FOR_CHOICES
from bjq_py.schema.records import saved
from bjq_py.trial.design import KAPLAN_MEIER, MIN_PROPENSITY, CensoringName, Design, Propensity
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.costs import MinGain
from bjq_py.trial.training import Training

# A smaller weight would print as 0%.
_LEAST_WEIGHT_SHOWN = 0.005


@saved("auto_learner", "learner", **SAVED_FIELDS)
class AutoLearner(QValueLearner):
    """Blend several ways of learning a regime, by how well each predicts held-out patients.

    It stacks estimates of the conditional average treatment effect (CATE) against cross-fitted AIPW
    scores. The first is a hazard model that finds its own curves, thresholds and interactions.
    At the last stage it shares its weight with adaptive Buckley-James boosting.
    Others regress the arms' contrasts directly, and one is the best single arm, toward which the
    regime moves where the evidence for personalising is weak. It serves every objective for
    survival times, with any number of stages and arms. Once fitted, it prints its weights.

    Parameters
    ----------
    objective : objective, optional
        By default a restricted mean.
    propensity, censoring, min_propensity
        As in ``Design``, where they are better stated once. By default the trial's.
    max_censoring_weight : float, default=4
        The cap on each stage's censoring weights. It is low because a choice suffers more from
        noise than from leaning on the outcome model.
    min_gain : dict from arm to number, or list of one per stage, optional
        How much better a toxic or costly arm must be to be given, in the objective's units. It is
        a cost that is paid at each stage where the arm is given. A Q-value is before that stage's
        cost, and after the costs of later ones.
    random_state : int or NumPy generator, optional
        Seeds the folds and the imputation of covariates.

    Attributes
    ----------
    weights_ : DataFrame
        One row per candidate and one column per stage, which adds up to 1.
    objective_, n_patients_, n_imputed_
        As for ``QLearner``.

    References
    ----------
    van der Laan MJ, Polley EC, Hubbard AE (2007). Super learner. *Stat Appl Genet Mol Biol* 6(1),
    article 25.

    Nie X, Wager S (2021). Quasi-oracle estimation of heterogeneous treatment effects. *Biometrika*
    108(2):299-319.

    Examples
    --------
    >>> from bjq_py import AutoLearner, RestrictedMean, datasets
    >>> trial = datasets.simulate_cd4_trial(random_state=0).trial
    >>> regime = AutoLearner(objective=RestrictedMean(9), random_state=0).fit(trial)
    >>> bool(regime.weights_.loc["best single arm", 1] < 0.1)
    True
    """

    stages_: Sequence[FittedStage[StackedRule | ProjectedQ]]
    tailors = True

    def __init__(
        self,
        *,
        objective: Objective | None = None,
        propensity: Propensity = None,
        censoring: CensoringName = KAPLAN_MEIER,
        min_propensity: float = MIN_PROPENSITY,
        max_censoring_weight: float = CAP_FOR_CHOICES,
        min_gain: MinGain = None,
        random_state: RandomState = None,
    ) -> None:
        self.objective = objective
        self.propensity = propensity
        self.censoring = censoring
        self.min_propensity = min_propensity
        self.max_censoring_weight = max_censoring_weight
        self.min_gain = min_gain
        self.random_state = random_state

    @override
    def learn(self, training: Training) -> Sequence[Rule]:
        nuisances = Nuisances(
            outcome_model=AveragedHazards(), max_censoring_weight=self.max_censoring_weight
        )
        backward = BackwardScores(training, nuisances)
        # A candidate that fits badly loses weight, which is no news for the user.
        with located(ignore=(Warning,)):
            blend = Blend(training, backward)
            last_to_first = [blend.solve(k) for k in reversed(range(len(training.patients)))]
        blend.check_main_effect()
        return last_to_first[::-1]

    @property
    @override
    def stated_design(self) -> Design:
        return Design(
            propensity=self.propensity, censoring=self.censoring, min_propensity=self.min_propensity
        )

    @property
    @override
    def gives_intervals(self) -> bool:
        return True

    @override
    def check_assumptions(self, training: Training) -> None:
        check_design(training, censoring=remedy_if_random(training))

    @property
    def weights_(self) -> pd.DataFrame:
        """Each candidate's weight, by stage."""
        weights = {
            k + 1: pd.Series(stage.rule.weights, index=stage.rule.names)
            for k, stage in enumerate(self.stages_)
        }
        return pd.concat(weights, axis=1).fillna(0)

    @override
    def source_text(self, k: int) -> str:
        if len(self.stages_[k].arms) < 2:
            return ""
        weights = self.weights_[k + 1].sort_values(ascending=False, kind="stable")
        shown = weights[weights >= _LEAST_WEIGHT_SHOWN]
        parts = [f"{name} {weight:.0%}" for name, weight in shown.items()]
        return f"A blend of: {', '.join(parts)}."
