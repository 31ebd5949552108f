"""Runs of one value that chance cannot explain: a stuck feed, or a drop to zero."""

import numpy as np

from freq_psc._common.types import Array, BoolArray
from freq_psc._inference.faults import thresholds as th
from freq_psc._inference.faults.fault import Kind


def stuck_cells(values: Array) -> BoolArray:
    """Mark the repeats in unlikely runs, and unlikely zeros, for a shape of (T, units).

    Rounded values and small counts repeat by chance. So a run is set against the rate of ties in
    the rest of its series, shrunk toward the other units' rate, and against their longest runs.
    The rate is at least the share of the series' other values that equal the run's.
    """
    marked = _unlikely_zeros(values)
    changes = np.diff(values, axis=0)
    ties, seen = changes == 0, np.isfinite(changes).sum(axis=0)
    totals = np.cumsum(ties, axis=0)
    lengths = totals - np.maximum.accumulate(np.where(ties, 0, totals), axis=0)
    longest, counts = lengths.max(axis=0), totals[-1]
    usual = np.sort(longest)[int(th.USUAL_QUANTILE * (len(longest) - 1))]
    fewest = max(th.FEWEST_TIES, th.BEYOND_USUAL * usual + 1)
    for j in np.flatnonzero(longest >= fewest):
        others = (counts.sum() - counts[j] + 1) / (seen.sum() - seen[j] + 2)
        ends = np.flatnonzero((lengths[:, j] >= fewest) & ~np.append(ties[1:, j], False))
        for end in ends:
            run = lengths[end, j]
            rate = (counts[j] - run + th.PRIOR_CHANGES * others) / (
                seen[j] - run + th.PRIOR_CHANGES
            )
            first = end + 1 - run  # the value that is repeated is real, unless it is zero
            elsewhere = np.sum(values[:, j] == values[first, j]) - run - 1
            rate = max(rate, elsewhere / max(seen[j] - run, 1))
            if seen.sum() * rate**run < th.RUNS_BY_CHANCE:
                marked[first + (values[first, j] != 0) : end + 2, j] = True
    return marked


def run_kind(run: Array) -> tuple[Kind, str]:
    """Return the kind and the size of a fault whose cells `stuck_cells` marked."""
    if not run.any():
        return "zero", ""
    return ("spike", "negative") if len(run) == 1 or np.ptp(run) else ("stuck", "")


def _unlikely_zeros(values: Array) -> BoolArray:
    """Mark values up to zero in a series that otherwise stays far above it, as most units do."""
    zeros = values <= 0
    marked = np.zeros(values.shape, dtype=bool)
    having = np.flatnonzero(zeros.any(axis=0))
    if len(having) <= max(1, (1 - th.USUAL_QUANTILE) * values.shape[1]):
        for j in having:
            rest = values[values[:, j] > 0, j]
            if len(rest) >= th.FEWEST_PERIODS and rest.min() > th.FAR_FROM_ZERO * np.median(rest):
                steady = np.median(rest) > th.STEPS_FROM_ZERO * np.abs(np.diff(rest)).mean()
                marked[:, j] = zeros[:, j] & steady
    return marked
