"""The learners that the package exports. That export is a learner's one registration."""

import importlib
import pkgutil
from pathlib import Path

from bjq_py.learners.base import Learner


def built_in_learners() -> dict[str, type[Learner]]:
    """The exported learners, by name. Importing them also declares all that a file can hold."""
    exported = importlib.import_module("bjq_py").__all__
    learners = {}
    for module in pkgutil.walk_packages([str(Path(__file__).parent)], prefix=f"{__package__}."):
        for name, value in vars(importlib.import_module(module.name)).items():
            is_learner = isinstance(value, type) and Learner in value.__mro__[1:]
            if is_learner and name in exported:
                learners[name] = value
    return learners
