"""Penalised GMM for every target, half and prior at once.

With Q an orthonormal basis of the proxies' leading components, the moments are Q'(y - W alpha),
which are given the variance sigma^2 I. With the prior N(m, S), and M = Q'W,

    alpha = m + S M' (M S M' + sigma^2 I)^-1 Q'(y - W m).

One eigendecomposition of M S M' serves every sigma. Below, the leading axes are always
(targets, fits, priors), written (...).
"""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array, IntArray
from freq_psc._methods.cross_fitted.splits import Halves

MOST_COMPONENTS = 20
_ROUNDS = 3  # between the weights and sigma
_FLOOR = 1e-12  # what cross products can resolve, as a share of their size


@dataclass(frozen=True, eq=False)
class Solved:
    """The fits, with the k directions that the moments inform.

    Attributes
    ----------
    weights : ndarray, shape (..., n)
    learned, instruments : ndarray, shape (..., k, n)
        The weights' covariance is the prior's less ``learned.T @ learned``. Their slopes in the
        proxies' cross products with the outcome are ``learned.T @ instruments``.
    variance, spare, log_likelihood : ndarray, shape (...)
        sigma^2, its degrees of freedom, and the working likelihood of the pre periods.
    """

    weights: Array
    learned: Array
    instruments: Array
    variance: Array
    spare: Array
    log_likelihood: Array


def solve(series: Array, halves: Halves) -> Solved:
    """Fit centred pre periods of shape (T0, columns)."""
    periods, gram = len(series), series.T @ series
    target = np.broadcast_to(halves.targets[:, None, None], (*halves.donors.shape[:2], 1))
    both = np.concatenate([halves.donors, target], axis=2)
    mean = halves.prior_mean[:, :, None]
    gap = np.concatenate([-mean, np.ones((*mean.shape[:3], 1))], axis=3)

    # Cross products with the gap at the prior mean.
    among = _block(gram, both, both)
    with_gap = _times(among, gap)
    floor = _FLOOR * among[..., -1, -1]

    basis = _components(gram, halves, periods)
    projected = basis @ _block(gram, halves.proxies, both)
    reach = projected[..., :-1] @ halves.prior_covariance
    strengths, axes = np.linalg.eigh(reach @ projected[..., :-1].mT)
    strengths, directions = np.maximum(strengths, 0), axes.mT @ reach
    moments = _times(axes.mT, _times(projected, gap))

    # The whole residual's sum of squares is quadratic in the steps. It sets sigma.
    at_prior = np.vecdot(gap, with_gap)
    curvature = directions @ among[..., :-1, :-1] @ directions.mT
    pull = _times(directions, with_gap[..., :-1])
    variance = np.maximum(at_prior, floor) / (periods - 1)
    for _ in range(_ROUNDS):
        penalty = variance[..., None]
        gains = 1 / (strengths + penalty)
        steps = gains * moments
        squares = at_prior + np.vecdot(_times(curvature, steps) - 2 * pull, steps)
        squares, spare = np.maximum(squares, floor), periods - 1 - np.vecdot(gains, strengths)
        variance = squares / spare

    penalised = squares + np.vecdot(penalty * steps * strengths, steps)
    complexity = -np.log(penalty * gains).sum(axis=-1)
    roots = np.sqrt(gains)[..., None]
    return Solved(
        mean + _times(directions.mT, steps),
        roots * directions,
        roots * axes.mT @ basis,
        variance,
        spare,
        -((periods - 1) * np.log(penalised) + complexity) / 2,
    )


def _components(gram: Array, halves: Halves, periods: int) -> Array:
    """Return the loadings of the proxies' leading orthonormal components, shape (..., k, n)."""
    k = min(max(2, periods // 3), periods - 2, halves.proxies.shape[-1], MOST_COMPONENTS)
    emphasis = halves.emphasis[:, :, None, :, None]
    among = emphasis * _block(gram, halves.proxies, halves.proxies) * emphasis.mT
    values, vectors = np.linalg.eigh(among)
    norms = np.sqrt(values[..., None, -k:] + _FLOOR * values[..., None, -1:])
    return (emphasis * vectors[..., -k:] / norms).mT


def _block(gram: Array, rows: IntArray, columns: IntArray) -> Array:
    """Gather each fit's cross products, shape (targets, fits, 1, rows, columns)."""
    return gram[rows[:, :, None, :, None], columns[:, :, None, None, :]]


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
