from . import compat as compat
from . import datasets as datasets
from . import exceptions as exceptions
from . import rbridge as rbridge
from . import report as report
from .analysis.analyze import analyze as analyze
from .analysis.result import Analysis as Analysis
from .checks.findings import Finding as Finding
from .inference.arms.compare_arms import compare_arms as compare_arms
from .inference.arms.result import ArmComparison as ArmComparison
from .inference.effects.result import Effects as Effects
from .inference.effects.treatment_effects import treatment_effects as treatment_effects
from .inference.resampling.bootstrap import bootstrap as bootstrap
from .inference.resampling.result import Bootstrap as Bootstrap
from .inference.resampling.thresholds import threshold_analysis as threshold_analysis
from .inference.strategies.compare_strategies import compare_strategies as compare_strategies
from .inference.strategies.result import StrategyComparison as StrategyComparison
from .inference.value.evaluate import evaluate as evaluate
from .inference.value.result import Evaluation as Evaluation
from .io.saving import load_regime as load_regime
from .io.saving import save_regime as save_regime
from .io.tables import read_table as read_table
from .learners.auto.learner import AutoLearner as AutoLearner
from .learners.base import Learner as Learner
from .learners.classification.contrast import ContrastLearner as ContrastLearner
from .learners.classification.outcome_weighted import (
    OutcomeWeightedLearner as OutcomeWeightedLearner,
)
from .learners.policy_tree.learner import PolicyTree as PolicyTree
from .learners.q_learning.learner import QLearner as QLearner
from .learners.summary import RegimeSummary as RegimeSummary
from .learners.weighted_q import WeightedQLearner as WeightedQLearner
from .models.base import OutcomeModel as OutcomeModel
from .models.buckley_james import BuckleyJames as BuckleyJames
from .models.cox import Cox as Cox
from .models.forest import SurvivalForest as SurvivalForest
from .nuisance.outcomes.pseudo_values import pseudo_values as pseudo_values
from .studies.base import Reproduction as Reproduction
from .studies.catalogue import reproduce as reproduce
from .trial.design import Design as Design
from .trial.objectives.base import Objective as Objective
from .trial.objectives.survival import GeometricMean as GeometricMean
from .trial.objectives.survival import Incidence as Incidence
from .trial.objectives.survival import RestrictedMean as RestrictedMean
from .trial.objectives.survival import SurvivalAt as SurvivalAt
from .trial.objectives.utilities import QualityAdjusted as QualityAdjusted
from .trial.objectives.utilities import TotalOutcome as TotalOutcome
from .trial.stage import Stage as Stage
from .trial.trial import Trial as Trial

__version__: str
