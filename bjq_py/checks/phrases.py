"""Text that names a setting as the user would write it: in Python, as a flag, or in TOML."""

import shlex
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

Interface = Literal["python", "flags", "config"]

# With a configuration file, these go in the table of a stage, and not in a flag.
_OF_A_STAGE = ("keep_open", "arms_depend_on", "tailor_on")
_NO_VALUE = object()


class Phrase(str):
    """A string in Python's terms, which also knows its wording on the command line.

    Join it to other text with ``+``. An f-string would keep only the Python wording.
    ``settings`` has the values that the text recommends.
    """

    flags: str
    config: str
    settings: Mapping[str, Any]

    def __add__(self, other: str) -> "Phrase":
        return _joined(self, other)

    def __radd__(self, other: str) -> "Phrase":
        return _joined(other, self)


def setting(name: str, value: Any = _NO_VALUE) -> Phrase:
    """Name an argument that is also a flag, with a value, or with ``...`` for one to be supplied.

    ``setting("min_gain")`` is min_gain or --min-gain. ``setting("cluster", ...)`` is cluster= or
    --cluster. ``setting("trim", 0.1)`` is trim=0.1 or --trim 0.1.
    """
    flag = "--" + name.replace("_", "-")
    if value is _NO_VALUE or value is ...:
        python = name if value is _NO_VALUE else f"{name}="
        flags = flag
        key = name
        settings = {}
    else:
        python = f"{name}={_as_code(value)}"
        flags = " ".join(f"{flag} {argument}" for argument in _as_arguments(value))
        key = f"{name} = {_as_code(value)}"
        settings = {name: value}
    config = f"{key} in the TOML file" if name in _OF_A_STAGE else flags
    return _phrase(python, flags, config, settings)


def either(python: str, command_line: str) -> Phrase:
    """Text that is worded one way in Python, and another on the command line."""
    return _phrase(python, command_line, command_line, {})


def worded(text: str, interface: Interface) -> str:
    """Any text, as a plain string in the terms of one interface."""
    if isinstance(text, Phrase) and interface != "python":
        return text.flags if interface == "flags" else text.config
    return str(text)


def settings_in(text: str) -> dict[str, Any]:
    """The values of settings that a text recommends."""
    return dict(text.settings) if isinstance(text, Phrase) else {}


def message_of(error: BaseException) -> str:
    """An error's message, which is still a Phrase if it was raised with one."""
    if len(error.args) == 1 and isinstance(error.args[0], Phrase):
        return error.args[0]
    return str(error)


def show(value: Any) -> str:
    """Write a value as the user would type it."""
    if isinstance(value, np.generic):
        value = value.item()
    return f"{value:.10g}" if isinstance(value, float) else repr(value)


def spelled(value: Any) -> str:
    """Write a value as the user would type it, without quotes around text."""
    return value if isinstance(value, str) else show(value)


def _phrase(python: str, flags: str, config: str, settings: Mapping[str, Any]) -> Phrase:
    phrase = Phrase(python)
    phrase.flags = flags
    phrase.config = config
    phrase.settings = settings
    return phrase


def _joined(first: str, second: str) -> Phrase:
    return _phrase(
        python=worded(first, "python") + worded(second, "python"),
        flags=worded(first, "flags") + worded(second, "flags"),
        config=worded(first, "config") + worded(second, "config"),
        settings=settings_in(first) | settings_in(second),
    )


def _as_code(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(show, value))}]"
    return show(value)


def _as_arguments(value: Any) -> list[str]:
    items = value if isinstance(value, list | dict) else [value]
    texts = [spelled(item) for item in items]
    # A code with a comma in it needs a flag of its own.
    if not any("," in text for text in texts):
        texts = [",".join(texts)]
    return [shlex.quote(text) for text in texts]
