"""The ``bjq`` command: argument parsing and printing, nothing else."""

import gc
import importlib
import os
import sys
from collections.abc import Sequence

from bjq_py.cli.cluster import on_cluster
from bjq_py.cli.parser import make_parser

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = make_parser().parse_args(arguments)
    try:
        # Imported only now, so that --help need not wait for the library.
        command = importlib.import_module(f"bjq_py.cli.{options.command}")
        if arguments is None:
            # The process is ours, and sweeping the modules' objects would cost it a second.
            gc.freeze()
        with on_cluster(getattr(options, "scheduler", None)):
            return command.run(options)
    except BrokenPipeError:
        # The reader has seen enough, as with `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError) as error:
        print(f"bjq: {error}".replace("pass event_value=", "pass --event-value "), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
