"""Each target's estimate under every prior and noise setting, and their weighted average.

A target's fits share their data, so an estimate has the mean of their means and the mean of their
covariances. Its entries are the controls' weights, and then the gap's level and states in the last
pre period, one for each of `DECAYS`.
"""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array, IntArray
from freq_psc._methods.cross_fitted import model_average
from freq_psc._methods.cross_fitted.kalman import Filters
from freq_psc._methods.cross_fitted.ridge_gmm import Solved, solve
from freq_psc._methods.cross_fitted.splits import Halves, split


@dataclass(frozen=True, eq=False)
class Averaged:
    """The estimates, on the scale of the indexed series.

    Attributes
    ----------
    mean : ndarray, shape (targets, entries)
    covariance : ndarray, shape (targets, entries, entries)
    masses, variances : ndarray, shape (targets, settings)
        Each noise setting's mass, and that times its noise's new variance.
    """

    mean: Array
    covariance: Array
    masses: Array
    variances: Array


@dataclass(frozen=True, eq=False)
class Candidates:
    """What the pre periods say.

    Attributes
    ----------
    placing : ndarray, shape (targets, fits, n, controls)
        Moves each fit's donors to their places among the controls.
    weights : ndarray, shape (targets, priors, controls)
    filtered : ndarray, shape (targets, priors, settings, len(DECAYS))
        The level and states of the gap that those weights leave.
    of_controls : ndarray, shape (settings, len(DECAYS), controls)
        The same of each control.
    variances, own_evidence : ndarray, shape (targets, priors, settings)
    """

    halves: Halves
    solved: Solved
    filters: Filters
    placing: Array
    weights: Array
    filtered: Array
    of_controls: Array
    variances: Array
    own_evidence: Array

    @staticmethod
    def fit(
        targets: Array, controls: Array, barred: IntArray, filters: Filters, splits: int
    ) -> "Candidates":
        """Fit centred pre periods of shapes (T0, targets) and (T0, controls). See `split`."""
        periods, count = controls.shape
        series = np.column_stack([controls, np.zeros(periods), targets])
        halves = split(series, count, barred, splits)
        solved = solve(series, halves)
        placing = np.eye(count + 1, count)[halves.donors]
        weights = (solved.weights @ placing).mean(axis=1)
        gaps = targets.T[:, None] - weights @ controls.T

        squares = filters.squares(np.ascontiguousarray(gaps.reshape(-1, periods).T))
        floor = 1e-24 * np.sum(targets**2, axis=0)[:, None, None]
        squares = squares.reshape(*weights.shape[:2], -1) + floor
        misfit = (periods - 1) * np.log(squares) + np.log(filters.variances).sum(axis=0)
        over_white = (misfit[..., :1] - misfit) / 2
        return Candidates(
            halves,
            solved,
            filters,
            placing,
            weights,
            np.tensordot(gaps, filters.slopes, axes=(2, 2)),
            filters.slopes @ controls,
            squares / solved.spare.mean(axis=1)[..., None],
            model_average.own_evidence(solved.log_likelihood.mean(axis=1), over_white, periods),
        )

    def forecasts(self, response: Array) -> Array:
        """Return one row of response, shape (entries,), times every candidate."""
        count = self.weights.shape[-1]
        return (self.weights @ response[:count])[..., None] + self.filtered @ response[count:]

    def average(self, masses: Array) -> Averaged:
        """Average with `masses` of shape (targets, priors, settings)."""
        by_prior, by_setting = masses.sum(axis=2), masses.sum(axis=1)
        weights = np.einsum("up,upc->uc", by_prior, self.weights)
        mean = np.hstack([weights, np.einsum("upg,upge->ue", masses, self.filtered)])
        variances = (masses * self.variances).sum(axis=1)

        learned = self.solved.learned
        each = self.halves.prior_covariance - learned.mT @ learned
        mixed = np.einsum("up,ufpij->ufij", by_prior, each)
        spread = (self.placing.mT @ mixed @ self.placing).mean(axis=1)

        # The level and states are the target's less the donors', so they share the weights' error.
        shared = by_setting[..., None, None] * self.of_controls @ spread[:, None]
        corner = (shared @ self.of_controls.mT).sum(axis=1)
        corner += np.tensordot(variances, self.filters.covariance, axes=1)
        cross = -shared.sum(axis=1)
        covariance = np.block([[spread, cross.mT], [cross, corner]])
        return Averaged(mean, covariance, by_setting, variances)
