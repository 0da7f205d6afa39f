"""Standard output and standard error, which may be closed, full, or in any encoding."""

import contextlib
import io
import os
import sys
from typing import TextIO


def tolerate_any_encoding() -> None:
    r"""Print a character that the encoding lacks as an escape, such as ``\u2264``."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def print_data(text: str) -> None:
    """Print text that a program will read, where an escape would change a label or an id."""
    stream = sys.stdout
    if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
        try:
            text.encode(stream.encoding)
        except UnicodeEncodeError:
            print(
                f"Warning: The output is in UTF-8, since {stream.encoding} lacks some of its "
                "characters.",
                file=sys.stderr,
            )
            stream.flush()
            stream.buffer.write(text.encode())
            return
    print(text, end="")


def flush_output() -> None:
    """Meet a full disk or a closed pipe now, and not as Python exits."""
    if sys.stdout is not None:
        sys.stdout.flush()


def print_last_line(message: str) -> None:
    """Say why the command ends, as far as the streams still allow."""
    try:
        flush_output()
    except OSError:
        _discard(sys.stdout)
    try:
        print(f"bjq: {message}", file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Drop what a broken stream still holds, which Python would try to write again at exit."""
    with contextlib.suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
