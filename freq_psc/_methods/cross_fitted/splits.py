"""Halves of the controls that serve as donors and proxies, and the priors on donors' weights."""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array, IntArray
from freq_psc._methods.cross_fitted.scaling import distances, ranking

# Each prior's scale for the weights' contrasts, and for their sum. A sum near one suits most
# panels. A free one follows a shift in the factors that the treated unit feels more than others.
CONTRAST_SD, SUM_SD = np.transpose(
    [(0.05, 0.03), (0.3, 0.1), (1.2, 0.3), (0.15, 1.0), (0.5, 1.0), (1.5, 2.0)]
)
CLOSENESS_POWER = 4  # the prior mean is proportional to this power of the closeness


@dataclass(frozen=True, eq=False)
class Halves:
    """Each target's fits. Positions refer to the series' columns, of which one is all zeros.

    Attributes
    ----------
    targets : ndarray, shape (targets,)
    donors, proxies : ndarray, shape (targets, fits, n)
        The column of zeros fills up the smaller half of an odd count.
    emphasis : ndarray, shape (targets, fits, n)
        Each proxy's closeness, which scales it before the principal components are taken.
    prior_mean : ndarray, shape (targets, fits, n)
    prior_covariance : ndarray, shape (targets, fits, priors, n, n)
    """

    targets: IntArray
    donors: IntArray
    proxies: IntArray
    emphasis: Array
    prior_mean: Array
    prior_covariance: Array


def split(series: Array, count: int, barred: IntArray, splits: int) -> Halves:
    """Pair each target's controls in order of closeness, and deal each pair to two halves.

    Parameters
    ----------
    series : ndarray, shape (T0, columns)
        `count` controls, a column of zeros, and then the targets.
    barred : ndarray, shape (targets, members)
        The controls that make up each target, which cannot serve in its fits.
    splits : int
        Each gives two fits, as the halves swap roles.
    """
    targets = np.arange(count + 1, series.shape[1])
    distance = np.full((len(targets), count + 1), np.inf)
    distance[:, :count] = distances(series[:, targets], series[:, :count])
    np.put_along_axis(distance, barred, np.inf, axis=1)
    usable = count - barred.shape[1]
    order = np.pad(ranking(distance)[:, :usable], ((0, 0), (0, usable % 2)), constant_values=count)
    pairs = np.arange(order.shape[1] // 2)
    # Walsh's sequences: balanced over any few neighbouring pairs, and orthogonal to each other.
    sides = np.array([np.bitwise_count(pairs & mask) % 2 for mask in (255, 1, 2)[:splits]])
    sides = np.concatenate([sides, 1 - sides])
    donors, proxies = order[:, 2 * pairs + sides], order[:, 2 * pairs + 1 - sides]

    # A control that copies the target is at no distance.
    distance += 1e-3 * distances(series[:, targets], series[:, [count]])

    def closeness(half: IntArray) -> Array:
        apart = np.take_along_axis(distance[:, None], half, axis=2)
        return apart.min(axis=2, keepdims=True) / apart

    return Halves(targets, donors, proxies, closeness(proxies), *_priors(closeness(donors)))


def _priors(closeness: Array) -> tuple[Array, Array]:
    """Return the weights' prior mean and covariances.

    They depart from the mean in two ways: all stretch together, and each moves with a variance
    that follows its closeness, given that those moves sum to zero.
    """
    mean = closeness**CLOSENESS_POWER
    mean /= mean.sum(axis=-1, keepdims=True)
    shares = (closeness / closeness.sum(axis=-1, keepdims=True))[:, :, None, :, None]
    contrasts = shares * (np.eye(mean.shape[-1]) - shares.mT)
    stretch = SUM_SD[:, None, None] * mean[:, :, None, :, None]
    return mean, CONTRAST_SD[:, None, None] ** 2 * contrasts + stretch * stretch.mT
