"""The weighted mean of several units' gaps, and the law of its error. Arrays only."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array, BoolArray, IntArray
from freq_psc._many.unit_errors import Gaps
from freq_psc._placebo.law import ScaleMixture
from freq_psc._placebo.placebo_errors import PlaceboErrors

BLOCK_CELLS = 2_000_000  # periods x fits x points, held at a time: 16 MB
PROBABILITIES = PlaceboErrors.prior_law().probabilities  # the same in every law
_DRAWS = 4000  # they give the simultaneous band's factor to about 1%
# So many further units halve the weight of one unit's tails. With 1 / sqrt(m) alone, means of three
# to eight units covered too seldom on the real panels of benchmarks/geo.py.
_HANDFUL = 4
_LEAST_VARIANCE = 1e-12  # as a share of what it was: a guard against rounding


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

    def simultaneous_factors(self, level: float, favoured: BoolArray | None = None) -> Array:
        """Return what to multiply the half widths by, so that they all hold at once.

        This is the sup-t band of Montiel Olea and Plagborg-Møller (2019), "Simultaneous confidence
        bands". The `favoured` points get half of the chance of a miss, if that narrows their band.
        """
        count = len(self.points)
        if count == 1:
            return np.ones(1)
        values, axes = np.linalg.eigh(self.correlation)
        root = axes * np.sqrt(np.maximum(values, 0)) @ axes.T
        root /= np.linalg.norm(root, axis=0)
        errors = np.abs(np.random.default_rng(0).standard_normal((_DRAWS, count)) @ root)
        ratios = self.scales / self.half_widths(level)

        def largest(among: BoolArray) -> Array:
            return np.array([(errors[:, among] * ratio[among]).max(axis=1) for ratio in ratios])

        common = _bound(largest(np.ones(count, dtype=bool)), level)
        if favoured is None or favoured.all() or not favoured.any():
            return np.full(count, common)
        of_favoured = largest(favoured)
        if (narrow := _bound(of_favoured, (1 + level) / 2)) >= common:
            return np.full(count, common)
        wide = _bound(np.where(of_favoured > narrow, np.inf, largest(~favoured)), level)
        return np.where(favoured, narrow, wide)

    def given_last(self, mean: float, sd: float, moving: BoolArray) -> "Combined":
        """Drop the last point, and update the `moving` ones for its having this `mean` and `sd`.

        Each follows by its regression on the last, as if all were normal.
        """
        r, ratio = self.correlation[-1] * moving, sd / self.sd[-1]
        means = self.means + r * self.sd / self.sd[-1] * (mean - self.means[-1])
        covariance = self.correlation - (1 - ratio**2) * np.outer(r, r)
        shrinkage = np.sqrt(np.maximum(np.diag(covariance), _LEAST_VARIANCE))
        correlation = (covariance / np.outer(shrinkage, shrinkage))[:-1, :-1]
        np.fill_diagonal(correlation, 1.0)
        scales = (self.scales * shrinkage)[:, :-1]
        return Combined(self.points[:-1], means[:-1], self.counts[:-1], scales, correlation)


def _bound(largest: Array, level: float) -> float:
    """Return the quantile, and at least one, of draws of shape (components, draws)."""
    weights = np.broadcast_to(PROBABILITIES[:, None], largest.shape)
    return max(1.0, float(np.quantile(largest, level, weights=weights, method="inverted_cdf")))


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
    weight_alone = _weight_of_unit_tails(gaps, places, shares)
    for fit, (part, place) in enumerate(zip(gaps, places, strict=True)):
        alone, in_sum = part.factors
        factors = in_sum * (alone / in_sum) ** weight_alone[place]
        size = np.sqrt(PROBABILITIES @ factors**2)
        means[place] += shares[fit, place] * part.values
        sizes[fit, place] = shares[fit, place] * size
        log_factors[fit][:, place] = np.log(factors / size)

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


def _weight_of_unit_tails(gaps: Sequence[Gaps], places: Sequence[IntArray], shares: Array) -> Array:
    """Return how much of one unit's heavy tails each mean keeps, shape (points,).

    The weight is 1 / sqrt(m), for Kish's effective number m of units. That is the rate at which
    the central limit theorem takes hold (Berry and Esseen). A handful of real units keeps more.
    """
    variances = np.zeros(shares.shape)
    for fit, (part, place) in enumerate(zip(gaps, places, strict=True)):
        variances[fit, place] = PROBABILITIES @ part.factors[0] ** 2 * np.sum(part.loadings**2, 1)
    variances *= shares**2
    m = 1 / np.sum((variances / variances.sum(axis=0)) ** 2, axis=0)
    return np.maximum(m**-0.5, 1 / (1 + ((m - 1) / _HANDFUL) ** 2))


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

    The same controls size every unit's error, so the uncertainty in that size does not average out.
    """
    shares = variances / variances.sum(axis=0)
    factors = np.exp(np.einsum("urp,up->rp", log_factors, shares))
    return factors / np.sqrt(PROBABILITIES @ factors**2)
