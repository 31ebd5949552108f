"""The test for a level shift at an unknown period, under the best of a few models of the noise.

A level shift is one outlier in the changes e. If their precision is P, its GLS estimate at period
t is (P e)_t / P_tt, and it lowers the sum of squares by (P e)_t^2 / P_tt.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from freq_psc._common.types import Array
from freq_psc._inference.faults import thresholds as th


class Shifts(NamedTuple):
    """The absolute t statistic and the size of a shift at each change, shape (T - 1, units)."""

    t: Array
    size: Array


def shift_statistics(changes: Array, drift: bool = False) -> Shifts:
    """Test changes of shape (T - 1, units) for a shift at every period.

    Each unit's model is the one that fits best once its likeliest shift is allowed for. With
    `drift` the changes have an unknown mean, so that a steady trend is not taken for a shift.
    """
    count, units = len(changes), np.arange(changes.shape[1])
    solved, diagonal, log_det = _solve(changes, drift)
    gains = solved**2 / diagonal[..., None]
    total = np.einsum("mtu,tu->mu", solved, changes)
    rest = np.maximum(total - gains.max(axis=1), 1e-6 * count)
    best = np.argmin((count - 1 - drift) * np.log(rest) + log_det[:, None], axis=0)
    size = (solved[best, :, units] / diagonal[best]).T
    variance = np.maximum(rest[best, units] / max(count - 2 - drift, 1), th.LEAST_VARIANCE)
    return Shifts(np.sqrt(gains[best, :, units].T / variance), size)


def other_edge(changes: Array, change: int, drift: bool, within: int) -> int | None:
    """Return the change, if any, that undoes or is undone by the shift at `change`.

    For one series, of shape (T - 1,). An episode with two edges `within` so many periods must fit
    clearly better than one lasting shift.
    """
    count, rows = len(changes), np.arange(len(changes))
    solved, diagonal, log_det = _solve(np.column_stack([changes, rows == change]), drift)
    Pe, column = solved[..., 0], solved[..., 1]
    information = diagonal[:, [change]] + diagonal - 2 * column
    information[:, change] = diagonal[:, change]
    gains = (Pe[:, [change]] - Pe * (rows != change)) ** 2 / information
    rest = np.maximum((Pe @ changes)[:, None] - gains, 1e-6 * count)
    deviance = ((count - 1 - drift) * np.log(rest) + log_det[:, None]).min(axis=0)
    deviance += np.where(np.abs(rows - change) > within, np.inf, th.SECOND_EDGE * (rows != change))
    best = int(deviance.argmin())
    return None if best == change else best


def _solve(changes: Array, drift: bool) -> tuple[Array, Array, Array]:
    """Stack `_precision_products` by model. With `drift`, P becomes P - P 1 1' P / (1' P 1)."""
    products = _precision_products(np.column_stack([changes, np.ones(len(changes))]))
    solved, diagonal, log_det = map(np.array, zip(*products, strict=True))
    solved, ones = solved[..., :-1], solved[..., -1]
    if not drift:
        return solved, diagonal, log_det
    information = ones.sum(axis=1, keepdims=True)
    solved = solved - (ones / information)[..., None] * solved.sum(axis=1, keepdims=True)
    return solved, diagonal - ones**2 / information, log_det + np.log(information[:, 0])


def _precision_products(changes: Array) -> list[tuple[Array, Array, float]]:
    """Return P e, the diagonal of P and -log det P, for MA(1) and AR(1) models of the changes."""
    count, models = len(changes), []
    for theta in th.MA_COEFFICIENTS:
        pivots, multipliers, diagonal = _moving_average(theta, count)
        models.append((dpttrs(pivots, multipliers, changes)[0], diagonal, np.log(pivots).sum()))
    for phi in th.AR_COEFFICIENTS:
        diagonal = np.full(count, 1 + phi**2)
        diagonal[[0, -1]] = 1
        solved = diagonal[:, None] * changes
        solved[1:] -= phi * changes[:-1]
        solved[:-1] -= phi * changes[1:]
        models.append((solved, diagonal, -np.log(1 - phi**2)))
    return models


@lru_cache(maxsize=4 * len(th.MA_COEFFICIENTS))
def _moving_average(theta: float, count: int) -> tuple[Array, Array, Array]:
    """Factor the covariance of u_t - theta u_(t-1). Return also the diagonal of its inverse."""
    pivots, multipliers, _ = dpttrf(np.full(count, 1 + theta**2), np.full(count - 1, -theta))
    return pivots, multipliers, 1 / (pivots + pivots[::-1] - 1 - theta**2)
