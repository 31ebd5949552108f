"""Before the first step: repair faults in the data, or leave the faulty series out.

Clear faults are repaired at once. Real series also jump by nature, and the placebos must keep those
jumps if the interval is to allow for them. So a smaller jump stays, and gets a warning if it moves
the estimate much. No repair reads the treated unit's post periods.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from freq_psc._common.types import Array, BoolArray
from freq_psc._inference.faults import thresholds as th
from freq_psc._inference.faults.checks import fault_checks
from freq_psc._inference.faults.fault import Fault, Grade
from freq_psc._inference.faults.last_stretch import Effect, last_stretch_checks
from freq_psc._inference.faults.search import Findings, corrected, find_faults
from freq_psc._inference.flags import Check
from freq_psc._methods.cross_fitted.scaling import varies
from freq_psc._methods.estimate import Estimate
from freq_psc._panel.holes import with_expectations
from freq_psc._panel.panel import Panel
from freq_psc._placebo.limits import FEWEST_CONTROLS


@dataclass(frozen=True, eq=False)
class Screened:
    """A panel's outcomes with the clear faults repaired."""

    given: Panel
    findings: Findings
    checks: tuple[Check, ...] = ()

    @cached_property
    def panel(self) -> Panel:
        """The treated unit's post periods are as observed."""
        given, faults = self.given, self.findings.faults
        if not faults:
            return given
        values = corrected(np.column_stack([given.y, given.W]), faults)
        empty = np.isnan(self.findings.values[:, 1 : values.shape[1]])
        W = with_expectations(np.where(empty, np.nan, values[:, 1:]), given.steps, given.n_pre)
        return replace(given, y=values[:, 0], W=W)

    @property
    def y(self) -> Array:
        return self.panel.y

    @property
    def W(self) -> Array:
        return self.panel.W

    @cached_property
    def usable(self) -> BoolArray:
        """False for a control that gets no weight and serves as no placebo, shape (controls,)."""
        usable = np.ones(len(self.given.donors), dtype=bool)
        usable[[unit - 1 for unit in self.findings.beyond_repair]] = False
        enough = np.sum(usable & varies(self.W[: self.given.n_pre])) >= FEWEST_CONTROLS
        return usable | ~enough

    def review(self, fit: Estimate, placebo_gaps: Array) -> list[Check]:
        """Say what was found, given the fit and its placebos' gaps of shape (placebos, T0)."""
        half_width = ndtri(0.975) * np.linalg.norm(fit.reported_factor @ fit.att_gradient)
        effect = Effect(fit.att, float(half_width), fit.influence @ fit.att_gradient)
        minor = [fault for fault in self.findings.faults if self._is_minor(fault, fit, effect)]
        faults = [*self.findings.faults, *self._suspects(fit, effect)]
        left_out = (1 + np.flatnonzero(~self.usable)).tolist()
        gaps = np.column_stack([fit.residuals[: self.given.n_pre], placebo_gaps.T])
        return [
            *fault_checks(self.given, self.findings, faults, minor, left_out),
            *last_stretch_checks(self.given, gaps, effect),
        ]

    def _suspects(self, fit: Estimate, effect: Effect) -> list[Fault]:
        """Return the controls' smaller jumps, near the start or after it, that move `att` much."""
        weights = fit.theta[fit.blocks["weights"]]
        sizes = np.abs(weights) * np.abs(np.diff(self.W, axis=0)).mean(axis=0)
        heaviest = (1 + np.argsort(-sizes)[: th.MOST_SUSPECTS]).tolist()
        return [
            fault
            for fault in self.findings.suspects(heaviest, self.given.n_pre - th.LONGEST_SPIKE)
            if abs(weights[fault.unit - 1] * effect.slopes @ fault.correction)
            > th.SUSPECT_MATTERS * effect.half_width
        ]

    def _is_minor(self, fault: Fault, fit: Estimate, effect: Effect) -> bool:
        """Tell whether a control's fault would have left both the estimate and the gap alone."""
        control, before = fault.unit - 1, slice(self.given.n_pre)
        if control < 0 or not self.usable[control]:
            return False
        weight = abs(fit.theta[control])
        if fault.grade is Grade.GROSS and (spread := self.W[before, control].std()):
            weight = max(weight, self.y[before].std() / spread / len(self.usable))
        moved = weight * abs(effect.slopes @ fault.correction)
        distorted = weight * fault.correction[before].std()
        return bool(
            moved < th.CLEAR_MATTERS * effect.half_width
            and distorted < th.DISTORTS * fit.residuals[before].std()
        )


def screen(panel: Panel) -> Screened:
    """Find and repair the clear faults."""
    return Screened(panel, find_faults(panel))
