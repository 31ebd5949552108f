"""Least squares on the simplex, and the choice of donors that it gives."""

import numpy as np
from scipy.optimize import nnls

from freq_psc._common.errors import PanelError
from freq_psc._common.types import Array, IntArray

MAX_AUTO_DONORS = 5  # as many as have weight in the California study of Abadie et al. (2010)
MIN_AUTO_WEIGHT = 0.01  # a judgement: a smaller weight does not earn its parameter


def simplex_least_squares(matrix: Array, target: Array) -> Array:
    """Minimise ``|target - matrix @ w|`` over non-negative `w` that sum to one.

    On the simplex the residual is ``(matrix - target) @ w``. That is homogeneous in `w`, so
    one non-negative fit with a row of ones has the exact solution as its direction.

    Parameters
    ----------
    matrix : ndarray, shape (rows, weights)
    target : ndarray, shape (rows,)
    """
    gaps = matrix - target[:, None]
    norms = np.linalg.norm(gaps, axis=0)
    if norms.min() == 0:
        return (norms == 0) / np.sum(norms == 0)
    system = np.vstack([gaps / norms.min(), np.ones(len(norms))])
    weights, _ = nnls(system, np.eye(1, len(system), len(gaps))[0], maxiter=100 * len(norms))
    return weights / weights.sum()


def choose_donors(outcome: Array, candidates: Array, other_proxies: int) -> tuple[IntArray, Array]:
    """Pick the candidates of largest simplex weight, leaving at least as many proxies.

    Returns their positions and weights, largest first.
    """
    count = candidates.shape[1]
    most = min(MAX_AUTO_DONORS, count, (count + other_proxies) // 2, max(1, len(outcome) // 3))
    if most < 1:
        raise PanelError(
            f'donors="auto" has {count} untreated units to choose from, and needs one donor and '
            "one proxy at least. Add units, or name proxy_series."
        )
    weights = simplex_least_squares(candidates, outcome)
    order = np.argsort(-weights, kind="stable")[:most]
    order = order[weights[order] >= min(MIN_AUTO_WEIGHT, weights.max())]
    return order, weights[order]
