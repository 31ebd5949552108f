"""Which controls serve as donors and proxies, and what is done about their missing cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from freq_psc._common.errors import PanelError, listing
from freq_psc._common.types import Array, BoolArray, Label
from freq_psc._panel.donor_choice import choose_donors
from freq_psc._panel.window import Cell, Window, gather, refuse_missing, refuse_unreadable
from freq_psc._roles.arguments import Missing
from freq_psc._roles.roles import Roles
from freq_psc._tables.matrices import Source
from freq_psc._time.timeline import period_text

When = Literal["always", "before", "after"]  # the start: when a series is needed
_REMEDY = {
    "error": 'Pass missing="locf" to carry the last value forward, missing="zero" if no record '
    'means none, missing="drop" to leave those periods out or missing="drop_units" to leave '
    "those controls out. Or leave that unit out with exclude=.",
    "locf": 'missing="locf" has no observation to fill from on that side of the start. Leave '
    "that unit out with exclude=, or do without that column.",
    "zero": 'missing="zero" fills outcomes only. Use missing="locf", or do without that column.',
    "drop": 'missing="drop" would leave too few periods. Leave that unit out with exclude=.',
    "drop_units": 'missing="drop_units" leaves out controls only. Use missing="locf", "zero" or '
    '"drop", or narrow the sample with begin= and end=.',
}


@dataclass(frozen=True)
class Cast:
    """The donors, the units that are proxies, and the other series that are."""

    donors: tuple[Label, ...]
    proxies: tuple[Label, ...]
    series: list[Cell]
    notes: list[str]


def cast_units(source: Source, window: Window, roles: Roles) -> Cast:
    """Settle the roles that were left to a default."""
    notes = _role_notes(source, roles)
    controls = roles.controls(source.units)
    dropping = roles.missing == "drop_units"
    incomplete = _with_gaps(source, window, roles, controls) if dropping else []
    gaps = set(incomplete)
    if gaps:
        notes.append(f"Left out {listing(incomplete, 20)}, for missing cells.")
        controls = [unit for unit in controls if unit not in gaps]
    named_proxies = tuple(unit for unit in roles.proxies or () if unit not in gaps)
    donors = tuple(unit for unit in roles.named_donors if unit not in gaps)
    if roles.all_donors:
        donors = _going_on(source, window, roles, controls)
        if ended := sorted(set(controls) - set(donors), key=str):
            notes.append(f"Left out {listing(ended, 20)}, with no data after the start.")
    elif roles.auto_donors:
        taken = set(named_proxies)
        free = [unit for unit in controls if unit not in taken]
        donors, note = _auto_donors(source, window, roles, free)
        notes.append(note)
    if not donors:
        raise PanelError(" ".join(["No control unit is left to serve as a donor.", *notes]))
    if roles.proxies is None and not roles.all_donors:
        taken = set(donors)
        named_proxies = tuple(unit for unit in controls if unit not in taken)
    series = [cell for cell in _other_series(roles, donors) if cell[0] not in gaps]
    return Cast(donors, named_proxies, series, notes)


def complete(
    source: Source, window: Window, missing: Missing, *parts: tuple[Sequence[Cell], When]
) -> tuple[list[Array], Window, list[str]]:
    """Gather each part's cells, shape (periods, cells), and apply `missing` where needed."""
    cells = [cell for some, _ in parts for cell in some]
    counts = [len(some) for some, _ in parts]
    periods = {"always": np.ones_like(window.post), "before": ~window.post, "after": window.post}
    needed = np.repeat(np.column_stack([periods[when] for _, when in parts]), counts, axis=1)
    refuse_unreadable(source, window, cells, needed)
    block = gather(source, window, cells, None)
    holes = np.isnan(block) & needed
    notes = []
    if missing in ("locf", "zero"):
        block = gather(source, window, cells, missing)
        if holes.any():
            how = "from the last observation" if missing == "locf" else "with zero"
            units = listing(dict.fromkeys(cells[j][0] for j in np.flatnonzero(holes.any(axis=0))))
            notes.append(f"Filled {holes.sum()} missing cells {how}, in {units}.")
        holes = np.isnan(block) & needed
    if missing == "drop" and holes.any():
        whole: BoolArray = holes.sum(axis=1) == 0
        if (whole & ~window.post).sum() >= 2 and (whole & window.post).any():
            dropped = listing(map(period_text, source.time[window.rows[~whole]]))
            notes.append(f"Left out {(~whole).sum()} periods with missing cells: {dropped}.")
            block, window, holes = block[whole], window.keep(whole), holes[whole]
    if holes.any():
        remedy = _two_names(source, cells[np.argwhere(holes)[0, 1]]) + _REMEDY[missing]
        refuse_missing(holes, source.time[window.rows], cells, remedy)
    block.flags.writeable = False
    return np.split(block, np.cumsum(counts)[:-1], axis=1), window, notes


def _two_names(source: Source, cell: Cell) -> str:
    """Point out a unit that has data exactly where this one has none."""
    absent = np.isnan(source.values[cell[1]])
    lacking = absent[:, [source.units.index(cell[0])]]
    others = np.flatnonzero((absent != lacking).all(axis=0))
    if len(others) != 1 or lacking.all():
        return ""
    return (
        f"Just those periods have data for {listing([source.units[others[0]]])}: if that is the "
        "same unit, give it one name. "
    )


def _role_notes(source: Source, roles: Roles) -> list[str]:
    notes = []
    if roles.exclude:
        notes.append(f"Excluded {listing(roles.exclude, 20)}.")
    if len(group := roles.group(source.units)) > 1 or roles.combine is not None:
        if isinstance(roles.combine, tuple):
            terms = " + ".join(f"{weight:.4g} {unit}" for unit, weight in group.items())
        else:
            terms = f"the {roles.combine or 'sum'} of {listing(group, 20)}"
        notes.append(f"The treated series is {terms}.")
    if roles.anticipation or roles.washout:
        notes.append(
            f"Left out {roles.anticipation} anticipation and {roles.washout} washout periods."
        )
    return notes


def _other_series(roles: Roles, donors: Sequence[Label]) -> list[Cell]:
    cells: list[Cell] = []
    for item in roles.proxy_series:
        cells += [item] if isinstance(item, tuple) else [(donor, item) for donor in donors]
    return list(dict.fromkeys(cells))


def _holes(source: Source, window: Window, units: Sequence[Label], column: Label) -> BoolArray:
    return np.isnan(gather(source, window, [(unit, column) for unit in units], None))


def _donor_gaps(source: Source, window: Window, roles: Roles, units: Sequence[Label]) -> BoolArray:
    """Which units lack a cell that a donor needs."""
    gaps = np.zeros(len(units), dtype=bool)
    for column in (source.outcome, *roles.covariates):
        gaps |= _holes(source, window, units, column).any(axis=0)
    for column in (item for item in roles.proxy_series if not isinstance(item, tuple)):
        gaps |= _holes(source, window, units, column)[~window.post].any(axis=0)
    return gaps


def _with_gaps(source: Source, window: Window, roles: Roles, units: list[Label]) -> list[Label]:
    """Name the controls that lack a cell which their role needs."""
    named = set(roles.named_donors)
    donor = np.array([roles.all_donors or unit in named for unit in units], dtype=bool)
    gaps = _holes(source, window, units, source.outcome)[~window.post].any(axis=0)
    gaps |= donor & _donor_gaps(source, window, roles, units)
    for item in roles.proxy_series:
        if isinstance(item, tuple) and item[0] in units:
            gaps[units.index(item[0])] |= _holes(source, window, item[:1], item[1])[
                ~window.post
            ].any()
    return [units[j] for j in np.flatnonzero(gaps)]


def _going_on(
    source: Source, window: Window, roles: Roles, units: list[Label]
) -> tuple[Label, ...]:
    """Keep the units that can be donors, having data after the start."""
    if roles.missing == "zero":
        return tuple(units)
    if roles.missing == "drop_units":
        ended = _donor_gaps(source, window, roles, units)
    else:
        ended = np.asarray(_holes(source, window, units, source.outcome)[window.post].all(axis=0))
    return tuple(units[j] for j in np.flatnonzero(~ended))


def _auto_donors(
    source: Source, window: Window, roles: Roles, units: list[Label]
) -> tuple[tuple[Label, ...], str]:
    """Choose among the units that are not named as proxies and go on after the start."""
    candidates = _going_on(source, window, roles, units)
    group = roles.group(source.units)
    (members, pool), window, _ = complete(
        source,
        window,
        roles.missing,
        ([(unit, source.outcome) for unit in group], "always"),
        ([(unit, source.outcome) for unit in candidates], "before"),
    )
    if roles.proxies is None:
        other_proxies = len(units) - len(candidates) + len(_other_series(roles, candidates))
    else:  # candidates that are not chosen do not become proxies
        named = len(roles.proxies) + len(_other_series(roles, candidates))
        other_proxies = 2 * max(named, 1) - len(candidates)
    # Simplex weights sum to one, so they can match a group's mean but not its sum.
    target = np.average(members[~window.post], axis=1, weights=list(group.values()))
    chosen, weights = choose_donors(target, pool[~window.post], other_proxies)
    donors = tuple(candidates[i] for i in chosen)
    picks = ", ".join(f"{d} ({w:.2f})" for d, w in zip(donors, weights, strict=True))
    return donors, (
        f"Donors chosen by simplex weight before the start: {picks}. "
        'donors="all" uses every control, and is usually more accurate.'
    )
