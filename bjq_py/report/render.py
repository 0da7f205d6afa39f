"""A report's blocks as HTML, SVG and CSV."""

import base64
import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from textwrap import wrap
from typing import Any

from bjq_py.checks.warning import located
from bjq_py.exceptions import DataWarning
from bjq_py.io.export import table_csv
from bjq_py.parallel import run_tasks
from bjq_py.plot_style import new_figure
from bjq_py.report.blocks import FIGURE_WIDTH, Answer, Figure, Section, Table

_LONG_WORD = 18
_PIECE = 6
_MARGIN_INCHES = 0.1


def render(
    title: str,
    preamble: str,
    answers: Sequence[Answer],
    sections: Sequence[Section],
    n_jobs: int = 1,
) -> tuple[bytes, dict[str, bytes]]:
    """The page, and the file of each table and figure by its path."""
    import jinja2

    blocks = [block for section in sections for block in section.blocks]
    tables = [block for block in blocks if isinstance(block, Table)]
    figures = [block for block in blocks if isinstance(block, Figure)]
    pictures = run_tasks(_svg, figures, n_jobs, "figure")
    drawn = {each.name: svg for each, svg in zip(figures, pictures, strict=True)}
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    numbered = [table.name for table in tables if not table.folded]
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        pieces=_pieces,
        title=title,
        preamble=preamble,
        answers=answers,
        sections=[section for section in sections if section.blocks],
        table_numbers={name: number for number, name in enumerate(numbered, start=1)},
        figure_numbers={name: number for number, name in enumerate(drawn, start=1)},
        pictures={name: base64.b64encode(svg).decode() for name, svg in drawn.items()},
    )
    files = {f"figures/{name}.svg": svg for name, svg in drawn.items()}
    for table in tables:
        figures_of = table.shown if table.unrounded is None else table.unrounded
        files[f"tables/{table.name}.csv"] = table_csv(figures_of).encode(
            "utf-8-sig", "backslashreplace"
        )
    # The name of a file, which the page gives, need not be valid text.
    return page.encode(errors="backslashreplace"), files


def _pieces(text: object) -> list[str]:
    """A cell's text, cut where a word is so long that the table would outgrow the page."""
    cut = re.sub(rf"\S{{{_LONG_WORD},}}", lambda m: "\0".join(wrap(m[0], _PIECE)), str(text))
    return cut.split("\0")


def _svg(figure: Figure) -> bytes:
    import matplotlib
    import matplotlib.style

    # The browser sets the text, so that it has every script's letters.
    options = {"svg.fonttype": "none", "svg.hashsalt": "bjq_py", "font.size": 10}
    with matplotlib.style.context(["default", options]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        drawing, (ax,) = new_figure(size=(FIGURE_WIDTH, figure.height))
        with located(ignore=(DataWarning,)):
            figure.draw(ax)
        stream = io.BytesIO()
        drawing.savefig(
            stream, format="svg", metadata={"Date": None}, bbox_inches=_lay_out(drawing)
        )
    # XML has no way to write these control characters.
    return re.sub(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]", b"", stream.getvalue())


def _lay_out(drawing: Any) -> Any:
    """Fix the layout, and give a box that also takes in labels which are too long for it.

    Left to itself, ``savefig`` would draw the whole figure once more to find these.
    """
    from matplotlib.backends.backend_svg import FigureCanvasSVG

    FigureCanvasSVG(drawing)
    drawing.set_dpi(FigureCanvasSVG.fixed_dpi)
    drawing.get_layout_engine().execute(drawing)
    drawing.set_layout_engine(None)
    return drawing.get_tightbbox().padded(_MARGIN_INCHES)
