"""Series that pose as control units: counters, flags, totals, copies and empty ones."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from freq_psc._common.errors import DataWarning, PanelError, collect_warnings, listing, warn
from freq_psc._common.types import Array, Label
from freq_psc._roles.labels import UNNAMED
from freq_psc._roles.roles import Roles
from freq_psc._tables.matrices import Source, with_notes, with_periods, with_units
from freq_psc._tables.screening import copies
from freq_psc._tables.time_axis import TimeAxis
from freq_psc._tables.totals import find_totals
from freq_psc._time.timeline import find_start, period_text, time_steps

MIN_PERIODS = 5  # with fewer, a pattern may be chance
_ROW_NAME = re.compile(r"(?i)x|index|level_0|id|no\.?|nr\.?|#|obs|row")
_NUMBERING = re.compile(r"(?i)row[ _.]?(?:names?|n[or]|num|number|id|index)|Unnamed: 0(?:\.\d)?")
_TIME_NAME = re.compile(
    r"(?i)(?:fiscal|iso|calendar)?[ _.]?"
    r"(?:time|period|trend|year|quarter|month|week|day|weekday|dow)"
    r"(?:[ _.]?(?:id|index|no|num|number|of[ _.]?(?:week|month|year)))?"
)
_FLAG_NAME = re.compile(r"(?i)post|after|treat|flag|dummy|holiday|promo|campaign|policy|^is[_ ]")


def left_out(labels: Sequence[Label], why: str, rows: bool = True) -> list[str]:
    """Warn that units, or a wide table's columns, are left out, and return the note."""
    if not labels:
        return []
    note = f"Left out {'' if rows else 'the column '}{listing(labels, 20)}, {why}."
    warn(note, DataWarning)
    return [note]


def helper_columns(cells: pd.DataFrame, clock: TimeAxis, roles: Roles) -> dict[Label, str]:
    """Say which columns of a wide table count rows or time, or are 0/1 flags."""
    numeric = np.flatnonzero([dtype.kind in "biuf" for dtype in cells.dtypes])
    if len(cells) < MIN_PERIODS or not len(numeric):
        return {}
    values = cells.iloc[:, numeric].to_numpy(dtype=float, na_value=np.nan)
    with np.errstate(invalid="ignore"):
        whole = ((values % 1 == 0) | np.isnan(values)).all(axis=0)
    binary = ((values == 0) | (values == 1) | np.isnan(values)).all(axis=0)
    clocks = _clocks(clock) if whole.any() else np.empty((len(cells), 0))
    order = np.argsort(clock.row, kind="stable")
    found, flags, small = {}, [], False
    for j in np.flatnonzero(whole):
        label, column = cells.columns[numeric[j]], values[:, j]
        if binary[j]:
            flags += [j] if (column == 1).any() and (column != 1).any() else []
        elif _counts(label, column, clocks, numeric[j] == 0) or _ticks(label, column[order]):
            found[label] = "which counts rows or periods"
        else:
            small |= bool(np.nanmin(column) <= 2)
    # Where other units are small counts, one that never passes 1 may be a unit as well.
    counts = small or 2 * len(flags) > len(numeric) - len(found) + 1
    after = clock.row >= _start_row(clock.time, clock, roles) if flags else None
    for j in flags:
        label, on = cells.columns[numeric[j]], values[:, j] == 1
        typed = cells.dtypes.iloc[numeric[j]].kind == "b" and not binary.all()
        if not counts or typed or _FLAG_NAME.search(str(label)) or (on == after).all():
            found[label] = "which is a 0/1 flag"
    return found


def _clocks(clock: TimeAxis) -> Array:
    """Return what a counter may equal, up to a constant: shape (rows, kinds)."""
    time = clock.time
    kinds = [np.arange(len(clock.row)), clock.row, time_steps(time)[clock.row]]
    if isinstance(time, pd.DatetimeIndex | pd.PeriodIndex):
        dates = (time.to_timestamp() if isinstance(time, pd.PeriodIndex) else time)[clock.row]
        dates = dates.tz_localize(None)
        kinds += [dates.year, dates.quarter, dates.month, dates.day, dates.day_of_year]
        kinds += [dates.day_of_week, dates.isocalendar().week, (dates - dates[0]).days]
        kinds += [
            dates.year * 100 + dates.month,
            (dates.year * 100 + dates.month) * 100 + dates.day,
        ]
    else:
        kinds.append(time[clock.row])
    clocks = np.column_stack(kinds).astype(float)
    return clocks[:, [len(np.unique(kind)) > 3 for kind in clocks.T]]


def _counts(label: Label, column: Array, clocks: Array, first: bool) -> bool:
    name = str(label)
    if np.isnan(column).any():
        return False
    some = slice(None, None, 1 + len(column) // 20)  # these rule out most kinds cheaply
    likely = clocks[:, np.ptp(column[some, None] - clocks[some], axis=0) == 0]
    if not np.ptp(column[:, None] - likely, axis=0).all() or np.ptp(column + clocks[:, 0]) == 0:
        return True
    # R keeps a subset's or a sorted table's original row numbers.
    indexed = first and (UNNAMED.fullmatch(name) or _ROW_NAME.fullmatch(name))
    if not (indexed or _NUMBERING.fullmatch(name)) or len(np.unique(column)) < len(column):
        return False
    rising = (np.diff(column) > 0).all() and name.lower() != "x"
    return bool(rising or np.ptp(column) == len(column) - 1 or _NUMBERING.fullmatch(name))


def _ticks(label: Label, column: Array) -> bool:
    """Whether a column, in time's order, counts from some period on, or moves as its name says."""
    steps = np.diff(column)
    if column[0] == 0 and steps[-3:].min() == steps.max() == 1 and (np.diff(steps) >= 0).all():
        return bool(steps.min() == 0)
    if not _TIME_NAME.fullmatch(str(label)):
        return False
    return bool(2 * np.unique(steps, return_counts=True)[1].max() >= len(steps))


def _start_row(time: pd.Index, table: TimeAxis | Source, roles: Roles) -> int:
    """Return the first treated row, or none of them where the start is for later to judge."""
    try:
        with collect_warnings():
            return int(time.searchsorted(find_start(time, roles.start, table.spelling)[0]))
    except PanelError:
        return len(time)


def screened(source: Source, roles: Roles, raw: pd.Series, keep: Collection[Label] = ()) -> Source:
    """Keep the units that have a role, less default controls that are no true units.

    `source` has its units in the table's order, and `raw` holds the outcomes before any were
    combined. Units that were named, or are in `keep`, stay whatever they are.
    """
    units, values = source.units, source.values[source.outcome]
    used = roles.units(units)
    free = set(used) - roles.named(units) - set(keep)
    worded = {units[j] for name, _, j in source.unreadable if name == source.outcome}
    blank = np.asarray(np.isnan(values).all(axis=0))
    empty = [units[j] for j in np.flatnonzero(blank) if units[j] in free - worded]
    notes = left_out(empty, "which has no data")
    dropped = set(empty)

    start = len(values) if roles.start is None else _start_row(source.time, source, roles)
    twins = _twins(values, units, free - dropped, start if roles.auto_donors else len(values))
    if not roles.auto_donors:  # rare events can coincide, and two in one role do no harm
        twins = {u: v for u, v in twins.items() if len(np.unique(values[:, units.index(u)])) > 3}
    for copy, original in twins.items():
        notes += left_out([copy], f"which is a copy of {listing([original])}")
    dropped |= set(twins)

    treated = {*roles.group(units), *keep}
    pool = [j for j, unit in enumerate(units) if unit not in twins and not blank[j]]
    labels = [units[j] for j in pool]
    terms = max(len(raw) / values.size, 1) if roles.aggregate == "sum" else 1
    marked = np.array([unit in treated for unit in labels], dtype=bool)
    for j, total in find_totals(values[:, pool], labels, marked, raw, terms).items():
        if total.certain and labels[j] in free:
            notes += left_out([labels[j]], f"which {total.what}")
            dropped.add(labels[j])
        elif labels[j] in used and (total.holds_treated or marked[j]):
            notes.append(_doubt(labels[j], total.what, bool(marked[j])))
            warn(notes[-1], DataWarning)
    source = with_units(source, [unit for unit in used if unit not in dropped])
    return _trimmed(with_notes(source, notes), roles)


def _doubt(label: Label, what: str, treated: bool) -> str:
    if treated:
        return f"The treated unit {listing([label])} {what}, so its parts are no true controls."
    return (
        f"{listing([label])} {what}. If it contains the treated unit, it absorbs part of the "
        "effect: leave it out with exclude=."
    )


def _twins(
    values: Array, units: Sequence[Label], free: set[Label], rows: int
) -> dict[Label, Label]:
    """Map each default control that repeats another, over the first `rows`, to the one to keep."""
    places = [j for j, unit in enumerate(units) if unit in free]
    if rows < MIN_PERIODS or len(places) < 2:
        return {}
    head = values[:rows, places]
    head = np.where(np.isnan(head), 0.0, head)
    groups: dict[int, set[int]] = {}
    for i, j in copies(head):
        merged = groups.get(i, {i}) | groups.get(j, {j})
        groups |= dict.fromkeys(merged, merged)
    gaps = np.isnan(values[:, places]).sum(axis=0)

    def preference(i: int) -> tuple[int, int, str]:
        return gaps[i], len(str(units[places[i]])), str(units[places[i]])

    best = {i: min(group, key=preference) for i, group in groups.items()}
    return {units[places[i]]: units[places[j]] for i, j in sorted(best.items()) if i != j}


def _trimmed(source: Source, roles: Roles) -> Source:
    """Leave out empty periods at either end, such as a year whose figures are not out yet."""
    filled = ~np.asarray(np.isnan(source.values[source.outcome]).all(axis=1))
    filled[[row for _, row, _ in source.unreadable]] = True
    inside = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
    if roles.missing == "zero":
        absent = int(time_steps(source.time)[-1]) - len(source.time)
        note = f"{absent} periods have no row for any unit. They count as gaps, not as zeros."
        return with_notes(source, [note] if absent else [])
    if inside.all() or not inside.any() or roles.missing not in ("error", "drop_units"):
        return source
    periods = listing(map(period_text, source.time[~inside]))
    source = with_notes(source, [f"Left out the period {periods}, for which no unit has data."])
    return with_periods(source, inside)
