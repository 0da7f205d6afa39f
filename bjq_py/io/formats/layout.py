"""Where the table begins and ends in a grid that a person may have laid out."""

import re
from collections.abc import Sequence

from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show
from bjq_py.io.cells import MISSING_WORDS
from bjq_py.io.formats.source import MOST_COLUMNS

# A row's number, and its cells.
Row = tuple[int, list[str]]
# Conventions: how far from the top a header is looked for, and from the bottom a row of totals.
ROWS_FOR_HEADER = 100
ROWS_FOR_SUMMARY = 5
_SUMMARY = re.compile(
    r"((grand|sub) ?)?totals?|sum|summe|gesamt|mean|average|median|mittelwert|moyenne",
    re.IGNORECASE,
)
# A convention: the rows that it takes to show what a column usually holds.
_ENOUGH_ROWS = 10
_NUMBER = re.compile(r"\s*-?[0-9.,]*[0-9](e[-+]?[0-9]+)?\s*", re.IGNORECASE)
_NUMBER_OR_DATE = re.compile(r"[-+]?\.?\d[\d.,:/ T-]*(e[-+]?\d+)?", re.IGNORECASE)
# Qualtrics writes two rows of headings below the names.
_MOST_FURTHER_HEADINGS = 3


def is_blank(cells: Sequence[str]) -> bool:
    """Whether a row has nothing but spaces."""
    return not any(map(str.strip, cells))


def find_header(rows: Sequence[Row]) -> int:
    """The header's position among the first rows that are not blank. Titles are passed over."""
    if len(rows) < 2:
        raise ValueError("The file needs a header row and at least one row of data.")
    filled = [_count_filled(cells) for _, cells in rows[:ROWS_FOR_HEADER]]
    top = next(i for i, count in enumerate(filled) if count > max(filled) / 2)
    # A title with commas has fewer fields than the row of words below it.
    grid = [cells for _, cells in rows]
    while top + 2 < len(grid) and _is_title(grid[top], grid[top + 1], grid[top + 2]):
        top += 1
    # A header with many blank cells looks like a title, but then no header follows it.
    further = grid[top + 1] if top + 1 < len(grid) else []
    if top and _heads_patients(grid[top - 1], grid[top], further):
        top -= 1
    if len(rows[top][1]) > MOST_COLUMNS:
        raise ValueError(
            f"The file has {len(rows[top][1])} columns, and the limit is {MOST_COLUMNS}."
        )
    return top


def column_names(
    header: Sequence[str], rows: Sequence[Row], above: Sequence[str] = ()
) -> list[str]:
    """Name the columns. One with neither a heading nor an early value has no name.

    Where a row of groups stands ``above`` the header, it heads the columns that are in no group.
    """
    names = [cell.strip() for cell in header]
    if _count_filled(above) > 1 and not has_number(above):
        for j, upper in enumerate(above[: len(names)]):
            names[j] = names[j] or upper.strip()

    def n_values(j: int) -> int:
        return sum(not is_blank(cells[j : j + 1]) for _, cells in rows)

    # To the right of the last heading, a few cells are notes and not a column.
    while names and not names[-1] and n_values(len(names) - 1) <= len(rows) / 2:
        names.pop()
    used = [j for j, name in enumerate(names) if name or n_values(j)]
    for j in used:
        names[j] = names[j] or ("row_names" if j == used[0] else f"column {j + 1}")
    return names


def row_above(rows: Sequence[Row], position: int) -> list[str]:
    """The cells directly above one of the rows that are not blank."""
    is_adjacent = position > 0 and rows[position - 1][0] == rows[position][0] - 1
    return rows[position - 1][1] if is_adjacent else []


def find_further_headings(rows: Sequence[Row], noun: str) -> dict[int, str]:
    """The first rows below a header that hold labels or units, each with the error to give.

    Such a row has no number where the patients have numbers or dates, and words in two such
    places. So one "unknown" does not make a patient a heading.
    """
    later = [cells for _, cells in rows[_MOST_FURTHER_HEADINGS:][:_ENOUGH_ROWS] or rows[1:][-1:]]

    def holds_numbers(j: int) -> bool:
        values = [cell.strip() for cells in later for cell in cells[j : j + 1]]
        present = [value for value in values if value not in MISSING_WORDS]
        return bool(present) and all(map(_NUMBER_OR_DATE.fullmatch, present))

    numbers = []
    examples = []
    for number, cells in rows[:_MOST_FURTHER_HEADINGS]:
        texts = (
            cell
            for j, cell in enumerate(map(str.strip, cells))
            if cell not in MISSING_WORDS and holds_numbers(j)
        )
        words = set(texts)
        if len(words) < 2 or any(map(_NUMBER_OR_DATE.fullmatch, words)):
            break
        numbers.append(number)
        examples.append(min(words))
    if not numbers:
        return {}
    subject = f"{noun}s {listing(numbers)} hold" if numbers[1:] else f"{noun} {numbers[0]} holds"
    problem = (
        f"{subject} further headings, such as {show(examples[0])}, where the patients have "
        "numbers. Keep only one header row, with the columns' names."
    )
    return dict.fromkeys(numbers, problem)


def refuse_summary(first_rows: Sequence[Row], last_rows: Sequence[Row], noun: str) -> None:
    """Refuse a last row of totals or means, which would pass for a patient."""
    for number, cells in last_rows:
        j, word = next(((j, c.strip()) for j, c in enumerate(cells) if c.strip()), (0, ""))
        if not _SUMMARY.fullmatch(word.rstrip(": ")):
            continue
        above = [row[j].strip() for n, row in first_rows if n < number and row[j : j + 1]]
        # "Total" may also be a kind of surgery.
        among_numbers = all(re.search(r"\d", cell) for cell in above if cell)
        stands_out = len(above) >= _ENOUGH_ROWS and word not in above
        if above and (among_numbers or (stands_out and not all(map(str.strip, cells)))):
            raise ValueError(
                f"{noun} {number} begins with {show(word)}, so it is a summary and not a patient. "
                "Remove it."
            )


def _is_title(cells: list[str], below: list[str], further: list[str]) -> bool:
    return len(cells) < len(below) and not has_number(below) and has_number(further)


def _heads_patients(cells: list[str], below: list[str], further: list[str]) -> bool:
    """Whether a row of words stands over a number, in a row that is like the one after it."""
    if has_number(cells) or (len(cells) < len(below) and _count_filled(cells) < 2):
        return False
    is_alike = all(
        bool(_NUMBER.fullmatch(upper)) == bool(_NUMBER.fullmatch(lower))
        for upper, lower in zip(below, further, strict=False)
        if upper.strip() not in MISSING_WORDS and lower.strip() not in MISSING_WORDS
    )
    headed = [value for name, value in zip(cells, below, strict=False) if name.strip()]
    return is_alike and has_number(headed)


def has_number(cells: Sequence[str]) -> bool:
    """Whether any of the cells is a number."""
    return any(map(_NUMBER.fullmatch, cells))


def _count_filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)
