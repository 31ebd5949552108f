"""The checked data of one treated unit, its donors and its proxies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from freq_psc._data.roles import ROLE_NAMES, Roles, resolve_roles
from freq_psc._data.screening import screen
from freq_psc._data.simplex import choose_donors
from freq_psc._data.source import Source, narrowed, periods_down, read_long, read_wide
from freq_psc._data.timeline import period_text
from freq_psc._data.window import (
    Cell,
    Window,
    gather,
    refuse_missing,
    refuse_unreadable,
    select_window,
)
from freq_psc._display.summary import Summary
from freq_psc._errors import PanelError, check_names
from freq_psc._types import Array, BoolArray, IntArray, Label

_REMEDY = {
    "error": 'Pass missing="locf" to carry the last value forward or missing="drop" to leave '
    "those periods out, or leave that unit out.",
    "locf": 'missing="locf" has no observation to fill from on that side of the start. Leave '
    "that unit or column out.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """One treated unit with its donors and proxies. Build it with `from_long` or `from_wide`.

    Attributes
    ----------
    treated : label
    donors, proxies, covariates : tuple of labels
        A proxy that is another series of a unit is labelled ``"unit:column"``.
    time : pandas.Index, shape (T,)
        The periods in use. The first `n_pre` come before the start.
    y : ndarray, shape (T,)
    W : ndarray, shape (T, donors)
    Z : ndarray, shape (T, proxies)
        May hold NaN after the start.
    notes : tuple of str
        What was chosen, filled or left out.
    """

    treated: Label
    donors: tuple[Label, ...]
    proxies: tuple[Label, ...]
    covariates: tuple[Label, ...]
    time: pd.Index
    n_pre: int
    y: Array
    W: Array
    Z: Array
    notes: tuple[str, ...]
    _source: Source
    _roles: Roles
    _window: Window
    _proxy_cells: tuple[Cell, ...]

    @staticmethod
    def from_long(
        table: Any,
        *,
        unit: Label,
        time: Label,
        outcome: Label,
        treated: Label,
        start: Any,
        donors: Sequence[Label] | str = "auto",
        proxies: Sequence[Label] | None = None,
        proxy_series: Sequence[Any] = (),
        covariates: Sequence[Label] = (),
        missing: str = "error",
        begin: Any = None,
        end: Any = None,
        anticipation: int = 0,
        washout: int = 0,
    ) -> "Panel":
        """Build a panel from a table with one row for each unit and period.

        Parameters
        ----------
        table : pandas, Polars or Arrow table
            Never changed.
        unit, time, outcome : column names
            Time may hold whole numbers, fractions, dates or periods.
        treated : label
        start : period
            The first treated period.
        donors : labels or "auto"
            "auto" takes at most five units, by their simplex weight before the start.
        proxies : labels, optional
            By default, every other unit.
        proxy_series : column names or (unit, column) pairs
            Further proxies. A column name stands for that series of every donor.
        covariates : column names
        missing : {"error", "locf", "drop"}
            Refuse a missing cell, carry the last observation forward (leading gaps are
            filled backward), or leave its period out.
        begin, end : period, optional
            The first and last periods to use.
        anticipation, washout : int
            How many periods to leave out just before the start, and from the start on.
        """
        roles = Roles(
            treated, start, donors, proxies, proxy_series, covariates,
            missing, begin, end, anticipation, washout,
        )  # fmt: skip
        return build_panel(*read_long(table, unit, time, outcome, roles))

    @staticmethod
    def from_wide(
        table: Any,
        *,
        treated: Label,
        start: Any,
        time: Label = None,
        unit: Label = None,
        outcome: Label = "outcome",
        series: Mapping[Label, Any] | None = None,
        **options: Any,
    ) -> "Panel":
        """Build a panel from a table with one row a period and one column a unit.

        Parameters
        ----------
        time : column name, optional
            By default the index holds the time.
        unit : column name, optional
            For a table the other way round, with the periods across its columns.
        outcome : label
            What to call the outcome in summaries and plots.
        series : mapping of name to wide table, optional
            Other variables, for `covariates` and `proxy_series` to name.
        **options
            `donors`, `proxies` and the other options of `from_long`.
        """
        check_names(options, ROLE_NAMES, "a panel option")
        roles = Roles(treated, start, **options)
        series = series or {}
        if unit is not None:
            if time is not None:
                raise PanelError("Give time or unit, not both. For a long table, use from_long.")
            table = periods_down(table, unit)
            series = {name: periods_down(other, unit) for name, other in series.items()}
        return build_panel(*read_wide(table, time, outcome, series, roles))

    def replace(self, **changes: Any) -> "Panel":
        """Return a panel of the same units with other roles or periods.

        Takes the options of `from_long` from `treated` on. Donors that were chosen
        automatically stay as they are unless you pass ``donors="auto"`` again.
        """
        check_names(changes, ROLE_NAMES, "a panel option")
        roles = replace(self._roles, **{"donors": self.donors, **changes})
        source = self._source
        return build_panel(source, resolve_roles(roles, source.units, source.columns))

    @property
    def outcome(self) -> Label:
        """The outcome's name."""
        return self._source.outcome

    @property
    def n_post(self) -> int:
        return len(self.time) - self.n_pre

    @property
    def start(self) -> Any:
        """The first period that counts as treated, after any washout."""
        return self.time[self.n_pre]

    @property
    def post(self) -> BoolArray:
        """Which periods count as treated, shape (T,)."""
        return self._window.post

    @property
    def steps(self) -> IntArray:
        """Each period's place on a regular grid from 1, shape (T,). Gaps show as jumps."""
        return self._window.steps

    def _covariates_of(self, units: Sequence[Label]) -> Array:
        """Return the units' covariates, shape (T, units, covariates)."""
        cells = [(unit, name) for unit in units for name in self.covariates]
        block = gather(self._source, self._window, cells, self._roles.missing == "locf")
        return block.reshape(len(self.time), len(units), len(self.covariates))

    def _facts(self) -> dict[str, str]:
        def span(periods: pd.Index) -> str:
            return f"{len(periods)} ({period_text(periods[0])} to {period_text(periods[-1])})"

        facts = {
            "Donors": ", ".join(map(str, self.donors)),
            "Proxies": str(len(self.proxies)),
            "Pre periods": span(self.time[: self.n_pre]),
            "Post periods": span(self.time[self.n_pre :]),
        }
        if self.covariates:
            facts["Covariates"] = ", ".join(map(str, self.covariates))
        return facts

    def _summary(self) -> Summary:
        return Summary(f"Panel: {self.outcome} of {self.treated}", self._facts(), None, self.notes)

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def check_panel(panel: Any) -> None:
    """Refuse anything but a `Panel`."""
    if not isinstance(panel, Panel):
        raise PanelError(
            f"Expected a Panel, not {type(panel).__name__}. Build one with "
            "freq_psc.Panel.from_long or Panel.from_wide."
        )


def build_panel(source: Source, roles: Roles) -> Panel:
    """Assemble and check a panel from reshaped data and resolved roles."""
    source = narrowed(source, roles.units(source.units))
    window = select_window(source.time, roles)
    notes = []
    if roles.anticipation or roles.washout:
        notes.append(
            f"Left out {roles.anticipation} anticipation and {roles.washout} washout periods."
        )
    donors = roles.donors
    if roles.auto_donors:
        donors, note = _auto_donors(source, window, roles)
        notes.append(note)
    proxy_units = roles.proxies
    if proxy_units is None:
        taken = {roles.treated, *donors}
        proxy_units = [unit for unit in source.units if unit not in taken]
    other_series = _other_series(roles, donors)

    matched = (roles.treated, *donors)
    proxy_cells = [(unit, source.outcome) for unit in proxy_units] + other_series
    cells = [(unit, source.outcome) for unit in matched] + proxy_cells
    n_series = len(cells)
    cells += [(unit, name) for unit in matched for name in roles.covariates]
    block, window, repairs = _complete(source, window, roles, cells, slice(len(matched), n_series))

    proxies = (*proxy_units, *(f"{unit}:{column}" for unit, column in other_series))
    n_pre = int((~window.post).sum())
    screen(block[:n_pre, :n_series], (*matched, *proxies), len(donors))
    block.flags.writeable = False
    return Panel(
        treated=roles.treated,
        donors=tuple(donors),
        proxies=proxies,
        covariates=roles.covariates,
        time=source.time[window.rows],
        n_pre=n_pre,
        y=block[:, 0],
        W=block[:, 1 : len(matched)],
        Z=block[:, len(matched) : n_series],
        notes=(*notes, *repairs),
        _source=source,
        _roles=roles,
        _window=window,
        _proxy_cells=tuple(proxy_cells),
    )


def _other_series(roles: Roles, donors: Sequence[Label]) -> list[Cell]:
    cells: list[Cell] = []
    for item in roles.proxy_series:
        cells += [item] if isinstance(item, tuple) else [(donor, item) for donor in donors]
    return list(dict.fromkeys(cells))


def _complete(
    source: Source, window: Window, roles: Roles, cells: list[Cell], proxies: slice
) -> tuple[Array, Window, list[str]]:
    """Gather the cells and apply `missing`. Proxies are needed only before the start."""
    needed = np.ones((len(window.rows), len(cells)), dtype=bool)
    needed[window.post, proxies] = False
    refuse_unreadable(source, window, cells, needed)
    block = gather(source, window, cells, fill=False)
    holes = np.isnan(block) & needed
    notes = []
    if roles.missing == "locf":
        block = gather(source, window, cells, fill=True)
        if holes.any():
            notes.append(f"Filled {holes.sum()} missing cells from the last observation.")
        holes = np.isnan(block) & needed
    if roles.missing != "drop":
        refuse_missing(holes, source.time[window.rows], cells, _REMEDY[roles.missing])
    elif holes.any():
        whole = holes.sum(axis=1) == 0
        if (whole & ~window.post).sum() < 2 or not (whole & window.post).any():
            remedy = 'missing="drop" would leave too few periods. Leave that unit out.'
            refuse_missing(holes, source.time[window.rows], cells, remedy)
        notes.append(f"Left out {(~whole).sum()} periods with missing cells.")
        block, window = block[whole], window.keep(whole)
    return block, window, notes


def _auto_donors(source: Source, window: Window, roles: Roles) -> tuple[tuple[Label, ...], str]:
    """Choose among the units that are not named as proxies and go on after the start."""
    taken = {roles.treated, *(roles.proxies or ())}
    units = [unit for unit in source.units if unit not in taken]
    after = gather(source, window, [(unit, source.outcome) for unit in units], False)[window.post]
    candidates = [units[j] for j in np.flatnonzero(~np.isnan(after).all(axis=0))]
    cells = [(unit, source.outcome) for unit in (roles.treated, *candidates)]
    block, window, _ = _complete(source, window, roles, cells, slice(1, None))
    pre = block[~window.post]
    if roles.proxies is None:
        spare = len(units) - len(candidates) + len(_other_series(roles, candidates))
    else:  # candidates that are not chosen do not become proxies
        named = len(roles.proxies) + len(_other_series(roles, candidates))
        spare = 2 * max(named, 1) - len(candidates)
    chosen, weights = choose_donors(pre[:, 0], pre[:, 1:], spare)
    donors = tuple(candidates[i] for i in chosen)
    picks = ", ".join(f"{d} ({w:.2f})" for d, w in zip(donors, weights, strict=True))
    return donors, f"Donors chosen by simplex weight before the start: {picks}."
