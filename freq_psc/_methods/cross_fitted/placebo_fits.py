"""Step 7: the placebos' estimates, and the errors from which the noise's law is learned.

In-space placebos are those of Abadie, Diamond and Hainmueller (2010), "Synthetic control methods
for comparative case studies". `freq_psc._placebo.law` turns their errors into an interval.
"""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array, BoolArray, IntArray, Label
from freq_psc._methods.cross_fitted import kalman
from freq_psc._methods.cross_fitted.controls import IndexedControls
from freq_psc._methods.cross_fitted.model_average import ModelAverage
from freq_psc._methods.cross_fitted.scaling import Scaling
from freq_psc._panel.panel import Panel
from freq_psc._placebo.donor_pool import DonorPool
from freq_psc._placebo.fits import own_size
from freq_psc._placebo.law import typical_change
from freq_psc._placebo.limits import MOST_COSTLY_PLACEBOS
from freq_psc._placebo.placebo_errors import PlaceboErrors


@dataclass(frozen=True, eq=False)
class PlaceboUnits:
    """The controls, or groups of them, that stand in for the treated unit.

    Attributes
    ----------
    pool : DonorPool
        The distinct controls, in the data's units.
    groups : ndarray, shape (placebos, members)
        Positions in the pool.
    barred : ndarray of bool, shape (placebos, controls)
        The controls that may not serve in each placebo's fits.
    series, sizes : ndarray, shapes (T, placebos) and (placebos,)
        The indexed series, and what each was divided by.
    """

    pool: DonorPool
    groups: IntArray
    barred: BoolArray
    series: Array
    sizes: Array

    @property
    def labels(self) -> tuple[Label, ...]:
        return tuple(self.pool.label(group) for group in self.groups)


def choose_placebos(panel: Panel, scaling: Scaling, distinct: Array) -> PlaceboUnits:
    """Choose among the distinct controls, of shape (T, members)."""
    pool = DonorPool(panel, tuple(panel.donors[j] for j in scaling.representatives), distinct)
    groups, series = pool.placebos(MOST_COSTLY_PLACEBOS)
    indexed, sizes = scaling.index(series, panel.n_pre, pool.weights.sum())
    return PlaceboUnits(pool, groups, pool.barred(groups), indexed, sizes)


@dataclass(frozen=True, eq=False)
class PlaceboFits:
    """Each placebo's model-averaged normal estimate, on the scale of the indexed series.

    The first `n_weights` entries are weights, and the rest describe the gap. To see the estimator
    under a further prior on the weights, update `mean` and `covariance` and pass them to `errors`.

    Attributes
    ----------
    contrast : ndarray, shape (post periods,)
        What turns a path into `att`.
    treated_size : float
        What the treated unit was divided by.
    """

    units: PlaceboUnits
    average: ModelAverage
    controls: IndexedControls
    scaling: Scaling
    contrast: Array
    treated_size: float

    @property
    def mean(self) -> Array:
        """Shape (placebos, entries)."""
        return self.average.mean

    @property
    def covariance(self) -> Array:
        """Shape (placebos, entries, entries)."""
        return self.average.covariance

    @property
    def n_weights(self) -> int:
        return self.controls.series.shape[1]

    @property
    def members(self) -> IntArray:
        """The positions of each placebo's own units among the panel's donors."""
        return self.scaling.representatives[self.units.groups]

    @property
    def sizes(self) -> Array:
        """What each placebo was divided by."""
        return self.units.sizes

    @property
    def response(self) -> Array:
        """Times an estimate, this is the counterfactual. Shape (post periods, entries)."""
        return self.controls.response

    @property
    def outcomes(self) -> Array:
        """Shape (placebos, post periods)."""
        return self.units.series[self.controls.n_pre :].T

    @property
    def gaps(self) -> Array:
        """What the weights leave in the pre periods, shape (placebos, T0)."""
        before = self.units.series[: self.controls.n_pre].T
        return before - self.mean[:, : self.n_weights] @ self.controls.before.T

    def to_weights(self, placebo: int) -> Array:
        """Return the map from an estimate to weights in the data's units, (donors, entries)."""
        sizes = self.scaling.sizes(self.units.pool.values[: self.controls.n_pre])
        on_weights = self.scaling.mixing * self.sizes[placebo] / sizes
        return np.pad(on_weights, ((0, 0), (0, self.mean.shape[1] - self.n_weights)))

    def errors(self, mean: Array | None = None, covariance: Array | None = None) -> PlaceboErrors:
        """Return the errors and their model standard deviations, at the treated unit's size."""
        mean = self.mean if mean is None else mean
        covariance = self.covariance if covariance is None else covariance
        response, contrast, size = self.response, self.contrast, self.treated_size
        paths = self.outcomes - mean @ response.T

        # Each model's noise after the start, for an innovation variance of one.
        noises = [
            kalman.innovations(self.controls.horizons, row) for row in np.eye(len(kalman.WHITE))
        ]
        of_periods = [noise.variances for noise in noises]
        of_att = [np.sum(noise.cov_factor(contrast[:, None]) ** 2) for noise in noises]

        def sd(rows: Array, of_noise: Array) -> Array:
            of_estimate = [np.vecdot(rows @ one, rows) for one in covariance]
            return np.sqrt(np.maximum(of_estimate, 0) + self.average.variances @ of_noise)

        return PlaceboErrors(
            self.units.labels,
            paths @ contrast * size,
            sd(contrast @ response, np.array(of_att)) * size,
            paths * size,
            sd(response, np.array(of_periods)) * size,
            typical_change(self.units.series[: self.controls.n_pre]) * size,
            own_size(self.units.pool.panel),
            self.units.pool.ess_share(self.units.groups),
        )
