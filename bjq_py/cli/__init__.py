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

    reproduce = commands.add_parser("reproduce", help="reproduce a paper's table or figure")
    reproduce.add_argument("name", nargs="?", help="a study or a paper; leave it out for the list")
    size = reproduce.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="simulate only four replicates")
    size.add_argument("--replicates", type=int, metavar="N", help="default: the paper's number")
    reproduce.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    reproduce.add_argument("--jobs", type=int, default=-1, metavar="N", help="default: all cores")
    reproduce.add_argument(
        "--out", metavar="DIR", help="write CSV and PNG files (default for figures: reproduced)"
    )
    reproduce.set_defaults(run=_reproduce)
    return parser


# Each command is imported when it runs, so that --help need not wait for the library.


def _demo(_: argparse.Namespace) -> int:
    from bjq_py.cli.demo import run_demo

    return run_demo()


def _reproduce(options: argparse.Namespace) -> int:
    from bjq_py.cli.reproduce import run_reproduce

    return run_reproduce(options)


def _validate(options: argparse.Namespace) -> int:
    from bjq_py.cli.validate import run_record, run_validate

    return run_record(options.only) if options.record else run_validate(options.live, options.only)
