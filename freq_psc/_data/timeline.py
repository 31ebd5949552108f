"""Time labels: parsing, spacing, and finding a user's period among them."""

import datetime as dt
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from freq_psc._errors import PanelError, listing
from freq_psc._types import Array, IntArray


def parse_times(values: Any, name: str) -> pd.Index:
    """Return `values` as a numeric, datetime or period index, in the same order."""
    index = pd.Index(values)
    if isinstance(index, pd.MultiIndex):
        raise PanelError("A wide frame needs a one-level time index. Use Panel.from_long instead.")
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.to_numpy())
    if index.hasnans:
        row = int(np.flatnonzero(index.isna())[0])
        raise PanelError(f"The time in {name} is missing in row {row}. Fill it in or drop the row.")
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        if not np.isfinite(index).all():
            raise PanelError(f"The time in {name} holds an infinite value. Drop that row.")
        return index.astype(np.int64 if (index % 1 == 0).all() else float)
    codes, unique = pd.factorize(np.asarray(index, dtype=object))
    return _parse_unique(pd.Index(list(unique)), name).take(codes)


def _parse_unique(index: pd.Index, name: str) -> pd.Index:
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    text = index.astype(str).str.strip()
    try:
        if all(isinstance(value, dt.date) for value in index):
            return pd.DatetimeIndex(index)
        if text.str.fullmatch(r"\d{4}-?[Qq][1-4]").all():
            return pd.PeriodIndex(text, freq="Q")
        if text.str.match(r"\d{4}[-/]\d").all():
            return pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601"))
        return parse_times(pd.to_numeric(text), name)
    except (ValueError, TypeError):
        odd = index[~text.str.fullmatch(r"[-+]?[\d.]+|\d{4}-?[Qq][1-4]|\d{4}-\d.*")]
        raise PanelError(
            f"The time in {name} holds {listing(odd if len(odd) else index, 3)}, but needs all "
            "numbers, all ISO dates or all quarters. Correct or drop those rows. For dates in "
            "another spelling, use pandas.to_datetime, or read_table and its date_format."
        ) from None


def header_period(label: Any) -> Any:
    """Return the period in a header such as 1990, "X1990" or "1990 [YR1990]", or None."""
    if isinstance(label, str):
        year = re.fullmatch(r"\D*?(\d{4})(?: ?\[YR\d{4}\])?", label.strip())
        label = year[1] if year else label
    try:
        return parse_times([label], "a header")[0]
    except PanelError:
        return None


def time_steps(time: pd.Index) -> IntArray:
    """Place sorted periods on a regular grid that starts at 1, so that gaps show.

    Labels that fit no grid, or fill under half of one (codes such as 202012, 202101),
    count as consecutive.
    """
    consecutive = np.arange(1, len(time) + 1)
    if len(time) < 3:
        return consecutive
    spacing = np.diff(_clock(time))
    multiples = spacing / spacing.min()
    whole = np.rint(multiples)
    if np.abs(multiples - whole).max() > 0.2 or whole.sum() > 2 * len(time):
        return consecutive
    return np.concatenate([[1], 1 + np.cumsum(whole)]).astype(np.int64)


def _clock(time: pd.Index) -> Array:
    """Return a number for each period, in the calendar unit that the labels follow."""
    if isinstance(time, pd.PeriodIndex):
        return time.asi8.astype(float)
    if not isinstance(time, pd.DatetimeIndex):
        return time.to_numpy(dtype=float)
    local = time.tz_localize(None)
    days = np.asarray((local - local[0]) / pd.Timedelta(days=1), dtype=float)
    smallest = np.diff(days).min()
    months = np.asarray(local.year * 12 + local.month, dtype=float)
    if smallest >= 27 and np.diff(months).min() > 0 and not (np.diff(days) == 28).all():
        return months
    if smallest == 1 and (local.day_of_week < 5).all():
        dates = local.to_numpy().astype("datetime64[D]")
        return np.busday_count(dates[0], dates).astype(float)
    return days if smallest >= 1 else np.asarray((time - time[0]).total_seconds(), dtype=float)


def locate(time: pd.Index, value: Any, name: str, *, after: bool = False) -> int:
    """Count the periods before `value`; with `after`, those up to and including it."""
    try:
        key = _key(time, value, after)
    except (ValueError, TypeError, OverflowError):
        key = None
    if key is None or pd.isna(key):
        raise PanelError(
            f"{name}={value!r} is not a period like those in the data, which run from "
            f"{period_text(time[0])} to {period_text(time[-1])}. Give it in that form."
        )
    return int(time.searchsorted(key, side="right" if after else "left"))


def _key(time: pd.Index, value: Any, after: bool) -> Any:
    if not isinstance(time, pd.DatetimeIndex | pd.PeriodIndex):
        slack = 0.02 * np.diff(time.to_numpy(dtype=float)).min() if len(time) > 1 else 0.0
        return float(value) + (slack if after else -slack)
    if isinstance(value, numbers.Real):
        value = f"{float(value):.10g}"  # a bare year
    if isinstance(value, str):
        value = value.strip()
        value = pd.Timestamp(value) if ":" in value else pd.Period(value)
    if isinstance(value, pd.Period):
        value = value.end_time.floor("s") if after else value.start_time
    stamp = pd.Timestamp(value)
    if isinstance(time, pd.PeriodIndex):
        return pd.Period(stamp.tz_localize(None), freq=time.freq)
    if stamp.tzinfo is None or time.tz is None:
        stamp = stamp.tz_localize(time.tz)
    return stamp.as_unit(time.unit)


def period_text(period: Any) -> str:
    """Write a period as a person would: a date without its midnight."""
    if isinstance(period, pd.Timestamp) and period == period.normalize():
        return period.strftime("%Y-%m-%d")
    return f"{period:.10g}" if isinstance(period, float) else str(period)
