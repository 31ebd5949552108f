"""Step 1: which controls take part, in what order and on what scale. The pre periods decide."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from freq_psc._common.types import Array, BoolArray, IntArray
from freq_psc._methods.cross_fitted import hyperparameters as hp

_SAME = 1e-9  # differences below this share of a series' size are rounding


@dataclass(frozen=True, eq=False)
class Scaling:
    """The distinct controls that vary, in an order that their own values decide.

    Attributes
    ----------
    mixing : ndarray, shape (controls, members)
        ``controls @ mixing`` gives the members. Controls that have the same pre periods, once
        indexed and centred, are averaged into one member.
    representatives : ndarray, shape (members,)
        The position of one control in each member.
    indexed : bool
        Whether series are divided by their size, their mean absolute pre-period value.
    """

    mixing: Array
    representatives: IntArray
    indexed: bool

    def sizes(self, before: Array, units: float = 1.0) -> Array:
        """Return what to divide series of shape (T0, k) by, if each adds up so many `units`."""
        return _sizes(before, self.indexed, units)

    def index(self, series: Array, n_pre: int, units: float = 1.0) -> tuple[Array, Array]:
        """Centre and scale series of shape (T, k) by their pre periods. Return the sizes too."""
        sizes = self.sizes(series[:n_pre], units)
        return (series - series[:n_pre].mean(axis=0)) / sizes, sizes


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


def choose_scaling(treated: Array, controls: Array, usable: BoolArray, units: float) -> Scaling:
    """Choose among the `usable` controls, from pre periods of shapes (T0,) and (T0, controls).

    The treated series adds up `units` units.
    """
    kept = np.flatnonzero(varies(controls) & usable)
    values = controls[:, kept]
    indexed = _should_index(treated, values)
    sizes = _sizes(values, indexed, 1.0)
    copies = _copies((values - values.mean(axis=0)) / sizes)
    largest = np.array([same[np.argmax(sizes[same])] for same in copies], dtype=np.int64)
    target = treated[:, None] / _sizes(treated[:, None], indexed, units)
    distance = distances(target, values[:, largest] / sizes[largest])[0]
    order = np.sort(ranking(distance)[: hp.MOST_CONTROLS])
    mixing = np.zeros((controls.shape[1], len(order)))
    for column, member in enumerate(order):
        same = copies[member]
        mixing[kept[same], column] = sizes[same].mean() / sizes[same] / len(same)
    return Scaling(mixing, kept[largest[order]], indexed)


def _sizes(before: Array, indexed: bool, units: float) -> Array:
    return np.abs(before).mean(axis=0) if indexed else np.full(before.shape[1], units)


def _should_index(treated: Array, controls: Array) -> bool:
    """Index where no value is negative, and otherwise where the controls then move more alike."""
    if not controls.size or min(treated.min(), controls.min()) >= 0:
        return True
    changes = np.diff(controls, axis=0)

    def misfit(sizes: Array) -> float:
        common = np.median(changes / sizes, axis=1, keepdims=True)
        idiosyncratic = np.mean((changes - common * sizes) ** 2, axis=0)
        return float(np.log(idiosyncratic + hp.INDEXING_FLOOR * np.mean(changes**2, axis=0)).mean())

    gain = misfit(np.ones(controls.shape[1])) - misfit(np.abs(controls).mean(axis=0))
    return gain > hp.INDEXING_MARGIN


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
