"""Giving each column of cells its type. Nothing ambiguous is guessed."""

import datetime as dt
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from freq_psc._errors import DataWarning, PanelError, warn
from freq_psc._files.dates import DateOptions, parse_dates
from freq_psc._files.grid import Row
from freq_psc._files.numbers import MISSING, decimal_evidence, is_code, parse_number

_SENTINELS = (-99, -999, -9999, -99999)


@dataclass(eq=False)
class _Column:
    """A column as positions in its distinct cells, with what its text shows."""

    name: Any
    codes: Any
    cells: list[Any]
    texts: list[str]
    dates: dict[str, Any]
    needs: dict[str, str]
    doubtful: str | None
    numeric: bool


def typed_frame(
    names: list[Any],
    body: list[Row],
    sep: str | None,
    decimal: str | None,
    dates: DateOptions,
    na_values: Collection[Any],
) -> pd.DataFrame:
    """Convert numbers, dates and marks for missing values. Labels stay as they were typed.

    Text in a column of numbers stays too, so that `Panel` can name it if a fit needs that cell.
    """
    missing = MISSING | {str(value).casefold() for value in na_values}
    grid = np.array([cells for _, cells in body], dtype=object)
    names = _header(names, dates)
    columns = [
        _survey(f"column {j + 1}" if name == "" else name, grid[:, j], missing, dates)
        for j, name in enumerate(names)
        if name != "" or (grid[:, j] != "").any()
    ]
    marks = {mark for column in columns if column.numeric for mark in column.needs}
    series = []
    for column in columns:
        mark = decimal or (_decimal_mark(column, marks, sep) if column.numeric else ".")
        series.append(_convert(column, mark, missing))
    return pd.concat(series, axis=1).set_axis([column.name for column in columns], axis=1)


def _header(names: list[Any], options: DateOptions) -> list[Any]:
    """Read dates across the columns, and undo a spreadsheet's 1990.0."""
    texts = [name for name in dict.fromkeys(names) if isinstance(name, str) and name]
    dates = parse_dates(texts, "the header", options) if len(texts) > 3 else {}
    return [int(n) if isinstance(n, float) and n % 1 == 0 else dates.get(n, n) for n in names]


def _survey(name: Any, values: Any, missing: Collection[str], options: DateOptions) -> _Column:
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    cells = list(distinct)
    texts = [cell for cell in cells if isinstance(cell, str) and cell.casefold() not in missing]
    dates = parse_dates(texts, f"column {name!r}", options) if texts else {}
    needs, doubtful, count = decimal_evidence([] if dates else texts)
    typed = sum(not isinstance(cell, str) for cell in cells)
    numeric = not dates and 2 * (count + typed) >= len(texts) + typed
    numeric &= bool(needs) or not any(map(is_code, texts))
    return _Column(name, codes, cells, texts, dates, needs, doubtful, numeric)


def _decimal_mark(column: _Column, in_file: set[str], sep: str | None) -> str:
    """Go by the column's own cells, then the file's, then the separator."""
    if len(column.needs) == 2:
        raise PanelError(
            f"Column {column.name!r} mixes decimal points ({column.needs['.']}) and decimal commas "
            f"({column.needs[',']}). Correct it, or set decimal."
        )
    if column.needs or column.doubtful is None:
        return next(iter(column.needs), ".")
    if len(in_file) == 1:
        return next(iter(in_file))
    fixed_decimals = sep != ";" and all("." in text for text in column.texts)
    if "." in column.doubtful and (sep == "," or fixed_decimals):
        return "."
    raise PanelError(
        f"The numbers in column {column.name!r} are ambiguous: {column.doubtful} may hold a "
        'decimal mark or a thousands separator. Set decimal to "." or ",".'
    )


def _convert(column: _Column, decimal: str, missing: Collection[str]) -> pd.Series:
    def value(cell: Any) -> Any:
        if not (column.numeric or column.dates):
            return math.nan if cell == "" else cell
        if isinstance(cell, float) and cell % 1 == 0 and abs(cell) < 2**53:
            cell = int(cell)
        if str(cell).casefold() in missing:
            return math.nan
        if not isinstance(cell, str):
            return pd.Timestamp(cell) if isinstance(cell, dt.date) else cell
        found = column.dates.get(cell) if column.dates else parse_number(cell, decimal)
        return cell if found is None else found

    distinct = pd.Series([value(cell) for cell in column.cells])
    if distinct.dtype.kind in "if" and distinct[distinct < 0].tolist() in [[s] for s in _SENTINELS]:
        warn(
            f"The only negative value in column {column.name!r} is {distinct.min():g}. If that "
            "marks a missing value, pass it in na_values.",
            DataWarning,
        )
    return distinct.take(column.codes).reset_index(drop=True)
