"""What a flag means when it is given twice: a list adds up, and any other must agree."""

import argparse
import csv
import shlex
from typing import Any

_GIVEN = "_flags_given"


class StrictParser(argparse.ArgumentParser):
    """A parser in which no flag's second value replaces its first in silence."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # As the default action, it also serves any flag that is added later.
        self.register("action", None, _StoreOnce)
        self.register("action", "store", _StoreOnce)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse, and leave only the flags' values in the result."""
        options, rest = super().parse_known_args(args, namespace)
        vars(options).pop(_GIVEN, None)
        return options, rest


class _StoreOnce(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        first = vars(namespace).setdefault(_GIVEN, {}).setdefault(self.dest, value)
        if first is not value and first != value:
            _refuse(parser, flag, first, value)
        setattr(namespace, self.dest, value)


class ByArm(_StoreOnce):
    """Lists of ARM=NUMBER add up. A value of any other form, such as a column, stands alone."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        """Join the lists with a comma."""
        earlier = getattr(namespace, self.dest)
        if earlier is not None and "=" in earlier and "=" in value:
            setattr(namespace, self.dest, f"{earlier.rstrip(', ')},{value}")
        else:
            super().__call__(parser, namespace, value, flag)


def names_in(text: str) -> list[str]:
    """Cut a list at its commas, except inside double quotes."""
    names = next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])
    return [name.strip() for name in names if name.strip()]


def _refuse(parser: argparse.ArgumentParser, flag: str | None, first: Any, second: Any) -> None:
    values = " and as ".join(shlex.quote(str(each)) for each in (first, second))
    parser.exit(2, f"bjq: {flag} is given twice, as {values}. Keep one.\n")
