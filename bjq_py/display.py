"""Results that print as text, and show as tables in a notebook."""

import html
import textwrap
from abc import ABC, abstractmethod
from typing import TypeAlias

import pandas as pd

# Where paragraphs wrap. It is a convention, and fits a notebook's cell and a page of the docs.
_WIDTH = 88
_INDENT = "  "

# A paragraph, or a table whose cells are already formatted. A Series is a table with no header.
Block: TypeAlias = str | pd.DataFrame | pd.Series


class Line(str):
    """A paragraph that is printed on one line, however long it is."""


class Displayed(ABC):
    """A result that is shown as a few paragraphs and tables."""

    @abstractmethod
    def _blocks(self) -> list[Block]:
        """What to show, in order.

        An empty string is a gap, and text of several lines keeps its layout. An index that only
        counts a table's rows is not shown.
        """

    def __repr__(self) -> str:
        return "\n".join(map(_as_text, self._blocks()))

    def _repr_html_(self) -> str:
        return "<div>\n" + "\n".join(map(_as_html, self._blocks())) + "\n</div>"


def as_html(result: Displayed) -> str:
    """A result as a notebook shows it, for use within a larger display."""
    return result._repr_html_()


def _as_text(block: Block) -> str:
    if isinstance(block, pd.DataFrame | pd.Series):
        return textwrap.indent(block.to_string(index=_has_labels(block)), _INDENT)
    if isinstance(block, Line) or "\n" in block:
        return block
    return textwrap.fill(block, _WIDTH)


def _as_html(block: Block) -> str:
    if isinstance(block, pd.Series):
        return block.to_frame().to_html(index=_has_labels(block), header=False, border=0)
    if isinstance(block, pd.DataFrame):
        return block.to_html(index=_has_labels(block), border=0)
    if not block:
        return ""
    tag = "pre" if "\n" in block else "p"
    return f"<{tag}>{html.escape(block)}</{tag}>"


def _has_labels(table: pd.DataFrame | pd.Series) -> bool:
    return not (isinstance(table.index, pd.RangeIndex) and table.index.name is None)
