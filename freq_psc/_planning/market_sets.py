"""A quick search for groups that their controls track well, to decide which get real back-tests.

Each group is set against the other units, weighted by closeness. That is the prior mean of the
cross-fitted estimator, and it costs one matrix product for thousands of groups.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from freq_psc._common.types import Array, IntArray

MOST_SCORED = 3000  # groups at a time
_ROUNDS, _PARENTS = 6, 30  # of swaps, and the groups that each round starts from
_MOST_WINDOWS = 40


@dataclass(frozen=True, eq=False)
class Choice:
    """Which groups are allowed. Units are positions.

    Attributes
    ----------
    fixed, free : ndarray
        The units in every group, and those that may fill it up.
    shares : ndarray, shape (units,)
        Of the total outcome. A group's may not pass `max_share`.
    """

    fixed: IntArray
    free: IntArray
    shares: Array
    max_share: float


def shortlist(
    history: Array, choice: Choice, size: int, n_post: int, count: int, rng: np.random.Generator
) -> IntArray:
    """Return the `count` best groups of `size` units, from a history of shape (T, units).

    Every group is scored where they are few. Otherwise random groups are improved by swaps.
    """
    places, score = size - len(choice.fixed), _Score(history, n_post)
    scores: dict[tuple[int, ...], float] = {}

    def add(picks: IntArray) -> None:
        groups = np.sort(np.hstack([np.tile(choice.fixed, (len(picks), 1)), picks]), axis=1)
        distinct = (np.diff(groups, axis=1) > 0).all(axis=1)
        affordable = choice.shares[groups].sum(axis=1) <= choice.max_share
        groups = np.unique(groups[distinct & affordable], axis=0)
        scores.update(zip(map(tuple, groups.tolist()), score(groups), strict=True))

    def best(most: int) -> IntArray:
        ranked = sorted(scores, key=scores.__getitem__)[:most]
        return np.array(ranked, dtype=np.int64).reshape(-1, size)

    if math.comb(len(choice.free), places) <= MOST_SCORED:
        add(np.array(list(itertools.combinations(choice.free, places)), dtype=np.int64))
        return best(count)
    add(np.array([rng.choice(choice.free, places, replace=False) for _ in range(MOST_SCORED)]))
    add(choice.free[np.argsort(choice.shares[choice.free])[None, :places]])  # the cheapest
    for _ in range(_ROUNDS if scores else 0):
        parents = best(_PARENTS)
        parents = parents[~np.isin(parents, choice.fixed)].reshape(-1, places)
        children = parents[np.arange(MOST_SCORED) % len(parents)]
        swapped = rng.integers(places, size=MOST_SCORED)
        children[np.arange(MOST_SCORED), swapped] = rng.choice(choice.free, MOST_SCORED)
        add(children)
    return best(count)


class _Score:
    """The log of a group's one-step noise, plus that of its errors over windows of `n_post`.

    Both are shares of its size. The second is what matters, and the first steadies it.
    """

    def __init__(self, history: Array, n_post: int) -> None:
        periods = len(history)
        self.sizes = np.abs(history).mean(axis=0)
        self.idle = np.ptp(history, axis=0) == 0
        indexed = history / np.where(self.idle, 1, self.sizes)
        changes = np.diff(indexed, axis=0)
        self.products = changes.T @ changes
        width = max(1, min(n_post, periods // 3))
        starts = np.unique(np.linspace(width, periods - width, _MOST_WINDOWS).round().astype(int))
        shifts = np.array(
            [
                indexed[t : t + width].mean(axis=0)
                - indexed[max(0, t - 2 * width) : t].mean(axis=0)
                for t in starts
            ]
        )
        self.drifts = shifts.T @ shifts

    def __call__(self, groups: IntArray) -> Array:
        members = np.zeros((len(groups), len(self.sizes)))
        np.put_along_axis(members, groups, self.sizes[groups], axis=1)
        members /= members.sum(axis=1, keepdims=True)
        cross = members @ self.products
        variance = np.sum(cross * members, axis=1, keepdims=True)
        tiny = np.finfo(float).tiny
        distances = np.maximum(
            variance - 2 * cross + np.diag(self.products), 1e-12 * variance + tiny
        )
        distances[(members > 0) | self.idle] = np.inf
        closeness = (np.minimum(distances.min(axis=1, keepdims=True), 1 / tiny) / distances) ** 2
        gaps = members - closeness / (closeness.sum(axis=1, keepdims=True) + tiny)
        squares = [np.sum(gaps @ part * gaps, axis=1) for part in (self.products, self.drifts)]
        return np.log(np.maximum(squares, tiny)).sum(axis=0)
