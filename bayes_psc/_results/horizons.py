"""Errors over the post periods that are calibrated by horizon, and agree with each draw's trend."""

import numpy as np

from freq_psc._common.linalg import whitener
from freq_psc._common.types import Array
from freq_psc.seam import Estimate, PlaceboErrors, effect_gradient, effect_path


def realised_effects(
    estimate: Estimate,
    placebos: PlaceboErrors,
    trend: Array,
    kappa: Array,
    rng: np.random.Generator,
) -> Array:
    """Return draws of the outcome less its untreated value, shape (draws, post periods).

    Each is the drawn trend, plus what the trend leaves of the observed gap less an error. So it
    follows an effect of any shape, and still averages to the same draw's `att`.

    Parameters
    ----------
    trend : ndarray, shape (draws, post periods)
        The effect that each draw of theta gives.
    kappa : ndarray, shape (draws,)
        Each draw's factor in the law of the average's error. The same quantile of each period's
        own law scales that period's error.
    """
    form, data, after = estimate.form, estimate.data, slice(estimate.panel.n_pre, None)
    basis, contrasts = _projection(estimate)
    if basis.shape[1] == len(basis):
        return trend
    forecast = estimate.forecast
    factors = placebos.period_factors(forecast.period_sd)
    kappa_grid = estimate.noise_law.factors
    nearest = np.abs(np.log(kappa[:, None] / kappa_grid)).argmin(axis=1)
    unscaled = forecast.draw(len(trend), rng)
    implied = (effect_path(form, data, estimate.theta)[after] - trend) @ contrasts

    errors = np.empty_like(trend)
    for point in np.unique(nearest):
        rows, scaled = nearest == point, unscaled * factors[point]
        projected = scaled @ contrasts
        gain = np.linalg.lstsq(projected, scaled)[0]  # Matheron's rule, with the draws' covariance
        errors[rows] = scaled[rows] + (implied[rows] - projected[rows]) @ gain
    rest = estimate.residuals[after] - errors
    return trend + rest - rest @ contrasts @ basis.T


def _projection(estimate: Estimate) -> tuple[Array, Array]:
    """Return a basis of the trend's paths, and the contrasts that give a path's coefficients."""
    after = slice(estimate.panel.n_pre, None)
    paths = effect_gradient(estimate.form, estimate.data, estimate.theta)[
        after, estimate.form.trend
    ]
    weights = estimate.averaging[after, None]
    basis = paths @ whitener(paths * np.sqrt(weights))
    return basis, basis * weights
