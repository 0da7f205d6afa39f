"""The warnings that bjq_py gives, and the one error that is not a plain ``ValueError``."""

__all__ = [
    "AssumptionWarning",
    "DataWarning",
    "FewEventsWarning",
    "ImputationWarning",
    "IntervalWarning",
    "MisfitWarning",
    "RError",
    "RWarning",
    "RedundantCovariateWarning",
    "TailWarning",
    "WeightWarning",
]


class DataWarning(UserWarning):
    """The analysis ran, but something about the data affects how to read it."""


class AssumptionWarning(DataWarning):
    """The data are at odds with what was assumed of the treatment or of the censoring."""


class FewEventsWarning(DataWarning):
    """An arm, a stage or a fold has few events."""


class ImputationWarning(DataWarning):
    """Missing covariates were imputed."""


class IntervalWarning(DataWarning):
    """An interval may cover the truth less often than it claims."""


class MisfitWarning(DataWarning):
    """A model's mean for an arm is far from what that arm's patients were seen to get."""


class RedundantCovariateWarning(DataWarning):
    """A covariate is constant, or follows from the others."""


class TailWarning(DataWarning):
    """An unrestricted mean depends mostly on what happens after follow-up ends."""


class WeightWarning(DataWarning):
    """An estimate rests on a few patients with large weights."""


class RWarning(UserWarning):
    """R gave a warning."""


class RError(ValueError):
    """R stopped with an error."""
