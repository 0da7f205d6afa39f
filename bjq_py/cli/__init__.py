"""The ``bjq`` command: argument parsing and printing, nothing else."""

import argparse
import importlib
import signal
import sys
from collections.abc import Sequence

from bjq_py.cli.parser import make_parser
from bjq_py.cli.starting import Terminated, import_quickly, unwind_on_signals
from bjq_py.cli.streams import flush_output, print_last_line, tolerate_any_encoding
from bjq_py.cli.workers import is_lost_worker, workers

__all__ = ["main"]

# The status that argparse gives a mistake in the flags.
_FAILED = 2
# By the shells' custom, a process that a signal ends has this status plus the signal's number.
_SIGNALLED = 128
# Windows has no signal.SIGPIPE.
_SIGPIPE = 13


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    tolerate_any_encoding()
    options = make_parser().parse_args(arguments)
    options.arguments = sys.argv[1:] if arguments is None else list(arguments)
    try:
        status = _run(options, owns_process=arguments is None)
        flush_output()
    except BrokenPipeError:
        print_last_line("The output was closed before everything was printed.")
        return _SIGNALLED + _SIGPIPE
    except KeyboardInterrupt:
        print_last_line("Interrupted.")
        return _SIGNALLED + signal.SIGINT
    except Terminated as stop:
        print_last_line(f"Stopped by {stop.signal.name}.")
        return _SIGNALLED + stop.signal
    except Exception as error:
        if (message := _message_for(error, options)) is None:
            raise
        print_last_line(message)
        return _FAILED
    return status


def _run(options: argparse.Namespace, owns_process: bool) -> int:
    if owns_process:
        unwind_on_signals()
    with workers(options, owns_process):
        # Imported only now, so that --help need not wait for the library.
        load = import_quickly if owns_process else importlib.import_module
        return load(f"bjq_py.cli.{options.command}").run(options)


def _message_for(error: Exception, options: argparse.Namespace) -> str | None:
    """What to tell the user, or None if the error is a fault of ours that needs its traceback."""
    if is_lost_worker(error):
        return "A worker process was killed, perhaps for lack of memory. Try a lower --jobs."
    if not isinstance(error, ValueError | OSError | ImportError | MemoryError):
        return None
    from bjq_py.checks.phrases import message_of, worded

    has_config = bool(getattr(options, "config", None))
    message = worded(message_of(error), "config" if has_config else "flags")
    return f"There is not enough memory. {message}" if isinstance(error, MemoryError) else message
