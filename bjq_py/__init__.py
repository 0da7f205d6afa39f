"""Who should get which treatment, at each decision, from censored survival data."""

from importlib.metadata import version as _version

import lazy_loader as _lazy_loader

__version__ = _version("bjq_py")
# The public names are in __init__.pyi. Each is imported on first use, to keep `bjq --help` quick.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
