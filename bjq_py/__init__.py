"""Who should get which treatment, at each decision, from censored survival data."""

from importlib.metadata import version as _version

from bjq_py import compat, datasets, exceptions, rbridge
from bjq_py.evaluation.bootstrap import bootstrap
from bjq_py.evaluation.thresholds import threshold_analysis
from bjq_py.evaluation.value import evaluate
from bjq_py.learners.contrast import ContrastLearner
from bjq_py.learners.outcome_weighted import OutcomeWeightedLearner
from bjq_py.learners.pseudo_values import pseudo_values
from bjq_py.learners.q_learning import QLearner
from bjq_py.learners.weighted_q import WeightedQLearner
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.models.cox import Cox
from bjq_py.models.forest import SurvivalForest
from bjq_py.report.thresholds import plot_thresholds
from bjq_py.studies.catalogue import reproduce
from bjq_py.trial.objectives import GeometricMean, Incidence, RestrictedMean, SurvivalAt
from bjq_py.trial.stage import Stage
from bjq_py.trial.trial import Trial
from bjq_py.trial.utilities import QualityAdjusted, TotalOutcome

__version__ = _version("bjq_py")
__all__ = [
    "BuckleyJames",
    "ContrastLearner",
    "Cox",
    "GeometricMean",
    "Incidence",
    "OutcomeWeightedLearner",
    "QLearner",
    "QualityAdjusted",
    "RestrictedMean",
    "Stage",
    "SurvivalAt",
    "SurvivalForest",
    "TotalOutcome",
    "Trial",
    "WeightedQLearner",
    "bootstrap",
    "compat",
    "datasets",
    "evaluate",
    "exceptions",
    "plot_thresholds",
    "pseudo_values",
    "rbridge",
    "reproduce",
    "threshold_analysis",
]
