"""What the seven steps give, on the scale of the indexed series."""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array
from freq_psc._methods.cross_fitted.model_average import Candidates, ModelAverage
from freq_psc._methods.cross_fitted.placebo_fits import PlaceboFits


@dataclass(frozen=True, eq=False)
class IndexedFit:
    """The treated unit's estimate, and the placebos'.

    Attributes
    ----------
    weights : ndarray, shape (priors, models, shares)
        The treated unit's model weights.
    """

    candidates: Candidates
    weights: Array
    average: ModelAverage
    placebos: PlaceboFits

    def gaps(self, targets: Array, controls: Array) -> Array:
        """Apply each target's donor weights to other series, which have a last axis of k.

        The targets are the treated unit and then the placebos, and the shapes (T, targets, k) and
        (T, controls, k). The result has the first.
        """
        alpha = np.vstack([self.average.mean, self.placebos.mean])[:, : controls.shape[1]]
        return targets - alpha @ controls

    def forecast_errors(self, gaps: Array) -> Array:
        """Return what each target's forecast misses of its `gaps` after the start."""
        controls = self.candidates.controls
        before = gaps[: controls.n_pre].swapaxes(0, 1)
        treated, placebos = self.average.gap_filter, self.placebos.average.gap_filter
        states = np.concatenate([treated.states(before[:1]), placebos.states(before[1:])])
        return gaps[controls.n_pre :] - (controls.state_response @ states).swapaxes(0, 1)
