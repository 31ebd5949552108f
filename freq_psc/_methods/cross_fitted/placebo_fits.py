"""The whole estimator: first the placebos, from the controls alone, and then the treated unit.

All series are indexed, and centred on their pre periods.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from freq_psc._common.types import Array, IntArray
from freq_psc._methods.cross_fitted import model_average
from freq_psc._methods.cross_fitted.candidates import Averaged, Candidates
from freq_psc._methods.cross_fitted.influence import Influence, differentiate
from freq_psc._methods.cross_fitted.kalman import DECAYS, WHITE, Filters, fresh_shocks
from freq_psc._noise.forecast import Innovations
from freq_psc._placebo.law import typical_change

FEWEST_CONTROLS = 3  # a placebo, with a donor and a proxy
FEWEST_PERIODS = 3  # the level, one moment and sigma
SPLITS, PLACEBO_SPLITS = 3, 1  # more splits steady the weights, but hardly change the error


@dataclass(frozen=True, eq=False)
class Controls:
    """The controls' series of shape (T, controls), and their periods' steps."""

    series: Array
    steps: IntArray
    n_pre: int

    @property
    def before(self) -> Array:
        return self.series[: self.n_pre]

    @property
    def horizons(self) -> IntArray:
        """Steps since the last pre period."""
        return self.steps[self.n_pre :] - self.steps[self.n_pre - 1]

    @cached_property
    def response(self) -> Array:
        """Times an estimate, this is the counterfactual. Shape (post periods, entries)."""
        return np.hstack([self.series[self.n_pre :], DECAYS ** self.horizons[:, None]])

    @cached_property
    def filters(self) -> Filters:
        return Filters.over(self.steps[: self.n_pre])

    def innovations(self, variances: Array) -> Innovations:
        """Return the noise after the start, from one row of `Averaged.variances`."""
        shocks = variances @ fresh_shocks(self.horizons)
        return Innovations(self.horizons, DECAYS, shocks, float(variances @ WHITE))


@dataclass(frozen=True, eq=False)
class Placebos:
    """What the pretended units' fits missed by, and expected to.

    Attributes
    ----------
    errors, period_sd : ndarray, shape (placebos, post periods)
    contrast_sd : ndarray, shape (placebos,)
    evidence : ndarray, shape (priors, settings)
        The log weight that these errors give each candidate.
    """

    errors: Array
    period_sd: Array
    contrast_sd: Array
    evidence: Array


@dataclass(frozen=True, eq=False)
class CrossFit:
    """The treated unit's estimate and its influence."""

    controls: Controls
    own: Averaged
    influence: Influence


def fit_placebos(controls: Controls, series: Array, members: IntArray, contrast: Array) -> Placebos:
    """Fit each placebo from the controls that are not among its members.

    Parameters
    ----------
    series : ndarray, shape (T, placebos)
    members : ndarray, shape (placebos, members)
    contrast : ndarray, shape (post periods,)
        What turns a path into `att`.
    """
    before, after, response = *np.vsplit(series, [controls.n_pre]), controls.response
    found = Candidates.fit(before, controls.before, members, controls.filters, PLACEBO_SPLITS)
    errors = after.mean(axis=0)[:, None, None] - found.forecasts(response.mean(axis=0))
    evidence, of_others = model_average.placebo_evidence(
        errors / typical_change(before)[:, None, None]
    )
    averaged = found.average(model_average.masses(found.own_evidence, of_others))

    alone = [controls.innovations(row) for row in np.eye(len(WHITE))]

    def sd(rows: Array, fresh: ArrayLike) -> Array:
        carried = [np.vecdot(rows @ covariance, rows) for covariance in averaged.covariance]
        return np.sqrt(np.maximum(carried, 0) + averaged.variances @ np.array(fresh))

    return Placebos(
        after.T - averaged.mean @ response.T,
        sd(response, [noise.variances for noise in alone]),
        sd(
            contrast @ response,
            [np.sum(noise.cov_factor(contrast[:, None]) ** 2) for noise in alone],
        ),
        evidence,
    )


def fit_treated(controls: Controls, before: Array, placebos: Placebos) -> CrossFit:
    """Fit the treated unit's pre periods, of shape (T0, 1). Its post periods play no part."""
    nobody = np.zeros((1, 0), dtype=np.int64)
    found = Candidates.fit(before, controls.before, nobody, controls.filters, SPLITS)
    masses = model_average.masses(found.own_evidence, placebos.evidence)
    return CrossFit(
        controls, found.average(masses), differentiate(controls.before, found, masses[0])
    )
