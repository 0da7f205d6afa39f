"""The warnings that bjq_py gives. Errors are plain ``ValueError``."""

__all__ = [
    "DataWarning",
    "FewEventsWarning",
    "ImputationWarning",
    "RedundantCovariateWarning",
    "TailWarning",
]


class DataWarning(UserWarning):
    """The analysis ran, but something about the data affects how to read it."""


class FewEventsWarning(DataWarning):
    """An arm, a stage or a fold has few events."""


class ImputationWarning(DataWarning):
    """Missing covariates were imputed."""


class RedundantCovariateWarning(DataWarning):
    """A covariate is constant, or follows from the others."""


class TailWarning(DataWarning):
    """An unrestricted mean depends mostly on what happens after follow-up ends."""
