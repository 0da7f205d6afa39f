"""What the plots share. matplotlib is imported only when one is drawn."""

import textwrap
from typing import Any

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
GREY = "#666666"


def colour(position: int) -> str:
    """The colour of an arm or a method."""
    return COLOURS[position % len(COLOURS)]


def dashes(position: int) -> Any:
    """A line style, for readers without colour."""
    return ["-", "--", "-.", ":"][position % 4]


def marker(position: int) -> str:
    """The marker of an arm or a method, for readers without colour."""
    return "sDo^v"[position % 5]


def plain(text: Any, width: int = 40) -> str:
    """A user's text, so that matplotlib reads no maths in it and hides it from no legend."""
    whole = str(text).replace(" = ", "\u00a0=\u00a0")
    escaped = textwrap.fill(whole, width, max_lines=5, placeholder="\u2026").replace("$", r"\$")
    return f"\u200b{escaped}" if escaped.startswith("_") else escaped


def new_figure(n_rows: int = 1, n_columns: int = 1, **options: Any) -> tuple[Any, Any]:
    """A figure that needs no screen and is kept in no global list, and its grid of axes."""
    from matplotlib.figure import Figure

    size = options.pop("size", (6.4, 3.6))
    figure = Figure((size[0] * n_columns, size[1] * n_rows), layout="constrained")
    grid = figure.subplots(n_rows, n_columns, squeeze=False, **options)
    return figure, [axes(ax) for ax in grid.flat]


def axes(ax: Any) -> Any:
    """The axes to draw on: those given, or new ones from pyplot."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def scale_axis(ax: Any, axis: str, factor: float) -> None:
    """Multiply the numbers on the "x" or "y" axis, as from shares to percentages."""
    if factor != 1:
        getattr(ax, f"{axis}axis").set_major_formatter(
            lambda value, _: f"{factor * value:z.6g}".replace("-", "\u2212")
        )
