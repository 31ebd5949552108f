"""Spikes and level shifts: the jumps in a series that the controls most like it do not share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from freq_psc._common.types import Array, BoolArray, IntArray
from freq_psc._display.rounding import significant
from freq_psc._inference.faults import thresholds as th
from freq_psc._inference.faults.fault import Fault, Grade, Kind
from freq_psc._inference.faults.residuals import Residuals, zeroed
from freq_psc._inference.faults.shifts import Shifts, shift_statistics


@dataclass(frozen=True, eq=False)
class Jumps:
    """The evidence for a jump at every change.

    Attributes
    ----------
    explained : ndarray of bool, shape (T - 1, units)
        Where one of the unit's covariates jumps too.
    ends : ndarray, shape (units,)
        Each series' last row: for the treated unit, the last pre period.
    logged : bool
        Whether the values are logs already.
    """

    residuals: Residuals
    explained: BoolArray
    ends: IntArray
    logged: bool

    @cached_property
    def shifts(self) -> Shifts:
        z = self.residuals.z
        t, size, before = np.zeros(z.shape), np.zeros(z.shape), slice(self.ends[0])
        t[:, 1:], size[:, 1:] = shift_statistics(z[:, 1:], drift=True)
        t[before, :1], size[before, :1] = shift_statistics(z[before, :1], drift=True)
        return Shifts(t, size)

    @cached_property
    def strength(self) -> Array:
        """The t statistic of a shift, kept near that of the single change.

        One jump can hide another from the first, and a slow swing can inflate it.
        """
        z = np.abs(self.residuals.z) / self.residuals.spans
        known = (self.residuals.residual != 0) & ~self.explained
        return np.clip(self.shifts.t, z, th.MOST_GAIN * z) * known

    @cached_property
    def usual(self) -> float:
        """The strength that few controls ever exceed."""
        peaks = np.sort(self.strength[:, 1:].max(axis=0))
        return float(peaks[int(th.USUAL_QUANTILE * (len(peaks) - 1))])

    @property
    def relative(self) -> bool:
        """Whether the working scale is that of logs."""
        return self.logged or self.residuals.offsets is not None

    @property
    def suspect_above(self) -> float:
        return max(th.SUSPECT, th.SUSPECT_OVER_USUAL * self.usual)

    @property
    def clear_above(self) -> float:
        return max(th.CLEAR, th.CLEAR_OVER_USUAL * self.usual)

    def at(self, unit: int, change: int) -> Fault:
        """Describe the jump from row `change` to the next, with any jump that undoes it."""
        r, end = self.residuals, int(self.ends[unit])
        back = self._undone_at(unit, change)
        if back is not None:
            first, last = min(change, back) + 1, max(change, back)
            size = (r.residual[first - 1, unit] - r.residual[last, unit]) / 2
        else:
            first, last = change + 1, end
            size = self.shifts.size[change, unit] * r.sd[change, unit]
            if abs(r.z[change, unit]) > self.shifts.t[change, unit]:
                size = r.residual[change, unit]
            if change == 0:
                first, last, size = 0, 0, -size

        rows, levels = np.arange(len(r.levels)), r.levels[:, unit]
        inside = (rows >= first) & (rows <= last)
        kind: Kind = "level shift"
        if first == last or (back is not None and last - first < th.LONGEST_SPIKE):
            kind, repaired = "spike", np.where(inside, r.imputed(unit, inside), np.nan)
        elif last == end and (unit == 0 or first <= self.ends[0]):  # keep the level at the start
            repaired = np.where(rows < first, r.in_units(unit, levels + size), np.nan)
        else:
            repaired = np.where(inside, r.in_units(unit, levels - size), np.nan)

        relative = self.relative
        strength, huge = (
            self.strength[change, unit],
            relative and abs(size) > np.log(th.GROSS_FACTOR),
        )
        grade = Grade.CLEAR if strength > self.clear_above else Grade.SUSPECT
        if grade is Grade.CLEAR and (huge or strength > th.GROSS_OVER_USUAL * max(self.usual, 2)):
            grade = Grade.GROSS
        if kind == "level shift" and relative and abs(size) > np.log(th.UNITS_FACTOR):
            kind = "change of units"
        correction = zeroed(repaired - r.in_units(unit, levels))
        return Fault(unit, kind, first, last, grade, correction, size_text(size, relative))

    def _undone_at(self, unit: int, change: int) -> int | None:
        """Find the nearest change of about the opposite size that also stands out."""
        residual, z = self.residuals.residual[:, unit], np.abs(self.residuals.z[:, unit])
        ratios = -residual / residual[change]
        alike = np.flatnonzero((ratios > th.UNDONE_WITHIN) & (ratios < 1 / th.UNDONE_WITHIN))
        distance = np.abs(alike - change)
        stands_out = z[alike] > np.where(
            distance <= th.LONGEST_SPIKE, th.UNDONE_SOON, th.STANDS_OUT
        )
        if not stands_out.any() or z[change] < th.STANDS_OUT:
            return None
        return int(alike[stands_out][distance[stands_out].argmin()])


def size_text(size: float, relative: bool) -> str:
    """Word a difference, which is one of logs if it is `relative`."""
    side = "higher" if size > 0 else "lower"
    if not relative:
        return f"{significant(abs(size), 2)} {side}"
    if abs(size) > np.log(3):
        return f"{significant(np.exp(abs(size)), 2)} times {side}"
    return f"{significant(100 * abs(np.expm1(size)), 2)}% {side}"
