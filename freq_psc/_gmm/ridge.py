"""Ridge-penalised linear moments, by the SVD, and the choice of the penalty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from freq_psc._common.linalg import rms
from freq_psc._common.types import Array, IntArray

_RANK_TOLERANCE = 1e-13  # rounding error only: a small singular value is a large variance
_USUAL_GRID = (-6.0, 2.0)  # of log10(ridge)
_BATCH_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class RidgeProblem:
    """Minimise ``|mean(g * (y - W @ alpha))|^2 + ridge * |alpha|^2``.

    Attributes
    ----------
    y, W, g : ndarray, shapes (periods,), (periods, donors) and (periods, moments)
        `g` includes the weighting's root.
    """

    y: Array
    W: Array
    g: Array

    @cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        left, values, right = np.linalg.svd(self.g.T @ self.W / len(self.y), full_matrices=False)
        keep = values > _RANK_TOLERANCE * values[0]
        return left[:, keep], values[keep], right[keep]

    @property
    def directions(self) -> Array:
        """An orthonormal basis of what the moments determine, shape (donors, rank)."""
        return self._svd[2].T

    def influence(self, ridge: float) -> Array:
        """Return H with ``alpha = H.T @ y``, shape (periods, donors). Zero gives the least norm."""
        left, values, right = self._svd
        return self.g @ (left * values / (values**2 + ridge)) @ right / len(self.y)

    def moment_variance(self, ridge: float) -> float:
        """Return a moment's mean variance under white noise, which is ridge times a prior's."""
        residuals = self.y - self.W @ (self.y @ self.influence(ridge))
        return float(np.mean(residuals**2) * np.mean(self.g**2) / len(self.y))

    @cached_property
    def natural(self) -> float:
        """The ridge of a prior under which the donors' sum has the outcome's size.

        The noise's size depends on the ridge a little, so the two are found in turn.
        """
        prior_variance = float(rms(self.y) ** 2 / np.sum(rms(self.W) ** 2))
        ridge = float(self.y.var() * np.mean(self.g**2)) / len(self.y) / prior_variance
        for _ in range(10):
            ridge = self.moment_variance(ridge) / prior_variance
        return ridge

    def cross_validated(self) -> float:
        """Return the ridge, in half decades, that best predicts each period from the others.

        The usual grid is extended where the data's units put the ridge's effect outside it.
        """
        logs = 2 * np.log10(self._svd[1])
        low, high = min(_USUAL_GRID[0], logs[-1] - 3), max(_USUAL_GRID[1], logs[0] - 1)
        grid = 10 ** (np.arange(np.floor(2 * low), np.ceil(2 * high) + 1) / 2)
        count = len(self.y)
        batches = min(count, 1 + self.g.size * self.W.shape[1] // _BATCH_CELLS)
        losses = sum(self._losses(rows, grid) for rows in np.array_split(np.arange(count), batches))
        return float(grid[np.argmin(losses)])

    def _losses(self, rows: IntArray, grid: Array) -> Array:
        """Return the summed squared errors of predicting these periods, for each ridge."""
        y, donors, g, others = self.y[rows], self.W[rows], self.g[rows], len(self.y) - 1
        slopes = (self.g.T @ self.W - g[:, :, None] * donors[:, None]) / others
        targets = (self.y @ self.g - g * y[:, None]) / others
        left, values, right = np.linalg.svd(slopes, full_matrices=False)
        parts = np.einsum("tmr,tm->tr", left, targets) * np.einsum("trk,tk->tr", right, donors)
        predictions = np.sum(parts * values / (values**2 + grid[:, None, None]), axis=-1)
        return np.sum((y - predictions) ** 2, axis=1)
