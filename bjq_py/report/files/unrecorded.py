"""Recognise the files of a report that has no record, as from releases up to 0.2.0.

The page is the evidence. It holds each figure byte for byte, and each table as it is shown. What
it cannot vouch for in full must also have been written in one burst with the rest.
"""

import base64
import csv
import html
import io
import json
import re
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from bjq_py.io.results_folder import written_together

_PAGE = re.compile(
    r'<!DOCTYPE html>\n<html lang="en">\n<head>.*<title>(?P<title>[^<]*)</title>.*'
    r"<body>\n<h1>(?P=title)</h1>\n.*This is a research analysis, not clinical advice\..*"
    r"Python [\w.+]+, bjq_py \d.*</(details|dl)>\s*</body>\n</html>",
    re.DOTALL,
)
_LARGEST_PAGE = 2**27
# Some file systems keep times only to this many seconds.
_PAUSE = 2.0
# The file has rows that the page leaves out.
_LONGER_THAN_SHOWN = ("targeting", "overlap")
# The file has a row for each group and comparison, where the page has a column for each comparison.
_BY_COMPARISON = ("subgroups", "risk_quarters")
_COLUMNS_BEFORE_COMPARISONS = 2
_RECOMMENDATION = re.compile(r"(stage\d+_)?(recommended|q_.*)|trimmed", re.DOTALL)
_Rows = list[list[str]]


def read_our_page(path: Path) -> str | None:
    """The text of a report, or None if the file is anything else."""
    if not path.is_file() or path.stat().st_size > _LARGEST_PAGE:
        return None
    text = path.read_bytes().decode(errors="replace")
    return text if text.endswith("</html>") and _PAGE.fullmatch(text) else None


def recognise_report_files(folder: Path, names: Collection[str]) -> set[str]:
    """The named files that some page in the folder shows to be its own."""
    ours: set[str] = set()
    for path in folder.glob("*.htm*"):
        if page := read_our_page(path):
            shown = {
                folder / name: name for name in names if _belongs(folder, name, path.name, page)
            }
            burst = written_together({path, *shown}, _PAUSE)
            ours |= {name for file, name in shown.items() if file in burst or name.endswith(".svg")}
    return ours


def _belongs(folder: Path, name: str, page_name: str, page: str) -> bool:
    """Whether a file's content is what was written with this page."""
    content = (folder / name).read_bytes()
    stem = Path(name).stem
    if name.startswith("figures/"):
        picture = base64.b64encode(content).decode()
        return f'id="figure-{stem}"><img src="data:image/svg+xml;base64,{picture}"' in page
    if name.startswith("tables/"):
        return _is_table_of(page, stem, content)
    # Only the command line wrote the other files, and only its page gives the data's checksum.
    if page_name != "report.html" or "SHA-256" not in page.replace("<wbr>", ""):
        return False
    if name == "regime.bjq":
        return "<pre>bjq evaluate" not in page and _is_saved_regime(content)
    if name == "recommendations.csv":
        return _are_recommendations(content, page)
    return name == page_name


def _is_table_of(page: str, name: str, content: bytes) -> bool:
    markup = re.search(rf'id="table-{name}">(.*?)</table>', page, re.DOTALL)
    rows = _rows_as_we_write_them(content, "utf-8-sig")
    if not (markup and rows):
        return False
    header, *body = rows
    heading, *shown = _shown_rows(markup[1])
    # A table of text is written as it is shown, with any group's name before each row.
    width = len(heading)
    if _unguarded(header[1 - width :]) == _unguarded(heading[1:]):
        return [_unguarded(row[-width:]) for row in body] == [_unguarded(row) for row in shown]
    is_named_by_us = all(re.fullmatch(r"[a-z\d_]*", column) for column in header)
    n_comparisons = width - _COLUMNS_BEFORE_COMPARISONS if name.startswith(_BY_COMPARISON) else 1
    has_its_rows = len(body) == n_comparisons * len(shown) or name.startswith(_LONGER_THAN_SHOWN)
    return is_named_by_us and has_its_rows and _rounds_to(body, shown)


def _shown_rows(markup: str) -> Iterator[list[str]]:
    """The text of a table's heading and rows, less the rows that only head a group."""
    for row in re.findall(r'<tr(?: class="(?:alone|member)")?>(.*?)</tr>', markup, re.DOTALL):
        cells = re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row, re.DOTALL)
        yield [html.unescape(re.sub("<[^>]*>", "", cell)) for cell in cells]


def _unguarded(cells: list[str]) -> list[str]:
    """Without the mark that keeps a spreadsheet from running a cell as a formula."""
    return [cell.lstrip("'") for cell in cells]


def _rounds_to(unrounded: _Rows, shown: _Rows) -> bool:
    """Whether each figure that is shown is one of the file's, rounded or as a percentage."""
    cells = (cell.lstrip("'") for row in unrounded for cell in row)
    values = np.array([float(c) for c in cells if re.fullmatch(r"-?[\d.]*\d(e[-+]\d+)?", c)])
    values = np.concatenate([values, 100 * values])
    for row in shown:
        # A bound, as in "< 0.001", and a count's share are not in the file.
        text = re.sub(r"\([<>]?\d+%\)|<\s*[\d.]+", "", " ".join(row[1:])).replace("\u2212", "-")
        for figure in re.findall(r"-?\d+(?:\.\d+)?", text):
            half_unit = 0.5 * 10.0 ** -len(figure.partition(".")[2])
            if not np.isclose(values, float(figure), rtol=1e-12, atol=half_unit).any():
                return False
    return True


def _are_recommendations(content: bytes, page: str) -> bool:
    rows = _rows_as_we_write_them(content, "utf-8")
    if not rows or not all(map(_RECOMMENDATION.fullmatch, rows[0][1:])):
        return False
    n_patients = len(rows) - 1
    return len(rows[0]) > 1 and bool(re.search(rf"\b{n_patients}\b", page.partition("<body>")[2]))


def _rows_as_we_write_them(content: bytes, encoding: str) -> _Rows | None:
    """The cells of a CSV file, or None if writing them again would not give the same bytes."""
    try:
        rows = list(csv.reader(io.StringIO(content.decode(encoding), newline="")))
    except (UnicodeDecodeError, csv.Error):
        return None
    rewritten = io.StringIO()
    csv.writer(rewritten, lineterminator="\n").writerows(rows)
    is_rectangular = len(set(map(len, rows))) == 1
    return rows if is_rectangular and rewritten.getvalue().encode(encoding) == content else None


def _is_saved_regime(content: bytes) -> bool:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            document = json.loads(archive.read("regime.json"))
            return document["format"] == "bjq_py regime" and archive.testzip() is None
    except Exception:  # A foreign file can fail in any way.
        return False
