"""Weights q = exp((1, Z)'beta) on the pre periods that match the donors' post-period means."""

from collections.abc import Sequence

import numpy as np

from freq_psc._common.errors import ConvergenceError, PanelError, listing
from freq_psc._common.linalg import column_sizes, whitener
from freq_psc._common.types import Array, Label

_STARTS = 8
_SOLVED = 1e-8  # the imbalance's norm, in the donors' standard deviations
_STATIONARY = 1e-6  # the cosine between the imbalance and any direction that beta can move it
_SINGULAR = 1e-9
_INSTEAD = 'Use method="outcome_bridge", which extrapolates, or remove the trend first.'


def check_overlap(before: Array, target: Array, labels: Sequence[Label]) -> None:
    """Refuse a target outside the convex hull of the rows, by linear programming.

    `before` has shape (pre periods, donors + 1), with the constant last.
    """
    from scipy.optimize import linprog

    outside = ((target >= before.max(axis=0)) | (target <= before.min(axis=0)))[:-1]
    if outside.any():
        names = listing(label for label, out in zip(labels, outside, strict=True) if out)
        where = f"the post-period mean of {names} lies outside its pre-period range"
    else:
        whiten = whitener(before) * np.sqrt(len(before))
        programme = linprog(np.zeros(len(before)), A_eq=(before @ whiten).T, b_eq=target @ whiten)
        if programme.status != 2:  # infeasible
            return
        where = "the donors' post-period means lie outside the convex hull of their pre periods"
    raise PanelError(
        f"There is no overlap: {where}, so no weights on the pre periods can balance the donors, "
        f"and the balance equations have no solution. {_INSTEAD}"
    )


def balance(before: Array, target: Array, proxies: Array, root: Array) -> Array:
    """Return the beta that minimises ``|root @ (mean(q * before) - target)|``.

    Parameters
    ----------
    before : ndarray, shape (pre periods, moments)
    proxies : ndarray, shape (pre periods, parameters)
        The constant, then the weighting proxies.
    """
    from scipy.optimize import least_squares

    periods, size = proxies.shape
    square = size == before.shape[1]
    if square:  # any weighting has the same solution, and this one is well scaled
        root = whitener(before).T * np.sqrt(periods)
    standardise = whitener(proxies) * np.sqrt(periods)
    basis, goal, rows = proxies @ standardise, root @ target, before @ root.T / periods

    def weights(point: Array) -> Array:
        return np.exp(np.minimum(basis @ point, 50.0))

    def imbalance(point: Array) -> Array:
        return weights(point) @ rows - goal

    def slope(point: Array) -> Array:
        return (rows.T * weights(point)) @ basis

    starts = 0.5 * np.random.default_rng(0).standard_normal((_STARTS, size))
    starts[0] = 0
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    solutions = []
    for start in starts:
        point = least_squares(imbalance, start, slope, method="lm", max_nfev=300, **tight).x
        solutions.append((float(np.linalg.norm(imbalance(point))), point))
        if solutions[-1][0] < _SOLVED * np.linalg.norm(goal):
            break
    miss, point = min(solutions, key=lambda pair: pair[0])

    solved = miss < _SOLVED * np.linalg.norm(goal)
    if square and not solved:
        raise ConvergenceError(
            "The balance equations have no solution: the donors overlap, but no weights of the "
            "form exp((1, Z)'beta) match their post-period means, so there is no standard error. "
            "Choose weighting_proxies that track the donors, use fewer donors, or use "
            'method="outcome_bridge".'
        )
    jacobian = slope(point)
    directions, values, _ = np.linalg.svd(jacobian / column_sizes(jacobian), full_matrices=False)
    stationary = solved or np.linalg.norm(imbalance(point) @ directions) < _STATIONARY * miss
    if not stationary or (square and values[-1] < _SINGULAR):
        raise ConvergenceError(
            "The imbalance has no well-defined minimum, as when the weights pile onto a few pre "
            'periods. Use fewer weighting_proxies, or weighting="2sls" if donors differ in size.'
        )
    return standardise @ point
