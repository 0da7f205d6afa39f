"""The ``bjq`` command: argument parsing and printing, nothing else."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        return options.run(options)
    except (ValueError, OSError, ImportError) as error:
        print(f"bjq: {error}", file=sys.stderr)
        return 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bjq", description="Treatment regimes from censored survival data."
    )
    parser.add_argument("--version", action="version", version=f"bjq {version('bjq_py')}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="learn regimes for ACTG 175 and a two-stage trial")
    demo.set_defaults(run=_demo)

    validate = commands.add_parser("validate", help="check our results against those of R")
    validate.add_argument("--only", default="", metavar="TEXT", help="cases with TEXT in the name")
    source = validate.add_mutually_exclusive_group()
    source.add_argument("--live", action="store_true", help="run R, not its recorded results")
    source.add_argument("--record", action="store_true", help="record R's results again")
    validate.set_defaults(run=_validate)
    return parser


# Each command is imported when it runs, so that --help need not wait for the library.


def _demo(_: argparse.Namespace) -> int:
    from bjq_py.cli.demo import run_demo

    return run_demo()


def _validate(options: argparse.Namespace) -> int:
    from bjq_py.cli.validate import run_record, run_validate

    if options.record and options.only:
        raise ValueError("--record always covers every case, so it takes no --only.")
    return run_record() if options.record else run_validate(options.live, options.only)
