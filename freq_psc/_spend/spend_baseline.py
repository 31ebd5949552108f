"""The spend that the treated markets would have had without the test.

Spend is set by people. It is often zero, constant or an exact multiple of another market's, and
then no proximal moment is defined. So it has a counterfactual of its own, in one of three forms:

- Flat: the treated markets' spend was flat up to the start, and the controls whose spend was flat
  too kept it so. The baseline is that level, and has no error.
- Hold-back: those controls changed their spend at the start, as when a channel is launched in all
  markets but the treated ones. The baseline changes with theirs, in proportion to size.
- Varying: synthetic difference in differences (SDID), on spend over its pre-period mean.

References
----------
Kerman, Wang and Vaver (2017), "Estimating ad effectiveness using geo experiments in a time-based
regression framework", for spend against its own counterfactual. Arkhangelsky, Athey, Hirshberg,
Imbens and Wager (2021), "Synthetic difference-in-differences".
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from freq_psc._baselines.sdid import fit_sdid
from freq_psc._common.types import Array, BoolArray, IntArray

Form = Literal["flat", "hold-back", "varying"]

ROUNDING = 1e-9  # of a series' size
# Spend counts as flat if it was so for a test's length and for this share of the pre periods. A
# judgement: an earlier campaign should not set the baseline, and a week's pause should not either.
_FLAT_SHARE = 0.25
_MOST_PEERS = 120  # the nearest in size; a bound on cost, since each placebo is one SDID fit


@dataclass(frozen=True, eq=False)
class SpendBaseline:
    """A rule that gives the counterfactual spend of the treated markets, or of a placebo.

    Attributes
    ----------
    spend : ndarray, shape (T, controls)
    sizes : ndarray, shape (controls,)
        What each control's spend is taken to be in proportion to.
    peers : ndarray
        The controls that serve, by position.
    treated_size : float
    """

    form: Form
    n_pre: int
    spend: Array
    sizes: Array
    peers: IntArray
    treated_size: float

    @staticmethod
    def choose(
        treated: Array, controls: Array, n_pre: int, treated_outcome: float, outcomes: Array
    ) -> "SpendBaseline":
        """Choose the form from the pre periods, and from the controls' post periods.

        Parameters
        ----------
        treated, controls : ndarray, shapes (T,) and (T, controls)
            Spend. The treated markets' post periods are not read.
        treated_outcome, outcomes : float and ndarray of shape (controls,)
            Mean outcomes before the start, which stand for size where there was no spend.
        """
        recent = n_pre - min(n_pre, max(len(treated) - n_pre, int(_FLAT_SHARE * n_pre), 3))
        size, sizes = float(treated[:n_pre].mean()), controls[:n_pre].mean(axis=0)
        paused, steady = is_flat(controls[recent:n_pre]), is_flat(controls[:n_pre])
        form: Form = "varying"
        peers = ~steady
        if is_flat(treated[recent:n_pre]) and is_flat(controls[recent:, paused]).all():
            form, peers = "flat", np.zeros_like(steady)
        elif is_flat(treated[:n_pre]):
            form, peers = "hold-back", paused
            if not (size > 0 and (sizes[peers] > 0).all()):
                size, sizes = treated_outcome, outcomes
        size, usable = size or 1.0, np.flatnonzero(peers & (sizes > 0))
        nearest = np.lexsort([sizes[usable], np.abs(np.log(sizes[usable] / size))])
        return SpendBaseline(form, n_pre, controls, sizes, usable[nearest[:_MOST_PEERS]], size)

    def predict(self, series: Array, size: float, barred: IntArray | None = None) -> Array:
        """Return the counterfactual of a series of spend, shape (T,), without `barred` controls."""
        n_pre = self.n_pre
        peers = self.peers if barred is None else self.peers[~np.isin(self.peers, barred)]
        if self.form == "varying" and len(peers):
            indexed = self.spend[:, peers] / self.sizes[peers]
            path = size * fit_sdid(series / size, indexed, n_pre, 1).counterfactual
        elif self.form == "varying":
            path = np.full(len(series), series[:n_pre].mean())
        else:
            path = np.r_[series[:n_pre], np.full(len(series) - n_pre, series[n_pre - 1])]
            if len(peers):
                change = (self.spend[n_pre:, peers] - self.spend[n_pre - 1, peers]).sum(axis=1)
                path[n_pre:] += size * change / self.sizes[peers].sum()
        return np.maximum(path, 0)


def is_flat(series: Array) -> BoolArray:
    """Tell which series, of shape (periods, ...), change by no more than rounding."""
    return np.ptp(series, axis=0) <= ROUNDING * np.abs(series).max(axis=0)
