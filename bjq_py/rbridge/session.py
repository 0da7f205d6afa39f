"""Start R once, and call our R functions in it. This is the only file that imports rpy2."""

import functools
import importlib.metadata
import os
import shutil
import tempfile
import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any

from bjq_py.checks.messages import listing
from bjq_py.checks.warning import warn
from bjq_py.exceptions import RError, RWarning
from bjq_py.rbridge.values import from_r, to_r

_GUARD = Path(__file__).with_name("guard.R")


@dataclass(frozen=True)
class _Session:
    interface: Any
    process: int


def call_r(script: Path, function: str, arguments: dict[str, Any], echo: bool = False) -> Any:
    """Call a function of an R script. With ``echo``, print what R prints.

    Arguments cross as data, never as code. Every R vector comes back as an array, also one of
    length 1, and a list as a dict if it has names.
    """
    interface = _interface()
    with tempfile.TemporaryDirectory() as folder:
        reply = _source(_GUARD)["guarded"](
            _source(script)[function], to_r(interface, arguments), to_r(interface, folder)
        )
    result = from_r(interface, reply)
    if echo and len(result["printed"]):
        print(*result["printed"], sep="\n")
    for message in result["warnings"]:
        # With no kind, different warnings from several folds are told apart by their text.
        warn(f"R: {message.strip()}", RWarning, kind="warning from R")
    if "error" in result:
        raise RError(f"R: {result['error'][0].strip()}")
    return result["value"]


def package_versions(packages: Sequence[str]) -> dict[str, str]:
    """The version of each R package, or "" if it is not installed. That of R is under "base"."""
    return dict(zip(packages, call_r(_GUARD, "versions", {"packages": packages}), strict=True))


@functools.cache
def require_packages(*packages: str) -> None:
    """Require that R has these packages."""
    if absent := [name for name, version in package_versions(packages).items() if not version]:
        raise ImportError(
            f"R has no package {listing(absent)}. In R, run install.packages({absent[0]!r})."
        )


def _interface() -> Any:
    if threading.current_thread() is not threading.main_thread():
        raise RuntimeError(
            "R can be called only from the main thread. For parallel work use processes, "
            "as joblib does by default."
        )
    session = _start()
    if session.process != os.getpid():
        raise RuntimeError(
            "This process was forked from one that runs R, and cannot share it. "
            "Use joblib's default backend, or multiprocessing's 'spawn'."
        )
    return session.interface


@functools.cache
def _start() -> _Session:
    library_path = os.environ.get("LD_LIBRARY_PATH")
    try:
        from rpy2 import rinterface

        if not rinterface.embedded.isinitialized():
            rinterface.embedded.set_initoptions(("bjq_py", "--quiet", "--no-save", "--no-restore"))
            with warnings.catch_warnings():
                # A worker inherits the variables that R set in its parent.
                warnings.filterwarnings("ignore", "Environment variable .* redefined by R")
                rinterface.initr(interactive=False)
            # Worker processes skip atexit, where rpy2 has R delete its temporary folder.
            folder = rinterface.baseenv["tempdir"]()[0]
            Finalize(None, shutil.rmtree, (folder, True), exitpriority=0)
    except Exception as error:  # What rpy2 raises depends on how it was built and what is wrong.
        raise ImportError(_why_r_did_not_start(error)) from error
    finally:
        # With the path that rpy2 sets, a Python started from here can load another's libpython.
        os.environ.pop("LD_LIBRARY_PATH", None)
        if library_path is not None:
            os.environ["LD_LIBRARY_PATH"] = library_path
    return _Session(rinterface, os.getpid())


def _why_r_did_not_start(error: Exception) -> str:
    fitting = (
        "pip install 'rpy2>=3.6' for R 4.5 or later, and pip install 'rpy2<3.6' for an older R"
    )
    home = os.environ.get("R_HOME")
    if home and not Path(home).is_dir():
        return (
            f"R_HOME is {home}, which is not a folder. Unset it, or set it to what `R RHOME` says."
        )
    if not home and not shutil.which("R"):
        return "R was not found. Install it and put it on the PATH, or set R_HOME."
    if isinstance(error, ModuleNotFoundError) and error.name == "rpy2":
        return f"Calling R needs the Python package rpy2: {fitting}."
    version = next((each.version for each in importlib.metadata.distributions(name="rpy2")), "")
    return f"rpy2 {version} does not work with the installed R ({error}). Try {fitting}."


@functools.cache
def _source(script: Path) -> Any:
    """Run a script in an environment of its own, which cannot see the user's R variables."""
    interface = _start().interface
    base = interface.baseenv
    environment = base["new.env"](parent=base)
    base["sys.source"](str(script), envir=environment)
    return environment
