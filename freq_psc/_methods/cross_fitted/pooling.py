"""Step 4: one set of weights from a target's fits.

The fits share their data, so the pooled weights have the mean of their means and the mean of their
covariances. A control's weight is zero in the fits where it is a proxy.
"""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array
from freq_psc._methods.cross_fitted.ridge_gmm import RidgeFits
from freq_psc._methods.cross_fitted.splits import Halves


@dataclass(frozen=True, eq=False)
class PooledFits:
    """Each target's weights under each prior.

    Attributes
    ----------
    selection : ndarray, shape (targets, fits, n, controls)
        Moves each fit's donors to their places among the controls.
    alpha : ndarray, shape (targets, priors, controls)
    """

    halves: Halves
    fits: RidgeFits
    selection: Array
    alpha: Array

    def covariance(self, by_prior: Array) -> Array:
        """Average alpha's covariance with weights of shape (targets, priors)."""
        each = self.fits.S - self.fits.R.mT @ self.fits.R
        mixed = np.einsum("up,ufpij->ufij", by_prior, each)
        return (self.selection.mT @ mixed @ self.selection).mean(axis=1)


def pool(halves: Halves, fits: RidgeFits, count: int) -> PooledFits:
    """Pool each target's fits, whose donors are among `count` controls."""
    selection = np.eye(count + 1, count)[halves.donors]
    return PooledFits(halves, fits, selection, (fits.alpha @ selection).mean(axis=1))
