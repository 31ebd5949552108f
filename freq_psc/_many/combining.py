"""The weighted mean of several units' gaps, and the law of its error. Arrays only."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from freq_psc._common.types import Array, IntArray
from freq_psc._many.unit_errors import Gaps
from freq_psc._placebo.law import ScaleMixture, predictive_law

BLOCK_CELLS = 2_000_000  # periods x fits x points, held at a time
COMMON_SCALE_SHARE = 0.8  # the share of a log factor's variance that all units have in common
_DRAWS = 4000
_NONE = np.zeros(0)
PROBABILITIES = predictive_law(_NONE, _NONE, _NONE, 1.0, 1.0).probabilities


@dataclass(frozen=True, eq=False)
class Combined:
    """Weighted means whose errors are normal, given the component of a scale mixture.

    Attributes
    ----------
    points, means, counts : ndarray, shape (points,)
        `counts` are the units behind each mean.
    scales : ndarray, shape (components, points)
        The standard deviations. The components have the probabilities `PROBABILITIES`.
    correlation : ndarray, shape (points, points)
    """

    points: IntArray
    means: Array
    counts: IntArray
    scales: Array
    correlation: Array

    @property
    def sd(self) -> Array:
        return np.sqrt(PROBABILITIES @ self.scales**2)

    def half_widths(self, level: float) -> Array:
        """Return half of each point's own central interval."""
        laws = [ScaleMixture(scales / scales[-1], PROBABILITIES) for scales in self.scales.T]
        return self.scales[-1] * [law.half_width(level) for law in laws]

    def simultaneous_factor(self, level: float) -> float:
        """Return what to multiply the half widths by, so that they all hold at once."""
        count = len(self.points)
        if count == 1:
            return 1.0
        values, axes = np.linalg.eigh(self.correlation)
        root = axes * np.sqrt(np.maximum(values, 0)) @ axes.T
        root /= np.linalg.norm(root, axis=0)
        errors = np.abs(np.random.default_rng(0).standard_normal((_DRAWS, count)) @ root)
        ratios = self.scales / self.half_widths(level)
        largest = np.array([(errors * ratio).max(axis=1) for ratio in ratios])

        def shortfall(bound: float) -> float:
            return float(PROBABILITIES @ (largest <= bound).mean(axis=1)) - level

        top = float(largest.max())
        return top if shortfall(top) <= 0 else max(1.0, float(brentq(shortfall, 0, top)))


def combine(gaps: Sequence[Gaps], weights: Array, correlations: Sequence[Array]) -> Combined:
    """Average the units at each point that any of them reaches.

    Each point takes the largest variance that any of the `correlations` gives it.

    Parameters
    ----------
    gaps : sequence
        One for each fit. Those of one unit's real and backdated fits have different points.
    weights : ndarray, shape (fits,)
    correlations : sequence of ndarray, shape (fits, fits)
        Of the fits' innovations within one period.
    """
    points = np.unique(np.concatenate([part.points for part in gaps]))
    places = [np.searchsorted(points, part.points) for part in gaps]
    shares = np.zeros((len(weights), len(points)))
    for fit, place in enumerate(places):
        shares[fit, place] = weights[fit]
    shares /= shares.sum(axis=0)

    means, sizes = np.zeros(len(points)), np.zeros(shares.shape)
    log_factors = np.zeros((len(weights), len(PROBABILITIES), len(points)))
    for fit, (part, place) in enumerate(zip(gaps, places, strict=True)):
        size = np.sqrt(PROBABILITIES @ part.factors**2)
        means[place] += shares[fit, place] * part.values
        sizes[fit, place] = shares[fit, place] * size
        log_factors[fit][:, place] = np.log(part.factors / size)

    covariances = np.zeros((len(correlations), len(points), len(points)))
    by_fit = np.zeros(shares.shape)
    for block in _by_period(gaps, places, sizes):
        flat = block.reshape(-1, len(points))
        covariances += [flat.T @ (matrix @ block).reshape(flat.shape) for matrix in correlations]
        by_fit += np.sum(block**2, axis=0)
    variances = np.max([np.diag(covariance) for covariance in covariances], axis=0)
    total = np.sum(covariances, axis=0)
    sds = np.sqrt(np.maximum(np.diag(total), variances))
    correlation = total / np.outer(sds, sds)
    np.fill_diagonal(correlation, 1.0)
    scales = np.sqrt(variances) * _sum_factors(log_factors, by_fit)
    return Combined(points, means, (shares > 0).sum(axis=0), scales, correlation)


def _by_period(gaps: Sequence[Gaps], places: Sequence[IntArray], sizes: Array) -> Iterator[Array]:
    """Yield each innovation's part in each mean, in blocks of shape (periods, fits, points).

    `sizes`, of shape (fits, points), multiplies the fits' own loadings.
    """
    rows = np.unique(np.concatenate([part.rows for part in gaps]))
    step = max(1, BLOCK_CELLS // sizes.size)
    for some in np.split(rows, range(step, len(rows), step)):
        block = np.zeros((len(some), *sizes.shape))
        for fit, (part, place) in enumerate(zip(gaps, places, strict=True)):
            inside = (some[0] <= part.rows) & (part.rows <= some[-1])
            periods = np.searchsorted(some, part.rows[inside])
            block[periods[:, None], fit, place] = part.loadings[:, inside].T
        yield block * sizes


def _sum_factors(log_factors: Array, variances: Array) -> Array:
    """Return the sum's factors, with a mean square of one. Shape (components, points).

    Part of the uncertainty in each unit's scale is its own, and averages out. The sum's tails are
    lighter than one unit's, unless one unit makes up most of the variance.
    """
    shares = variances / variances.sum(axis=0)
    left = np.sqrt(COMMON_SCALE_SHARE + (1 - COMMON_SCALE_SHARE) * np.sum(shares**2, axis=0))
    factors = np.exp(left * np.einsum("urp,up->rp", log_factors, shares))
    return factors / np.sqrt(PROBABILITIES @ factors**2)
