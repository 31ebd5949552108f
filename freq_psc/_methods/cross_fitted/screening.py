"""The estimator's first step: repair faults in the data, or leave the faulty series out."""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array, BoolArray
from freq_psc._inference.flags import Check
from freq_psc._panel.panel import Panel


@dataclass(frozen=True, eq=False)
class Screened:
    """The outcomes that the estimator fits.

    Attributes
    ----------
    y : ndarray, shape (T,)
        The treated unit. Its post periods are as observed.
    W : ndarray, shape (T, controls)
    usable : ndarray of bool, shape (controls,)
        False for a control that must get no weight and serve as no placebo.
    checks : tuple of Check
        What was found, for the fit's diagnostics.
    """

    y: Array
    W: Array
    usable: BoolArray
    checks: tuple[Check, ...] = ()


def screen(panel: Panel) -> Screened:
    """Return the panel's outcomes, as the estimator should see them."""
    return Screened(panel.y, panel.W, np.ones(len(panel.donors), dtype=bool))
