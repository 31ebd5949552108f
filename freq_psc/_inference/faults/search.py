"""The search for faults: runs first, then changes of units, then jumps one at a time.

It never reads the treated unit's post periods.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from freq_psc._common.types import Array, BoolArray, Label
from freq_psc._inference.faults import thresholds as th
from freq_psc._inference.faults.fault import Fault, Grade
from freq_psc._inference.faults.jumps import Jumps
from freq_psc._inference.faults.rescaling import rescalings
from freq_psc._inference.faults.residuals import Residuals, quantile, robust_sd
from freq_psc._inference.faults.runs import run_kind, stuck_cells
from freq_psc._panel.panel import Panel
from freq_psc._panel.window import gather
from freq_psc._panel.working import as_given
from freq_psc._placebo.limits import FEWEST_CONTROLS


@dataclass(frozen=True, eq=False)
class Findings:
    """What a search found.

    Attributes
    ----------
    units : tuple of labels
        The treated unit, the donors, and the proxies that are outcomes.
    values : ndarray, shape (T, units)
        As given, with NaN in empty cells and in the treated unit's post periods.
    faults : tuple of Fault
        The clear and the gross ones.
    jumps : Jumps, optional
        What is left once those are repaired. None for too small a panel.
    beyond_repair : frozenset of int
        The controls in which too much would have to be made up.
    """

    units: tuple[Label, ...]
    values: Array
    faults: tuple[Fault, ...] = ()
    jumps: Jumps | None = None
    beyond_repair: frozenset[int] = frozenset()

    def strongest_jump(self, unit: int, earliest: int) -> Fault | None:
        """Describe a control's strongest jump from row `earliest` on, however weak it is."""
        if self.jumps is None or not (strength := self.jumps.strength[earliest - 1 :, unit]).any():
            return None
        return replace(
            self.jumps.at(unit, earliest - 1 + int(strength.argmax())), grade=Grade.SUSPECT
        )

    def suspects(self, earliest: int) -> list[int]:
        """Return the controls with a jump that stands out, from row `earliest` on."""
        if self.jumps is None:
            return []
        peaks = self.jumps.strength[earliest - 1 :, 1:].max(axis=0)
        return (1 + np.flatnonzero(peaks > self.jumps.suspect_above)).tolist()


def find_faults(panel: Panel) -> Findings:
    """Search the treated unit's pre periods, and all the periods of the controls."""
    units, given = outcomes(panel)
    given[panel.n_pre :, 0] = np.nan
    if panel.n_pre < th.FEWEST_PERIODS or len(units) <= FEWEST_CONTROLS:
        return Findings(units, given)
    n_pre, logged = panel.n_pre, is_logged(panel)
    ends = np.append(n_pre - 1, np.full(len(units) - 1, len(given) - 1))
    explained = _covariate_jumps(panel, units)

    stuck = stuck_cells(given)
    stuck[1:] &= ~(explained | np.roll(explained, -1, axis=0)).any(axis=0) | _long(stuck)
    stuck[:, np.sum(np.isfinite(given) & ~stuck, axis=0) < 2] = False  # constant throughout
    values, faults = np.where(stuck, np.nan, given), []
    if not logged and (values < 0).any():
        faults += rescalings(values, n_pre)
        values = corrected(values, faults)

    for _ in range(th.MOST_ROUNDS):
        jumps = Jumps(Residuals.of(values, panel.steps), explained, ends, logged)
        if not (clear := _clear_jumps(jumps, n_pre)):
            break
        faults += clear
        values = corrected(values, clear)

    faults += _runs(given, corrected(given, faults), stuck, jumps.residuals)
    shares = np.maximum(stuck[:n_pre].mean(axis=0), stuck[n_pre:].mean(axis=0))
    hopeless = {*np.flatnonzero(shares > th.MOST_IMPUTED).tolist(), *(one.unit for one in clear)}
    faults.sort(key=lambda fault: (fault.unit, fault.first))
    return Findings(units, given, tuple(faults), jumps, frozenset(hopeless - {0}))


def outcomes(panel: Panel) -> tuple[tuple[Label, ...], Array]:
    """Return the units and their outcomes, shape (T, units), with NaN in empty cells."""
    proxies = [j for j, (_, name) in enumerate(panel._proxy_cells) if name == panel.outcome]
    units = (panel.treated, *panel.donors, *(panel.proxies[j] for j in proxies))
    values = np.column_stack([panel.y, panel.W, panel.Z[:, proxies]])
    if panel._roles.missing == "keep":
        cells = [(unit, panel.outcome) for unit in units[1:]]
        values[:, 1:][np.isnan(gather(panel._source, panel._window, cells, None))] = np.nan
    return units, values


def is_logged(panel: Panel) -> bool:
    """Tell whether the panel's series are the logs of the user's."""
    return panel.scale == "level" and as_given(panel).scale == "log"


def corrected(values: Array, faults: Iterable[Fault]) -> Array:
    """Return a copy of series of shape (T, units), with these faults repaired."""
    values = values.copy()
    for fault in faults:
        values[:, fault.unit] += fault.correction
    return values


def _long(stuck: BoolArray) -> BoolArray:
    return stuck.mean(axis=0) > th.LONG_RUN


def _clear_jumps(jumps: Jumps, n_pre: int) -> list[Fault]:
    """Take each unit's clear spikes, from the strongest down, and at most one shift."""
    recent, bound = (1 - th.LAST_STRETCH) * n_pre, jumps.clear_above
    faults, clear = [], jumps.strength > bound
    for unit in np.flatnonzero(clear.any(axis=0)).tolist():
        strength = jumps.strength[:, unit] * clear[:, unit]
        while strength.any():
            change = int(strength.argmax())
            fault = jumps.at(unit, change)
            shift, early = fault.kind == "level shift", fault.first < recent
            if shift and unit == 0 and not early and fault.last == n_pre - 1:
                break  # whether its latest level will last, the pre periods cannot tell
            mild = fault.grade is Grade.CLEAR and strength[change] < th.EARLY_SHIFT * bound
            if not (shift and early and mild):
                faults.append(fault)
                if fault.kind != "spike":
                    break
            for edge in (change, fault.first - 1, fault.last):
                strength[max(edge - 1, 0) : edge + 2] = 0
            strength[np.abs(jumps.residuals.z[:, unit]) <= bound] = 0
    return faults


def _runs(given: Array, values: Array, stuck: BoolArray, residuals: Residuals) -> Iterator[Fault]:
    """Turn the marked cells into faults. `values` has the other faults repaired."""
    for unit in np.flatnonzero(stuck.any(axis=0)).tolist():
        bad = stuck[:, unit]
        errors = residuals.imputed(unit, bad) - values[:, unit]
        for first, stop in np.flatnonzero(np.diff(bad, prepend=False, append=False)).reshape(-1, 2):
            correction = np.zeros(len(bad))
            correction[first:stop] = errors[first:stop]
            kind, size = run_kind(given[first:stop, unit])
            yield Fault(unit, kind, int(first), int(stop) - 1, Grade.GROSS, correction, size)


def _covariate_jumps(panel: Panel, units: tuple[Label, ...]) -> BoolArray:
    """Tell where one of a unit's covariates makes an unusual change, shape (T - 1, units)."""
    jumps = np.zeros((len(panel.time) - 1, len(units)), dtype=bool)
    if panel.covariates:
        count = 1 + len(panel.donors)
        changes = np.diff(panel._covariates_of(units[:count]), axis=0)
        changes[panel.n_pre - 1 :, 0] = np.nan
        flat = changes.reshape(len(changes), -1)
        flat = flat - quantile(flat, 0.5)
        unusual = np.abs(flat) >= np.minimum(
            th.COVARIATE_MOVES * robust_sd(flat), th.WINSOR * quantile(np.abs(flat), 0.75) + 1e-150
        )
        jumps[:, :count] = unusual.reshape(changes.shape).any(axis=2)
    return jumps
