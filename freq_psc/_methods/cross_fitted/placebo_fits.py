"""Step 7: the placebos' estimates, and the errors from which the noise's law is learned.

In-space placebos are those of Abadie, Diamond and Hainmueller (2010), "Synthetic control methods
for comparative case studies". `freq_psc._placebo.law` turns their errors into an interval.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from freq_psc._common.types import Array, BoolArray, IntArray
from freq_psc._methods.cross_fitted import kalman
from freq_psc._methods.cross_fitted.controls import IndexedControls
from freq_psc._methods.cross_fitted.model_average import ModelAverage
from freq_psc._methods.cross_fitted.scaling import Scaling
from freq_psc._noise.forecast import Innovations
from freq_psc._panel.panel import Panel
from freq_psc._placebo.donor_pool import DonorPool
from freq_psc._placebo.fits import own_size
from freq_psc._placebo.group_placebos import matched_to_group, with_room_for_groups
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
    ess_share : float
        The placebos' effective sample size over their number.
    """

    pool: DonorPool
    groups: IntArray
    barred: BoolArray
    series: Array
    sizes: Array
    ess_share: float


def choose_placebos(panel: Panel, scaling: Scaling, distinct: Array) -> PlaceboUnits:
    """Choose among the distinct controls, of shape (T, members)."""
    pool = DonorPool(panel, tuple(panel.donors[j] for j in scaling.representatives), distinct)
    pool = with_room_for_groups(pool)
    groups, series = pool.placebos(MOST_COSTLY_PLACEBOS)
    indexed, sizes = scaling.index(series, panel.n_pre, pool.weights.sum())
    return PlaceboUnits(pool, groups, pool.barred(groups), indexed, sizes, pool.ess_share(groups))


@dataclass(frozen=True, eq=False)
class PlaceboFits:
    """Each placebo's model-averaged normal estimate, on the scale of the indexed series.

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
    def sizes(self) -> Array:
        """What each placebo was divided by."""
        return self.units.sizes

    @property
    def response(self) -> Array:
        """Times an estimate, this is the counterfactual. Shape (post periods, entries)."""
        return self.controls.response

    @property
    def gaps(self) -> Array:
        """What the weights and the gap's season leave in the pre periods, shape (placebos, T0)."""
        controls, before = self.controls, self.units.series[: self.controls.n_pre].T
        count, phases = controls.series.shape[1], controls.season.phases[: controls.n_pre]
        seasonal = self.mean[:, count + len(kalman.DECAYS) :] @ phases.T
        return before - self.mean[:, :count] @ controls.before.T - seasonal

    @cached_property
    def _noises(self) -> list[Innovations]:
        """Each model's noise after the start, for an innovation variance of one."""
        models = np.eye(self.average.variances.shape[1])
        return [kalman.innovations(self.controls.horizons, row) for row in models]

    def att_sd(self, covariance: Array, variances: Array) -> Array:
        """Return the model's standard deviation of `att`, from those fields of a `ModelAverage`."""
        row, contrast = self.contrast @ self.response, self.contrast[:, None]
        of_noise = [np.sum(noise.cov_factor(contrast) ** 2) for noise in self._noises]
        return np.sqrt(np.maximum(covariance @ row @ row, 0) + variances @ np.array(of_noise))

    def errors(self) -> PlaceboErrors:
        """Return the errors and their model standard deviations, at the treated unit's size."""
        average, response, size = self.average, self.response, self.treated_size
        units, pool = self.units, self.units.pool
        before, after = np.vsplit(units.series, [self.controls.n_pre])
        paths = after.T - average.mean @ response.T
        of_estimate = [np.vecdot(response @ one, response) for one in average.covariance]
        of_noise = average.variances @ np.array([noise.variances for noise in self._noises])
        errors = PlaceboErrors(
            tuple(map(pool.label, units.groups)),
            paths @ self.contrast * size,
            self.att_sd(average.covariance, average.variances) * size,
            paths * size,
            np.sqrt(np.maximum(of_estimate, 0) + of_noise) * size,
            typical_change(before) * size,
            own_size(pool.panel),
            units.ess_share,
            tuple(map(pool.members, units.groups)),
        )
        return matched_to_group(errors, pool)
