"""Results that print as text, and show as tables in a notebook."""

import html
import textwrap
from abc import ABC, abstractmethod
from typing import TypeAlias

import pandas as pd

_WIDTH = 88
# A paragraph, or a table whose cells are already formatted.
Block: TypeAlias = str | pd.DataFrame


class Displayed(ABC):
    """A result that is shown as a few paragraphs and tables."""

    @abstractmethod
    def blocks(self) -> list[Block]:
        """What to show, in order. An empty string is a gap, and a plain row count is not shown."""

    def __repr__(self) -> str:
        return "\n".join(map(_as_text, self.blocks()))

    def _repr_html_(self) -> str:
        return "<div>\n" + "\n".join(map(_as_html, self.blocks())) + "\n</div>"


def _as_text(block: Block) -> str:
    if isinstance(block, pd.DataFrame):
        return textwrap.indent(block.to_string(index=_has_labels(block)), "  ")
    # Text of several lines, such as a tree, has its own layout.
    return block if "\n" in block else textwrap.fill(block, _WIDTH)


def _as_html(block: Block) -> str:
    if isinstance(block, pd.DataFrame):
        return block.to_html(index=_has_labels(block), border=0)
    tag = "pre" if "\n" in block else "p"
    return f"<{tag}>{html.escape(block)}</{tag}>" if block else ""


def _has_labels(table: pd.DataFrame) -> bool:
    return not (isinstance(table.index, pd.RangeIndex) and table.index.name is None)
