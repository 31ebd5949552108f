"""Step 2: halves of the controls, which serve as donors W and proxies Z, and then swap roles.

The swap and the repeated splits follow cross-fitting (Chernozhukov et al. 2018, "Double/debiased
machine learning"), with units split where they split observations.
"""

from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array, BoolArray, IntArray
from freq_psc._methods.cross_fitted.scaling import distances, ranking


@dataclass(frozen=True, eq=False)
class Halves:
    """Each target's fits. Positions refer to the series' columns, of which one is all zeros.

    Attributes
    ----------
    targets : ndarray, shape (targets,)
    donors, proxies : ndarray, shape (targets, fits, n)
        The column of zeros fills the places that no control takes.
    donor_closeness, proxy_closeness : ndarray, shape (targets, fits, n)
        One over the mean absolute change in a control's gap to the target, with a largest of one.
    """

    targets: IntArray
    donors: IntArray
    proxies: IntArray
    donor_closeness: Array
    proxy_closeness: Array


def split(series: Array, count: int, barred: BoolArray | None, splits: int) -> Halves:
    """Pair each target's controls in order of closeness, and deal each pair to two halves.

    Parameters
    ----------
    series : ndarray, shape (T0, columns)
        `count` controls, a column of zeros, and then the targets.
    barred : ndarray of bool, shape (targets, controls), or None
        The controls that may not serve in each target's fits. At least two must be left.
    splits : int
        Each gives two fits, as the halves swap roles.
    """
    targets = np.arange(count + 1, series.shape[1])
    distance = np.full((len(targets), count + 1), np.inf)
    distance[:, :count] = distances(series[:, targets], series[:, :count])
    if barred is not None:
        distance[:, :count][barred] = np.inf
    serving = np.isfinite(distance).sum(axis=1, keepdims=True)
    places = np.arange(serving.max() + serving.max() % 2)
    order = np.where(places < serving, ranking(distance)[:, places], count)
    pairs = np.arange(order.shape[1] // 2)
    # Walsh's sequences: balanced over any few neighbouring pairs, and orthogonal to each other.
    sides = np.array([np.bitwise_count(pairs & mask) % 2 for mask in (255, 1, 2)[:splits]])
    sides = np.concatenate([sides, 1 - sides])
    donors, proxies = order[:, 2 * pairs + sides], order[:, 2 * pairs + 1 - sides]

    # Keep the closeness finite for a control that copies the target.
    distance += 1e-3 * distances(series[:, targets], series[:, [count]])

    def closeness(half: IntArray) -> Array:
        apart = np.take_along_axis(distance[:, None], half, axis=2)
        return apart.min(axis=2, keepdims=True) / apart

    return Halves(targets, donors, proxies, closeness(donors), closeness(proxies))
