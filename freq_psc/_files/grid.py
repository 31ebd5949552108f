"""Finding the table in rows of cells: its header, and not its titles, notes or blank lines."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from freq_psc._errors import PanelError, check_count

_SAMPLE_ROWS = 300
Row = tuple[int, list[Any]]  # its number in the file, and its cells


@lru_cache(maxsize=2**14)
def _tidy_text(cell: str) -> str:
    cell = " ".join(re.sub("[\u200b\u200e\u200f\ufeff]", "", cell).split())
    wrapped = cell.startswith('="') and cell.endswith('"')  # how spreadsheets keep leading zeros
    return unicodedata.normalize("NFC", cell[2:-1] if wrapped else cell)


def tidy(cell: Any) -> Any:
    """Remove stray and invisible spaces from text. A spreadsheet's typed cells stay as they are."""
    return _tidy_text(cell) if isinstance(cell, str) else cell


def find_table(raw: Sequence[Sequence[Any]], header: int | None) -> tuple[list[Any], list[Row]]:
    """Return the column names and the rows of data, each as long as the names.

    `header` is the header's row number, from 1. By default it is the first row that fills the
    table's columns.
    """
    rows = [(number, [*map(tidy, cells)]) for number, cells in enumerate(raw, 1)]
    rows = [row for row in rows if _filled(row[1]) and not str(row[1][0]).startswith("# ")]
    if header is not None:
        check_count("header", header, 1)
    first = _header_position(rows) if header is None else sum(n < header for n, _ in rows)
    if first >= len(rows) - 1:
        raise PanelError("The file has no rows of data under a header. Check sep and header.")
    line, names = rows[first]
    body = [row for row in rows[first + 1 :] if row[1] != names]
    while body and _is_note(body[-1][1], len(_filled(names))):
        body.pop()
    if not body:
        raise PanelError("The file has no rows of data under its header.")

    labelled_rows = all(len(cells) == len(names) + 1 and cells[-1] != "" for _, cells in body)
    if labelled_rows and len({cells[0] for _, cells in body}) == len(body):
        names = ["", *names]  # R writes no header for its row names
    for number, cells in body:
        if len(cells) > len(names) and _filled(cells[len(names) :]):
            raise PanelError(
                f"Row {number} has {len(cells)} cells, but the header in row {line} has "
                f"{len(names)}. Quote any value that holds the separator, or set sep or header."
            )
        cells[:] = cells[: len(names)] + [""] * (len(names) - len(cells))
    return names, body


def _filled(cells: Sequence[Any]) -> list[int]:
    return [j for j, cell in enumerate(cells) if cell != ""]


def _header_position(rows: list[Row]) -> int:
    sample = [set(_filled(cells)) for _, cells in rows[:_SAMPLE_ROWS]]
    tabular = [filled for filled in sample if len(filled) > 1]
    counts = Counter(j for filled in tabular for j in filled)
    columns = sorted(j for j, count in counts.items() if count > len(tabular) / 2)
    named = set(columns[1:])  # the first column often has no name
    for position, filled in enumerate(sample):
        enough = len(filled & named) >= 0.75 * len(named) or len(filled) >= max(len(columns) - 1, 3)
        if named and enough:
            return position
    return len(rows)


def _is_note(cells: list[Any], width: int) -> bool:
    """Whether a last row is a footnote: words at its start and nothing after them."""
    filled = [cells[j] for j in _filled(cells)]
    wordy = all(isinstance(c, str) and re.search(r"[^\W\d]{3}.*\s|:$|^\W+$", c) for c in filled[:1])
    return wordy and (len(filled) == 1 or (len(filled) < width and not _has_number(filled)))


def _has_number(cells: list[Any]) -> bool:
    return any(not isinstance(c, str) or re.fullmatch(r"[-+\d.,/ ]+", c) for c in cells)
