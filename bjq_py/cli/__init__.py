"""The ``bjq`` command: argument parsing and printing, nothing else."""

import argparse
from collections.abc import Sequence
from importlib.metadata import version

from bjq_py.cli.demo import run_demo

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="bjq", description="Treatment regimes from censored survival data."
    )
    parser.add_argument("--version", action="version", version=f"bjq {version('bjq_py')}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="learn regimes for ACTG 175 and a two-stage trial")
    demo.set_defaults(run=lambda _: run_demo())
    options = parser.parse_args(arguments)
    return options.run(options)
