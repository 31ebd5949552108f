"""Persistent noise in O(T): its restricted likelihood, its projections and draws of it.

With L the AR(1) filter, the noise's covariance is R = L^-1 M L^-T, where M = (shock variances)
+ (1 - s) L L' is tridiagonal, also across gaps in time. So one banded solve serves a whole batch
of grid points, and no T x T matrix is formed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs, dtbtrs

from freq_psc._common.types import Array, IntArray

ONSET_PERIODS = 3  # a judgement: with a sudden onset, an abrupt effect would pass for a shock
_BATCH_CELLS = 2_000_000  # 16 MB an array


@dataclass(frozen=True, eq=False)
class Clock:
    """Each period's place in time, and how far the post-period shocks have set in, from 0 to 1."""

    steps: IntArray
    onset: Array

    @staticmethod
    def of(steps: IntArray, n_pre: int) -> "Clock":
        return Clock(steps, np.clip((steps - steps[n_pre - 1]) / ONSET_PERIODS, 0, 1))

    def decay(self, rho: Array) -> Array:
        """How much of the last period's noise reaches each period, shape (points, T)."""
        gaps, where = np.unique(np.diff(self.steps), return_inverse=True)
        return np.column_stack([np.zeros(len(rho)), (rho[:, None] ** gaps)[:, where]])

    def shocks(self, decay: Array, share: Array, kappa: Array) -> Array:
        """The variance of each period's shock, shape (points, T)."""
        return share[:, None] * (1 - decay**2) * (1 + (kappa[:, None] ** 2 - 1) * self.onset)

    def restricted_fit(self, basis: Array, residuals: Array, points: Array) -> tuple[Array, Array]:
        """Return each point's log restricted likelihood and its estimate of sigma^2.

        Parameters
        ----------
        basis : ndarray, shape (T, rank)
            Orthonormal columns, which are projected out.
        points : ndarray, shape (3, points)
            rho, s and kappa.
        """
        columns = np.vstack([basis.T, residuals])
        batches = min(points.shape[1], -(-points.shape[1] * columns.size // _BATCH_CELLS))
        parts = [_batch(self, columns, *part) for part in np.array_split(points, batches, axis=1)]
        log_det, squares = np.concatenate(parts, axis=1)
        dof = len(residuals) - basis.shape[1]
        return -0.5 * (log_det + dof * np.log(squares)), squares / dof

    def last_state(self, residuals: Array, points: Array) -> Array:
        """Return each point's expectation of the last period's AR part, given the residuals."""
        solved = _solve(self, residuals[None], *points)[1]
        return residuals[-1] - (1 - points[1]) * solved[0, :, -1]

    def projected_covariance(self, basis: Array, points: Array) -> Array:
        """Return basis' R basis for each point (rho, s, kappa), shape (points, rank, rank)."""
        rho, share, kappa = points[:, :, None, None]
        values, which = np.unique(rho.ravel(), return_inverse=True)
        sides = []
        for decay in self.decay(values):
            filtered, _ = dtbtrs(np.array([-decay, np.ones(len(decay))]), basis, uplo="U")
            filtered *= np.sqrt(1 - decay**2)[:, None]
            sides.append([(filtered.T * part) @ filtered for part in (1 - self.onset, self.onset)])
        before, after = np.array(sides).transpose(1, 0, 2, 3)
        return share * (before[which] + kappa**2 * after[which]) + (1 - share) * (basis.T @ basis)

    def draw_noise(self, points: Array, rng: np.random.Generator) -> Array:
        """Draw one path for each point (rho, s, kappa), with sigma = 1. Shape (points, T)."""
        rho, share, kappa = points
        decay = self.decay(rho)
        paths = np.sqrt(self.shocks(decay, share, kappa)) * rng.standard_normal(decay.shape)
        for t in range(1, paths.shape[1]):
            paths[:, t] += decay[:, t] * paths[:, t - 1]
        return paths + np.sqrt(1 - share)[:, None] * rng.standard_normal(decay.shape)


def _solve(
    clock: Clock, columns: Array, rho: Array, share: Array, kappa: Array
) -> tuple[Array, Array, Array]:
    """Return L x and M^-1 L x, each of shape (columns, points, T), and each log det M."""
    decay, white = clock.decay(rho), 1 - share[:, None]
    diagonal = clock.shocks(decay, share, kappa) + white * (1 + decay**2)
    # Each point's first decay is zero, which keeps the stacked blocks apart.
    pivots, multipliers, _ = dpttrf(diagonal.ravel(), (-white * decay).ravel()[1:])
    filtered = columns[:, None] - decay * np.roll(columns, 1, axis=1)[:, None]
    solved, _ = dpttrs(pivots, multipliers, filtered.reshape(len(columns), -1).T)
    return filtered, solved.T.reshape(filtered.shape), np.log(pivots).reshape(decay.shape).sum(1)


def _batch(clock: Clock, columns: Array, rho: Array, share: Array, kappa: Array) -> Array:
    filtered, solved, log_det = _solve(clock, columns, rho, share, kappa)
    gram = filtered.transpose(1, 0, 2) @ solved.transpose(1, 2, 0)
    roots = np.einsum("kii->ki", np.linalg.cholesky(gram))
    log_det = log_det + 2 * np.log(roots[:, :-1]).sum(1)
    return np.array([log_det, roots[:, -1] ** 2])
