"""Each unit's coefficients on its own covariates, from the pre periods.

As in Pesaran's (2006) common correlated effects, summaries of the other controls stand in for the
factors: here the leading principal components of their outcomes and covariates. The standardised
coefficients are then shrunk toward those that are usual among the controls, so that a useless
covariate costs little.
"""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array
from freq_psc._methods.cross_fitted import hyperparameters as hp
from freq_psc._methods.cross_fitted.screening import Screened


@dataclass(frozen=True, eq=False)
class CovariateEffects:
    """The coefficients in the data's units.

    Attributes
    ----------
    coefficients : ndarray, shape (units, covariates)
    covariance, influence : ndarray, shapes (covariates, covariates) and (covariates, T0)
        The first unit's, and the derivative in its outcome with the shrinkage held fixed.
    """

    coefficients: Array
    covariance: Array
    influence: Array


def adjust(screened: Screened, covariates: Array, n_pre: int) -> tuple[Array, CovariateEffects]:
    """Take its covariates' part out of each outcome, which keeps its pre-period mean."""
    outcomes, usable = np.column_stack([screened.y, screened.W]), np.append(True, screened.usable)
    effects = covariate_effects(outcomes[:n_pre, usable], covariates[:n_pre, usable])
    centred = (covariates - covariates[:n_pre].mean(axis=0))[:, usable]
    outcomes[:, usable] -= np.sum(centred * effects.coefficients, axis=2)
    return outcomes, effects


def covariate_effects(outcomes: Array, covariates: Array) -> CovariateEffects:
    """Fit shapes (T0, units) and (T0, units, covariates). The first unit informs no other's."""
    periods, units, count = covariates.shape
    if not count:
        return CovariateEffects(np.zeros((units, 0)), np.zeros((0, 0)), np.zeros((0, periods)))
    values = np.concatenate([outcomes[..., None], covariates], axis=2).transpose(1, 0, 2)
    residuals = _Regressions(values, 0.0).residuals[1:]
    lagged = np.sum(residuals[:, 1:] * residuals[:, :-1], axis=1)
    squares = np.sum(residuals**2, axis=1)
    rho = float(np.clip(np.median(lagged[squares > 0] / squares[squares > 0]), 0, 1))

    fits = _Regressions(values, rho, _Regressions(values, rho).estimates)
    means, variances = _prior(fits)
    precision = fits.x.mT @ fits.x / fits.variance + np.eye(count) / variances[:, None]
    covariance = np.linalg.inv(precision)
    slopes = covariance @ fits.x.mT / fits.variance
    standardised = (slopes @ fits.y + covariance @ (means / variances)[..., None])[..., 0]
    scales = fits.inverse_sizes[:, 1:] * fits.sizes[:, :1]
    on_changes = slopes[0] * fits.inverse_sizes[0, 1:, None]
    return CovariateEffects(
        standardised * scales,
        covariance[0] * np.outer(scales[0], scales[0]),
        np.pad(on_changes, ((0, 0), (1, 0))) - rho * np.pad(on_changes, ((0, 0), (0, 1))),
    )


class _Regressions:
    """Each unit's least squares on standardised quasi-differences, with the factors removed.

    `values` has shape (units, T0, 1 + covariates), with the outcome first. The factors stand out
    better once each outcome loses its covariates' part, by the `pilot` coefficients.
    """

    def __init__(self, values: Array, rho: float, pilot: Array | None = None) -> None:
        changes = values[:, 1:] - rho * values[:, :-1]
        changes -= changes.mean(axis=1, keepdims=True)
        units, rows, width = changes.shape
        self.sizes = changes.std(axis=1)
        moving = self.sizes > 1e-12 * np.abs(values).max(axis=1)
        self.inverse_sizes = moving / np.where(moving, self.sizes, 1)
        changes *= self.inverse_sizes[:, None]

        k = min(hp.MOST_FACTORS, rows // 5, (units - 1) // 2, rows - width - 2)
        sources = changes[1:].copy()
        if pilot is not None:
            sources[..., :1] -= sources[..., 1:] @ pilot[1:, :, None]
            sources[..., :1] /= sources[..., :1].std(axis=1, keepdims=True) + 1e-6
        controls = sources.transpose(1, 0, 2).reshape(rows, -1)
        loadings = np.linalg.svd(controls, full_matrices=False)[2][:k].T
        own_parts = sources @ loadings.reshape(units - 1, width, k)
        factors = controls @ loadings - np.pad(own_parts, ((1, 0), (0, 0), (0, 0)))
        changes -= factors @ (np.linalg.pinv(factors, rcond=1e-8) @ changes)

        self.y, self.x = changes[..., :1], changes[..., 1:]
        inverse = np.linalg.inv(self.x.mT @ self.x + 1e-8 * np.eye(width - 1))
        estimates = inverse @ self.x.mT @ self.y
        self.estimates, self.residuals = estimates[..., 0], (self.y - self.x @ estimates)[..., 0]
        squares = np.sum(self.residuals**2, axis=1)[:, None, None]
        self.variance = squares / (rows - k - width) + 1e-12
        self.errors = np.einsum("uii->ui", inverse * self.variance) + 1e12 * ~moving[:, 1:]
        self.errors += 1e12 * ~moving[:, :1]


def _prior(fits: _Regressions) -> tuple[Array, Array]:
    """Return the prior means and variances, shapes (covariates,) and (units, covariates).

    The controls' marginal likelihood picks the variance. A unit whose own estimate lies over two
    standard deviations from the mean gets a wider one.
    """
    estimates, errors = fits.estimates[1:], fits.errors[1:]
    candidates = (hp.LEAST_COEFFICIENT_SD * 1.5 ** np.arange(10)) ** 2
    weights = 1 / (errors + candidates[:, None, None])
    means = np.sum(weights * estimates, axis=1) / (weights.sum(axis=1) + 1)
    misfit = np.sum(weights * (estimates - means[:, None]) ** 2 - np.log(weights), axis=1)
    best = misfit.argmin(axis=0)
    mean, variance = means[best, np.arange(len(best))], candidates[best]
    excess = (fits.estimates - mean) ** 2 - 4 * (fits.errors + variance)
    return mean, variance + np.maximum(excess, 0)
