"""A change of units in a series of both signs, which changes its spread more than its level."""

import numpy as np

from freq_psc._common.types import Array
from freq_psc._display.rounding import significant
from freq_psc._inference.faults import thresholds as th
from freq_psc._inference.faults.fault import Fault, Grade
from freq_psc._inference.faults.residuals import quantile, zeroed

_FEWEST_CHANGES = 2  # on either side


def rescalings(values: Array, n_pre: int) -> list[Fault]:
    """Find where a unit's changes grow or shrink many times over, beside the controls' changes.

    This is the least-squares change point in the log absolute changes, for a shape of (T, units).
    """
    sizes = np.abs(np.diff(values, axis=0))
    logs = np.log(np.where(sizes > 0, sizes, np.nan))
    logs -= quantile(logs, 0.5)
    logs -= quantile(logs[:, 1:].T, 0.5)[:, None]
    counts, sums = np.cumsum(np.isfinite(logs), axis=0), np.nancumsum(logs, axis=0)
    early, late = np.maximum(counts, 1), np.maximum(counts[-1] - counts, 1)
    step = (sums[-1] - sums) / late - sums / early
    z = np.abs(step) / np.sqrt(1 / early + 1 / late) * (np.minimum(early, late) >= _FEWEST_CHANGES)
    faults = []
    for unit in np.flatnonzero(z.max(axis=0) > th.CLEAR):
        change = int(z[:, unit].argmax())
        if abs(step[change, unit]) < np.log(th.UNITS_FACTOR):
            continue
        # The change across the break is a large one, so it is counted on the larger side.
        first = change + 1 + int(step[change, unit] > 0)
        factor, series = 10.0 ** np.round(step[change, unit] / np.log(10)), values[:, unit]
        later = np.arange(len(values)) >= first
        if first < n_pre:
            correction = np.where(later, 0, series * (factor - 1))
        else:
            correction = np.where(later, series * (1 / factor - 1), 0)
        side = "larger" if factor > 1 else "smaller"
        size = f"{significant(max(factor, 1 / factor))} times {side}"
        last = len(values) - 1 if unit else n_pre - 1
        faults.append(
            Fault(int(unit), "change of units", first, last, Grade.GROSS, zeroed(correction), size)
        )
    return faults
