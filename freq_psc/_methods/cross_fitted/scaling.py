"""Which controls take part, in what order and on what scale. The pre periods alone decide."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from freq_psc._common.types import Array, BoolArray, IntArray

MOST_CONTROLS = 120  # more add cost and no accuracy
_SAME = 1e-9  # differences below this share of a series' size are rounding


@dataclass(frozen=True, eq=False)
class ControlPool:
    """The distinct controls that vary, in an order that their own values decide.

    Attributes
    ----------
    mixing : ndarray, shape (controls, members)
        ``controls @ mixing`` gives the members. Controls that have the same pre periods, once
        indexed and centred, are averaged into one member.
    firsts : ndarray, shape (members,)
        The position of one control in each member.
    indexed : bool
        Whether series are divided by their size, their mean absolute pre-period value.
    """

    mixing: Array
    firsts: IntArray
    indexed: bool

    def sizes(self, before: Array, units: float = 1.0) -> Array:
        """Return what to divide series of shape (T0, k) by, if each adds up so many `units`."""
        return _sizes(before, self.indexed, units)


def varies(before: Array) -> BoolArray:
    """Tell which series of shape (T0, k) change by more than rounding."""
    return np.ptp(before, axis=0) > 1e-13 * np.abs(before).max(axis=0)


def distances(targets: Array, controls: Array) -> Array:
    """Return the mean absolute change in each gap, shape (targets, controls), from (T0, ...)."""
    changes = np.diff(targets, axis=0).T, np.diff(controls, axis=0).T
    return cdist(*changes, "cityblock") / (len(targets) - 1)


def ranking(distance: Array) -> IntArray:
    """Sort along the last axis. Distances that differ only by rounding keep their order."""
    ratios = distance / np.max(distance, where=np.isfinite(distance), initial=np.finfo(float).tiny)
    return np.argsort(np.log(ratios + _SAME**2).round(7), kind="stable")


def choose_pool(treated: Array, controls: Array, units: float = 1.0) -> ControlPool:
    """Choose from pre periods of shapes (T0,) and (T0, controls).

    The treated series adds up `units` units.
    """
    kept = np.flatnonzero(varies(controls))
    values = controls[:, kept]
    indexed = _should_index(treated, values)
    sizes = _sizes(values, indexed, 1.0)
    copies = _copies((values - values.mean(axis=0)) / sizes)
    firsts = np.array([same[np.argmax(sizes[same])] for same in copies], dtype=np.int64)
    own = treated[:, None] / _sizes(treated[:, None], indexed, units)
    order = np.sort(ranking(distances(own, values[:, firsts] / sizes[firsts])[0])[:MOST_CONTROLS])
    mixing = np.zeros((controls.shape[1], len(order)))
    for column, member in enumerate(order):
        same = copies[member]
        mixing[kept[same], column] = sizes[same].mean() / sizes[same] / len(same)
    return ControlPool(mixing, kept[firsts[order]], indexed)


def _sizes(before: Array, indexed: bool, units: float) -> Array:
    return np.abs(before).mean(axis=0) if indexed else np.full(before.shape[1], units)


def _should_index(treated: Array, controls: Array) -> bool:
    """Index where no value is negative, and otherwise where the controls then move more alike."""
    if not controls.size or min(treated.min(), controls.min()) >= 0:
        return True
    changes = np.diff(controls, axis=0)

    def misfit(sizes: Array) -> float:
        common = np.median(changes / sizes, axis=1, keepdims=True)
        own = np.mean((changes - common * sizes) ** 2, axis=0)
        return float(np.log(own + 0.01 * np.mean(changes**2, axis=0)).mean())

    return misfit(np.abs(controls).mean(axis=0)) < misfit(np.ones(controls.shape[1])) - 0.1


def _copies(centred: Array) -> list[list[int]]:
    """Group equal columns, in an order that does not depend on that of the columns."""
    fingerprints = np.sin(np.arange(1.0, len(centred) + 1) ** 2) @ centred
    groups: list[list[int]] = []
    for j in np.argsort(fingerprints):
        column = centred[:, j]
        last = centred[:, groups[-1][0]] if groups else np.inf
        if np.abs(column - last).max() <= _SAME * np.abs(column).max():
            groups[-1].append(int(j))
        else:
            groups.append([int(j)])
    return groups
