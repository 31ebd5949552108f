"""Panels in which controls stand in for the treated unit, which is left out of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from freq_psc._common.types import Array, IntArray, Label
from freq_psc._panel.donor_choice import choose_donors
from freq_psc._panel.panel import Panel
from freq_psc._tables.screening import NEARLY_CONSTANT, copies

MOST_PRETENDED = 50


@dataclass(frozen=True, eq=False)
class DonorPool:
    """A panel's controls that go on after the start, in an order that their values alone decide.

    Attributes
    ----------
    values : ndarray, shape (T, units)
    spare : list of int
        The panel's other proxies, by position: those that end early, and other series.
    """

    panel: Panel
    units: tuple[Label, ...]
    values: Array
    spare: list[int]

    @staticmethod
    def of(panel: Panel) -> "DonorPool":
        whole = np.asarray(np.isfinite(panel.Z).all(axis=0))
        cells = panel._proxy_cells
        usable = [j for j, (_, name) in enumerate(cells) if name == panel.outcome and whole[j]]
        group = panel.group
        spare = [j for j in sorted({*range(len(cells))} - {*usable}) if cells[j][0] not in group]
        units = (*panel.donors, *(panel.proxies[j] for j in usable))
        values = np.hstack([panel.W, panel.Z[:, usable]])
        before = values[: panel.n_pre]
        order = np.lexsort([values[-1], *before[-3:], np.abs(before).mean(axis=0)])
        return DonorPool(panel, tuple(units[j] for j in order), values[:, order], spare)

    def distinct(self) -> "DonorPool":
        """Leave out what is constant before the start, or a copy: its error would be none."""
        before = self.values[: self.panel.n_pre]
        kept = np.ptp(before, axis=0) > NEARLY_CONSTANT * np.abs(before).max(axis=0)
        kept[[second for _, second in copies(before)]] = False
        return replace(self, units=tuple(compress(self.units, kept)), values=self.values[:, kept])

    @cached_property
    def weights(self) -> Array:
        """Each member's weight in a pretended group, as in the real one."""
        return np.array(list(self.panel.group.values()))

    def groups(self, most: int = MOST_PRETENDED) -> IntArray:
        """Choose up to `most` groups of the treated group's size, shape (groups, members).

        Single units are spread evenly over the range of sizes. Larger groups cut fixed shuffles
        of the pool into parts, so that every control serves about equally often.
        """
        count, size = len(self.units), len(self.weights)
        if size == 1:
            return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)[:, None]
        if count < 2 * size:
            return np.zeros((0, size), dtype=np.int64)
        rng, each = np.random.default_rng(0), count // size
        wanted = min(count, most)
        shuffles = [rng.permutation(count)[: each * size] for _ in range(-(-wanted // each))]
        return np.reshape(shuffles, (-1, size))[:wanted]

    def ess_share(self, groups: IntArray) -> float:
        """Return the share of an independent error that each of these groups' errors counts as.

        Groups that share members err alike. With a member's noise in proportion to its changes,
        two errors have a correlation r, and their squares, which show the scale, r squared.
        """
        if len(groups) < 2 or groups.shape[1] == 1:
            return 1.0
        noise = np.abs(np.diff(self.values[: self.panel.n_pre], axis=0)).mean(axis=0)
        parts = np.zeros((len(groups), len(self.units)))
        np.put_along_axis(parts, groups, noise[groups] * self.weights, axis=1)
        parts /= np.maximum(np.linalg.norm(parts, axis=1, keepdims=True), np.finfo(float).tiny)
        return len(groups) / max(float(np.sum((parts @ parts.T) ** 2)), len(groups))

    def label(self, group: IntArray) -> Label:
        members = [self.units[j] for j in group]
        return members[0] if len(members) == 1 else " + ".join(map(str, members))

    def placebo_panel(self, group: IntArray) -> Panel:
        """Return the panel that treats these controls, over the real panel's periods.

        They choose donors as ``donors="auto"`` does, and the other controls are proxies. Where
        the real panel has no proxies, every other control is a donor.
        """
        panel, members = self.panel, tuple(self.units[j] for j in group)
        y = self.values[:, group] @ self.weights
        rest = np.delete(np.arange(len(self.units)), group)
        spare = [j for j in self.spare if panel._proxy_cells[j][0] not in members]
        donors, proxies = rest, rest[:0]
        if panel.proxies:
            before = self.values[: panel.n_pre, rest]
            chosen, _ = choose_donors(y[: panel.n_pre] / self.weights.sum(), before, len(spare))
            donors, proxies = rest[chosen], np.delete(rest, chosen)
        names = [self.units[j] for j in proxies]
        cells = [(unit, panel.outcome) for unit in names] + [panel._proxy_cells[j] for j in spare]
        treated = members if isinstance(panel._roles.treated, tuple) else members[0]
        return replace(
            panel,
            treated=self.label(group),
            donors=tuple(self.units[j] for j in donors),
            proxies=(*names, *(panel.proxies[j] for j in spare)),
            y=y,
            W=self.values[:, donors],
            Z=np.hstack([self.values[:, proxies], panel.Z[:, spare]]),
            notes=(),
            _roles=replace(panel._roles, treated=treated),
            _proxy_cells=tuple(cells),
        )
