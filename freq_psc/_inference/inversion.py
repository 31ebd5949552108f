"""Inverting a permutation test: the effects eta whose p-value passes a threshold.

A test is a vector of scores. The last is the post period's own, and the p-value is the share
of scores at least as large as that one in absolute value.
"""

from collections.abc import Callable

import numpy as np

from freq_psc._common.types import Array, BoolArray
from freq_psc._inference.sets import Pieces

_OFFSETS = np.r_[np.linspace(0, 4, 13), 4 * 1.6 ** np.arange(1, 8), 1e3, 1e4]  # in noise scales
_BISECTIONS = 14  # they place an end to 1/16,000 of the grid's step


def p_value(scores: Array) -> float:
    """The share of scores at least as large as the last."""
    return float(np.mean(np.abs(scores) >= np.abs(scores[-1]) * (1 - 1e-10)))


def accepts(p: Array | float, level: float) -> BoolArray:
    """Whether p exceeds 1 - level, with a tie counted as a rejection despite rounding."""
    return np.asarray(p) > 1 - level + 1e-12


def solve_affine(at_zero: Array, slope: Array, level: float) -> Pieces:
    """Return the exact set where the scores are ``at_zero + eta * slope``.

    A score s passes the last one, t, where (s - t)(s + t) >= 0. Each factor is affine in eta,
    so the count changes only at their roots, and one sweep over them gives the set.
    """
    signs = np.array([-1.0, 1.0])
    constants = at_zero[:-1, None] + signs * at_zero[-1]
    slopes = slope[:-1, None] + signs * slope[-1]
    flat = np.abs(slopes) <= 1e-12 * np.abs(slope).max()
    passes = np.where(flat, np.sign(constants), -np.sign(slopes)).prod(axis=1) >= 0
    roots = np.sort(np.where(flat, np.inf, -constants / np.where(flat, 1, slopes)), axis=1)
    roots[(flat & (constants == 0)).any(axis=1)] = np.inf  # tied everywhere
    changes = np.where(passes, -1, 1)[:, None] * np.array([1, -1])
    finite = np.isfinite(roots)
    edges, where = np.unique(roots[finite], return_inverse=True)
    counts = 1 + passes.sum() + np.r_[0, np.bincount(where, changes[finite]).cumsum()]
    ends = np.r_[-np.inf, edges, np.inf]
    runs = _runs(accepts(counts / len(slope), level))
    return tuple((float(ends[first]), float(ends[stop])) for first, stop in runs)


def search(
    inside: Callable[[float], bool], centre: float, scale: float, bounds: tuple[float, float]
) -> Pieces:
    """Find a set on a widening grid around `centre`, and refine its ends by bisection.

    A set that holds the grid's last point, 10,000 scales away, is taken to reach the bound.
    """
    grid = np.unique(np.clip(centre + scale * np.r_[-_OFFSETS, _OFFSETS], *bounds))

    def edge(accepted: float, rejected: float) -> float:
        for _ in range(_BISECTIONS):
            middle = (accepted + rejected) / 2
            accepted, rejected = (middle, rejected) if inside(middle) else (accepted, middle)
        return float(rejected)

    return tuple(
        (
            edge(grid[first], grid[first - 1]) if first else bounds[0],
            edge(grid[stop - 1], grid[stop]) if stop < len(grid) else bounds[1],
        )
        for first, stop in _runs(np.array([inside(eta) for eta in grid]))
    )


def _runs(mask: BoolArray) -> list[list[int]]:
    """Return [first, one past the last] for each run of true values."""
    return np.flatnonzero(np.diff(np.r_[False, mask, False])).reshape(-1, 2).tolist()
