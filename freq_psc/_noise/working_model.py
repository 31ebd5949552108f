"""The working model for any estimator: AR(1) plus white noise, learned before the start."""

import numpy as np

from freq_psc._common.linalg import rms, span
from freq_psc._common.types import Array, IntArray
from freq_psc._noise.forecast import Forecast, Innovations, noise_root
from freq_psc._noise.noise_prior import WORKING_NOISE
from freq_psc._noise.persistent import Clock

_FEWEST_DOF = 2  # of the restricted likelihood: one for the scale, and one for the memory


def working_forecast(
    steps: IntArray, residuals: Array, influence: Array, slopes: Array, extra_factor: Array | None
) -> Forecast:
    """Carry the pre periods' noise through an estimate whose error is H'r.

    The estimate takes no account of a gap that is open at the start. So the part of that gap which
    the noise's persistence carries on counts as a further error.

    Parameters
    ----------
    residuals : ndarray, shape (pre periods,)
    influence, slopes : ndarray, shape (T, parameters)
        H, and the counterfactual's derivative in theta.
    extra_factor : ndarray, shape (rows, parameters), optional
        A root of theta's further covariance.
    """
    n_pre = len(residuals)
    before = Clock(steps[:n_pre], np.zeros(n_pre))
    grid = _learn(before, influence[:n_pre], residuals)
    rho, which = np.unique(grid[0], return_inverse=True)
    share, variance = grid[1], grid[3] * grid[2] ** 2
    persistent, white = np.bincount(which, variance * share), float(variance @ (1 - share))
    open_gap = np.bincount(which, grid[3] * before.last_state(residuals, WORKING_NOISE.points[:3]))

    def carried(columns: Array) -> Array:
        decay = Clock(steps[: len(columns)], np.zeros(len(columns))).decay(rho)
        sizes = np.sqrt(persistent[:, None] * (1 - decay**2))
        factor = noise_root(decay, sizes, white, columns)
        return factor if extra_factor is None else np.vstack([factor, extra_factor])

    lags = steps[n_pre - 1] - before.steps
    with_states = persistent[:, None] * (rho[:, None] ** lags @ influence[:n_pre])
    early = carried(influence[:n_pre])
    states = np.diag(persistent) + np.outer(open_gap, open_gap)
    state_cov = np.block([[early.T @ early, with_states.T], [with_states, states]])
    horizons = steps[n_pre:] - steps[n_pre - 1]
    fading = rho ** horizons[:, None]
    cov_factor = np.vstack([carried(influence), fading @ open_gap @ influence[n_pre:]])
    innovations = Innovations(horizons, rho, persistent * (1 - rho**2), white)
    return Forecast(cov_factor, state_cov, np.hstack([-slopes[n_pre:], fading]), innovations, grid)


def _learn(clock: Clock, influence: Array, residuals: Array) -> Array:
    """Weight the grid by restricted likelihood. Return rows of rho, s, sigma and probability."""
    points, size = WORKING_NOISE.points, float(rms(residuals))
    basis = span(influence)
    if basis.shape[1] > len(residuals) - _FEWEST_DOF:
        basis = basis[:, :0]
    log_likelihood, variances = clock.restricted_fit(basis, residuals / size, points[:3])
    log_posterior = log_likelihood + points[3]
    posterior = np.exp(log_posterior - log_posterior.max())
    return np.array([points[0], points[1], size * np.sqrt(variances), posterior / posterior.sum()])
