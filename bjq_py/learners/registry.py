"""The learners that the package exports. That export is a learner's one registration."""

import importlib
import pkgutil
from pathlib import Path

from bjq_py.learners.base import Learner


def built_in_learners() -> dict[str, type[Learner]]:
    """By name. Finding them also declares all that a saved regime can hold."""
    exported, found = importlib.import_module("bjq_py").__all__, {}
    for module in pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}."):
        for name, value in vars(importlib.import_module(module.name)).items():
            if name in exported and isinstance(value, type) and Learner in value.__mro__[1:]:
                found[name] = value
    return found
