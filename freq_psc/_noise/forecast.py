"""The errors that a working model of the noise expects, from the pre periods alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtbtrs

from freq_psc._common.linalg import covariance_root
from freq_psc._common.types import Array, IntArray


@dataclass(frozen=True, eq=False)
class Innovations:
    """Noise that arises after the start: white noise plus AR(1) processes that begin at zero.

    A mixture over models of the noise has the second moments of such a sum.

    Attributes
    ----------
    horizons : ndarray, shape (post periods,)
        Steps since the last pre period.
    rho, shocks : ndarray, shape (processes,)
        Each process's coefficient, which may be 1, and the variance of its one-step shocks.
    white : float
        The white noise's variance.
    scales : ndarray, shape (post periods,), optional
        What each period's noise is multiplied by.
    """

    horizons: IntArray
    rho: Array
    shocks: Array
    white: float
    scales: Array | None = None

    @property
    def _scales(self) -> Array:
        count = len(self.horizons)
        return np.ones(count) if self.scales is None else self.scales[:count]

    def _variance_after(self, steps: IntArray) -> Array:
        """Each process's variance so many steps after it was zero, shape (processes, steps)."""
        squared = np.minimum(self.rho**2, 1 - 1e-9)[:, None]
        return self.shocks[:, None] * (1 - squared**steps) / (1 - squared)

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """What each period keeps of the last, and its own shock's size. Shape (processes, T1)."""
        gaps = np.diff(self.horizons, prepend=0)
        decay = self.rho[:, None] ** gaps
        decay[:, 0] = 0
        return decay, np.sqrt(self._variance_after(gaps))

    @property
    def variances(self) -> Array:
        return (self._variance_after(self.horizons).sum(axis=0) + self.white) * self._scales**2

    def cov_factor(self, contrasts: Array) -> Array:
        """Return a root of the covariance of ``noise @ contrasts``, for a shape of (T1, k)."""
        return noise_root(*self._steps, self.white, self._scales[:, None] * contrasts)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw paths, each from one process, with the sum's covariance. Shape (count, T1)."""
        decay, sizes = self._steps
        totals = self._variance_after(self.horizons).mean(axis=1)
        paths = np.zeros((count, len(self.horizons)))
        if totals.sum() > 0:
            shares = totals / totals.sum()
            which = rng.choice(len(shares), count, p=shares)
            paths = sizes[which] / np.sqrt(shares[which, None]) * rng.standard_normal(paths.shape)
            for t in range(1, paths.shape[1]):
                paths[:, t] += decay[which, t] * paths[:, t - 1]
        return (paths + np.sqrt(self.white) * rng.standard_normal(paths.shape)) * self._scales


def noise_root(decay: Array, sizes: Array, white: float, columns: Array) -> Array:
    """Return a root of the covariance of ``u @ columns``, for white noise plus AR(1) processes.

    Each process has u_t = decay_t u_(t-1) + sizes_t N(0, 1), from arrays of shape
    (processes, T) whose first decay is zero. One banded solve serves them all.
    """
    bands = np.array([-decay.ravel(), np.ones(decay.size)])
    filtered, _ = dtbtrs(bands, np.tile(columns, (len(decay), 1)), uplo="U")
    return np.vstack([filtered * sizes.reshape(-1, 1), np.sqrt(white) * columns])


@dataclass(frozen=True, eq=False)
class Forecast:
    """The second moments of theta's error, and of the counterfactual's in each post period.

    The untreated outcome less the counterfactual is ``response @ xi`` plus the innovations, where
    xi holds the errors made by the start: those of the coefficients, and of each process's state.

    Attributes
    ----------
    cov_factor : ndarray, shape (rows, parameters)
        A root of the covariance of theta's error.
    state_cov : ndarray, shape (k, k)
        The covariance of xi.
    response : ndarray, shape (post periods, k)
    grid : ndarray, shape (4, points)
        The working model's posterior: rows of rho, the AR part's share of the variance, sigma in
        the outcome's units, and probability.
    """

    cov_factor: Array
    state_cov: Array
    response: Array
    innovations: Innovations
    grid: Array

    @staticmethod
    def two_stage(
        state_cov: Array,
        response: Array,
        innovations: Innovations,
        grid: Array,
        head: int,
        projection: Array,
    ) -> "Forecast":
        """Build one where xi starts with the errors of theta's `head` coefficients, and the trend
        is ``projection.T @ gap``, for a projection of shape (post periods, terms)."""
        mapping = np.vstack([np.eye(head, len(state_cov)), projection.T @ response])
        fresh = np.linalg.qr(innovations.cov_factor(projection), mode="r")
        carried = covariance_root(state_cov) @ mapping.T
        cov_factor = np.vstack([carried, np.pad(fresh, ((0, 0), (head, 0)))])
        return Forecast(cov_factor, state_cov, response, innovations, grid)

    @cached_property
    def period_sd(self) -> Array:
        """The standard deviation of each post period's error."""
        carried = np.sum(self.response @ self.state_cov * self.response, axis=1)
        return np.sqrt(np.maximum(carried, 0) + self.innovations.variances)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the post periods' errors, shape (count, post periods)."""
        loadings = covariance_root(self.state_cov) @ self.response.T
        carried = rng.standard_normal((count, len(loadings))) @ loadings
        return carried + self.innovations.draw(count, rng)
