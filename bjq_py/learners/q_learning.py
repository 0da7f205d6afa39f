"""Q-learning for censored survival times."""

from typing import Any

from bjq_py.checks.settings import check_choice, check_flag
from bjq_py.nuisance.arm_models import ArmFitter
from bjq_py.learners.base import QValueLearner
from bjq_py.learners.recursion import QFunction, StageProblem, learn_backward
from bjq_py.models.names import outcome_model
from bjq_py.trial.history import Patients
from bjq_py.trial.objectives import Objective
from bjq_py.trial.trial import Trial


class QLearner(QValueLearner):
    """Learn who should get which arm at each decision, from the last stage backward.

    Once fitted, the learner is the regime (docs/methods.md, equations 8 to 10).

    Parameters
    ----------
    model : str or outcome model, default="componentwise"
        ``"linear"``, ``"componentwise"``, ``"twin"``, ``"tree"``, ``"spline"``, ``"cox"`` or
        ``"forest"``, or a ``BuckleyJames``, ``Cox`` or ``SurvivalForest`` with other settings.
    objective : RestrictedMean, SurvivalAt or GeometricMean, optional
        By default a restricted mean, up to the last time at which every first-stage arm still has
        a tenth of its patients in follow-up.
    pooled : bool, default=False
        Fit one model per stage, with treatment interactions, instead of one per arm.
    recursion : {"corrected", "paper"}, default="corrected"
        ``"paper"`` is equation 19 of Lee and Kim. It credits a patient censored during a stage with
        nothing from later stages, which biases Q-values downward.
    random_state : int or NumPy generator, optional
        Seeds the imputation of covariates, and a model that has no seed of its own.

    Attributes
    ----------
    objective_ : RestrictedMean, SurvivalAt or GeometricMean
        The objective used, with its horizon.
    models_ : dict
        ``models_[stage][arm]`` is a fitted outcome model. At the last stage it models the time from
        that decision to the event. Earlier it is a regression whose ``predict`` gives the Q-value
        (its logarithm, for a geometric mean). With ``pooled``, a stage's arms share one model.
    n_patients_ : dict
        The number of patients treated at each stage.
    n_imputed_ : dict
        ``n_imputed_[stage][column]`` is the number of training values imputed.

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, datasets
    >>> trial = datasets.actg175_trial()
    >>> regime = QLearner("componentwise", objective=RestrictedMean(1000)).fit(trial)
    >>> regime.q_values(trial).shape
    (2139, 4)
    """

    def __init__(
        self,
        model: Any = "componentwise",
        *,
        objective: Objective | None = None,
        pooled: bool = False,
        recursion: str = "corrected",
        random_state: Any = None,
    ) -> None:
        self.model = model
        self.objective = objective
        self.pooled = pooled
        self.recursion = recursion
        self.random_state = random_state

    def _learn(self, trial: Trial, patients: list[Patients], seed: int) -> list[QFunction]:
        check_choice("recursion", self.recursion, ("corrected", "paper"))
        check_flag("pooled", self.pooled)
        model, corrected = outcome_model(self.model, seed), self.recursion == "corrected"
        problems = [
            StageProblem(
                self._time_objective(), ArmFitter(model, self.pooled, k, timeline.arms), timeline,
                patients[k], corrected,
            )
            for k, timeline in enumerate(trial.timelines)
        ]  # fmt: skip
        return learn_backward(problems, len(trial))

    @property
    def models_(self) -> dict[int, dict[Any, Any]]:
        """The fitted outcome models, by stage and arm."""
        return {
            k + 1: dict(zip(arms, rule.models.models, strict=True))
            for k, (arms, rule) in enumerate(zip(self._arms, self._rules, strict=True))
        }

    def _coefficients(self, k: int) -> dict[tuple[Any, str], float]:
        by_arm = self.models_[k + 1]
        found = {}
        for arm, model in (
            {"pooled": next(iter(by_arm.values()))} if self.pooled else by_arm
        ).items():
            if hasattr(model, "intercept_"):
                found[arm, "(intercept)"] = model.intercept_
            if hasattr(model, "coef_"):
                found |= {(arm, n): c for n, c in zip(model.columns_, model.coef_, strict=True)}
        return found
