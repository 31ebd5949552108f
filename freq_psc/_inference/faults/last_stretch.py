"""Whether the gap that is carried forward opened only in the last pre periods.

A unit is often treated after a bad spell (Ashenfelter 1978, "Estimating the effect of training
programs on earnings"), or after an earlier campaign. The pre periods cannot tell whether such a
gap will last, so the check warns and changes nothing.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from freq_psc._common.errors import listing
from freq_psc._common.types import Array
from freq_psc._display.rounding import significant
from freq_psc._inference.faults import thresholds as th
from freq_psc._inference.faults import wording
from freq_psc._inference.faults.residuals import robust_sd
from freq_psc._inference.faults.search import is_logged
from freq_psc._inference.faults.shifts import shift_statistics
from freq_psc._inference.flags import Check, FaultRow, Flag
from freq_psc._panel.panel import Panel


class Effect(NamedTuple):
    """`att`, half the width of its 95% interval, and its derivative in each treated outcome."""

    att: float
    half_width: float
    slopes: Array


def last_stretch_checks(panel: Panel, gaps: Array, effect: Effect) -> list[Check]:
    """Test the gap for a late shift, and work out how far that shift moves the estimate.

    `gaps` has shape (T0, 1 + placebos), with the treated unit's first. Where the placebos' gaps
    shift in a period too, the treated unit's shift counts for less.
    """
    n_pre = panel.n_pre
    if n_pre < th.FEWEST_PERIODS or not effect.half_width > 0:
        return []
    changes = np.diff(gaps, axis=0)
    sd = robust_sd(changes) * np.sqrt(np.diff(panel.steps[:n_pre]))[:, None]
    shifts = shift_statistics(changes / sd)
    usual = np.quantile(shifts.t[:, 1:], th.USUAL_QUANTILE, axis=1)
    t = shifts.t[:, 0] / np.maximum(usual / ndtri((1 + th.USUAL_QUANTILE) / 2), 1)
    size = shifts.size[:, 0] * sd[:, 0]
    moved = size * np.cumsum(effect.slopes[n_pre - 1 : 0 : -1])[::-1]

    decides = abs(effect.att) > effect.half_width
    decides &= np.abs(effect.att - moved) < effect.half_width
    threshold = np.where(decides, th.STRETCH_DECIDES, th.STRETCH_MATTERS)
    longest = max(th.SHORTEST_STRETCH, int(th.LAST_STRETCH * n_pre))
    recent = np.arange(1, n_pre) >= n_pre - longest
    flagged = recent & (t * np.abs(moved) > threshold * effect.half_width)
    if not flagged.any():
        return []

    change = int(np.argmax(t * flagged))
    first, last, shift = change + 1, n_pre - 1, size[change]
    # The shift may be the end of an episode, such as a campaign that stopped a little earlier.
    ratios = -size[:change] / shift
    opens = (ratios > th.UNDONE_WITHIN) & (ratios < 1 / th.UNDONE_WITHIN)
    opens &= (t[:change] > th.STANDS_OUT) & (np.arange(change) >= change - longest)
    if opens.any():
        first, last, shift = int(np.argmax(t[:change] * opens)) + 1, change, -shift

    def amount(value: float) -> str:
        return f"{significant(100 * abs(value))}%" if is_logged(panel) else significant(abs(value))

    words = f"{amount(shift)} {'higher' if shift > 0 else 'lower'}"
    rests = f"; taking it as lasting {'adds' if moved[change] > 0 else 'takes'} about "
    rests += f"{amount(moved[change])} {'to' if moved[change] > 0 else 'from'} the effect"
    flag = Flag(
        "unusual_last_stretch",
        f"Beside the controls, {listing([panel.treated])} is unusually "
        f"{'high' if shift > 0 else 'low'} {wording.span(panel, first, last)}, just before the "
        "start. The fit cannot tell whether that would have lasted.",
        f"the gap is {words} than before{rests * (last == n_pre - 1)}",
        "If it was a passing dip, a glitch or an earlier campaign, skip those periods.",
        wording.skipping(panel, [(first, last)]),
    )
    row = FaultRow(panel.treated, "unusual last stretch", *panel.time[[first, last]], words, "none")
    return [Check("last pre periods", float(t[change]), math.nan, True, flag, (row,))]
