"""Near-copies: controls that follow each other far more closely than they follow the rest.

A placebo that is fitted from its own near-copy errs less than a treated unit that has none, and
so would make the interval too narrow. Leaving such neighbours out is cross-validation by blocks:
see Roberts and others (2017), "Cross-validation strategies for data with temporal, spatial,
hierarchical, or phylogenetic structure".
"""

import numpy as np

from freq_psc._common.types import Array, BoolArray, IntArray
from freq_psc._placebo.law import typical_change

# Judgements, whose coverage benchmarks/faults.py measures with and without near-copies.
SEPARATION = 1.7  # a cluster ends where the next control is so many times as far away
AS_CLOSE = 1.3  # the treated unit has a neighbour "as close" if it is within this factor


def near_copies(
    values: Array, chosen: IntArray, treated: Array, donors: Array | None = None
) -> BoolArray:
    """Tell which controls are near-copies of the chosen ones, and closer than the treated unit has.

    Parameters
    ----------
    values : ndarray, shape (T, controls)
    chosen : ndarray, shape (k,)
    treated : ndarray, shape (T0,)
        The treated unit's pre periods.
    donors : ndarray, shape (T0, donors), optional
        Its named donors. Their best combination counts as one more of its neighbours.

    Returns
    -------
    ndarray of bool, shape (k, controls)
        False for a control and itself. At least two other controls are False in each row.
    """
    count, before = values.shape[1], values[: len(treated)]
    if count < 4:
        return np.zeros((len(chosen), count), dtype=bool)
    distance = _distances(values[:, chosen], values)
    distance[np.arange(len(chosen)), chosen] = np.inf
    ranked = np.sort(distance, axis=1)[:, : count - 2]
    ends = ranked[:, 1:] > SEPARATION * ranked[:, :-1]
    radius = np.max(ranked[:, :-1], axis=1, where=ends, initial=0, keepdims=True)
    nearest = _distances(treated[:, None], before).min()
    if donors is not None and len(treated) > 2 * (donors.shape[1] + 1):
        x, y = donors - donors.mean(axis=0), treated - treated.mean()
        squares = np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2)
        sd = np.sqrt(squares / (len(y) - x.shape[1] - 1))
        nearest = min(nearest, sd / max(typical_change(treated), np.finfo(float).tiny))
    return (distance <= radius) & (AS_CLOSE * _distances(before[:, chosen], before) < nearest)


def _distances(targets: Array, controls: Array) -> Array:
    """Return the residual sd of each target on each control, in the target's typical changes.

    The slope is kept from being negative. Shapes (T, k) and (T, controls) give (k, controls).
    """
    tiny = np.finfo(float).tiny
    y, x = (part - part.mean(axis=0) for part in (targets, controls))
    y_sd, x_sd = (np.maximum(part.std(axis=0), tiny) for part in (y, x))
    correlation = np.clip((y / y_sd).T @ (x / x_sd) / len(y), 0, 1)
    unexplained = np.sqrt(np.maximum(1 - correlation**2, 1e-12))  # the floor hides rounding
    return unexplained * (y_sd / np.maximum(typical_change(targets), tiny))[:, None]
