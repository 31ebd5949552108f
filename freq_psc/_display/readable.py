"""A tidy table as text cells for a reader, each number rounded to its own uncertainty."""

import math
from collections.abc import Hashable

import numpy as np
import pandas as pd

from freq_psc._display.rounding import Rounded, level_text, percent, rounded, significant

_CENTRES = ("mean", "att", "estimate")
_ERROR_KINDS = ("sd", "se")
_SHARES = {"relative", "lift", "share", "coverage"}
_BOUNDED_SHARES = {"power", "contraction"}
_WORDS = {"att": "effect", "mean": "estimate"} | {
    name: name.upper() for name in ("gmm", "ess", "mcse", "sd", "se")
}
_HEADINGS = {"r_hat": "R-hat", "p_value": "p-value"}
_SMALLEST_P = 0.001


def readable(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """Join each pair of `lower` and `upper` columns into one, and leave out what is empty.

    Rows and columns that hold shares, such as `relative`, print as percentages.
    """
    rows = [_row(label, row, level) for label, row in table.astype(object).iterrows()]
    cells = pd.DataFrame(rows, table.index).fillna("")
    cells = cells.loc[:, (cells != "").any()]
    return cells.rename(columns=_heading)


def _row(label: Hashable, row: pd.Series, level: float) -> dict[str, str]:
    values = {str(name): value for name, value in row.items()}
    cells = {name: _cell(name, value) for name, value in values.items()}
    for name, value in values.items():
        for column in (f"{name}_{kind}" for kind in _ERROR_KINDS):
            if cells[name] and cells.get(column):
                cells[name] = rounded(value, 2 * values[column])
    for prefix in (name.removesuffix("lower") for name in values if name.endswith("lower")):
        if f"{prefix}upper" not in values:
            continue
        ends = [values[prefix + end] for end in ("lower", "upper")]
        share = prefix.rstrip("_") in _SHARES or (label == "relative" and not prefix)
        kinds = (prefix.rstrip("_"), *(prefix + kind for kind in _CENTRES + _ERROR_KINDS))
        names = [name for name in kinds if cells.get(name)]
        centre = values[names[0]] if names else math.nan
        lower, upper = (math.nan if pd.isna(end) else end for end in ends)
        one = Rounded(centre, lower, upper, share=share)
        cells |= {name: one.text(values[name]) for name in names}
        heading = f"{prefix}interval" if prefix else f"{level_text(level)} interval"
        cells[f"{prefix}lower"] = cells.pop(f"{prefix}upper") and one.interval
        cells = {heading if name == f"{prefix}lower" else name: cells[name] for name in cells}
    return cells


def _cell(name: str, value: object) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return str(value)
    value = float(value)
    if name == "r_hat":
        return f"{value:.2f}"
    if name == "p_value" and value < _SMALLEST_P:
        return f"under {_SMALLEST_P}"
    if name in _BOUNDED_SHARES:
        return ">99%" if value > 0.99 else percent(value)
    if name in _SHARES and math.isfinite(value):
        return percent(value)
    return f"{value:,.0f}" if value.is_integer() and abs(value) < 1e6 else significant(value)


def _heading(name: str) -> str:
    text = " ".join(_WORDS.get(word, word) for word in name.split("_"))
    return _HEADINGS.get(name, text[:1].upper() + text[1:])
